//! `lrcfs locate`: shows which disks hold a file.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::bail;

use super::admin::{PoolArg, UNEXPECTED};
use super::output::{Palette, Tone, count, near, print, print_json, row};
use crate::control::{Outcome, Request};
use crate::text::{format_size, inert};
use crate::upkeep::SegmentLocation;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// A file, by its path inside the pool or through the mount
    path: OsString,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let answer = args.pool.ask(&Request::Locate { path: args.path.clone() })?;
    let Outcome::Location(location) = answer.outcome else { bail!(UNEXPECTED) };
    if args.json {
        return print_json(&location);
    }
    let (name, size) = (inert(args.path.as_bytes()), format_size(location.size));
    print(&match location.segments.len() {
        0 => format!("{name}: {size}, in no segment: the catalog holds all there is of it\n"),
        segments => format!("{name}: {size}, in {}\n", count(segments, "segment")),
    })?;
    location.segments.iter().try_for_each(|segment| print(&draw(segment, Palette::for_stdout())))
}

fn draw(segment: &SegmentLocation, palette: Palette) -> String {
    let SegmentLocation { segment: id, first_offset, bytes, code, shards } = segment;
    let (bytes, code) = (format_size(*bytes), format!("{} -k {} -r {} -d {}", code.name, code.k, code.r, code.d));
    let title = palette.paint(Tone::Strong, &format!("segment {id}: {bytes} from offset {first_offset}, {code}"));
    let mut rows = vec![row(Tone::Faint, ["", "position", "group", "role", "shard", ""])];
    for (position, shard) in shards.iter().enumerate() {
        let (tone, remark) = match (shard.available, shard.holds_file) {
            (true, true) => (Tone::Plain, "holds the file's bytes"),
            (true, false) => (Tone::Plain, ""),
            (false, true) => (Tone::Bad, "holds the file's bytes; unavailable"),
            (false, false) => (Tone::Bad, "unavailable"),
        };
        let group = shard.group.map_or("-".to_owned(), |group| group.to_string());
        let file = format!("{}/{}", near(Path::new(&shard.disk)).display(), shard.file);
        rows.push(row(tone, ["", &position.to_string(), &group, &shard.role, &file, remark]));
    }
    format!("\n{title}\n{}", palette.table(&rows, &[1, 2]))
}
