//! `lrcfs status`.

mod advice;
mod drawing;
mod metrics;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::time::SystemTime;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::json;

use super::admin::PoolArg;
use super::output::{Palette, inert_lines, is_screen, print};
use crate::text::inert_path;
use crate::upkeep::{Health, Status};

const WATCH_INTERVAL: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print metrics in the text format of Prometheus
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// Look every second, and print again whenever something has changed, until Ctrl-C
    #[arg(short, long)]
    watch: bool,
}

pub fn run(args: &Args) -> anyhow::Result<Health> {
    let (mut text, mut health) = look(args)?;
    if !args.watch {
        return print(&text).map(|()| health);
    }
    let (stdout, mut shown) = (io::stdout(), String::new());
    loop {
        if text != shown {
            print(&match (args.json, is_screen(&stdout)) {
                (true, _) => text.clone(),
                (false, true) => format!("\x1b[H{}\x1b[J", text.replace('\n', "\x1b[K\n")),
                (false, false) => format!("{text}\n"),
            })?;
            shown = text;
        }
        // This is the pause. It ends early only when the reader has gone.
        if poll(&mut [PollFd::new(&stdout, PollFlags::empty())], Some(&WATCH_INTERVAL)) == Ok(1) {
            return Ok(health);
        }
        // A pool can be out of reach for a moment, as between two mounts.
        (text, health) = match look(args) {
            Ok(seen) => seen,
            Err(error) if args.json => (format!("{}\n", json!({ "error": format!("{error:#}") })), health),
            Err(error) => (format!("error: {}\n", inert_lines(&format!("{error:#}"))), health),
        };
    }
}

fn look(args: &Args) -> anyhow::Result<(String, Health)> {
    let (status, mount_point) = args.pool.status()?;
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64);
    let text = if args.json {
        let mut object = serde_json::to_value(&status)?;
        object["mount_point"] = json!(mount_point.as_deref().map(inert_path));
        format!("{object}\n")
    } else if args.prometheus {
        metrics::render(&status, mount_point.is_some())
    } else {
        let view = View { status: &status, pool: &args.pool.path, mount_point: mount_point.as_deref(), now };
        drawing::draw(&view, Palette::for_stdout())
    };
    Ok((text, status.state))
}

/// All that is shown to a person.
struct View<'a> {
    status: &'a Status,
    /// The pool as the user named it.
    pool: &'a Path,
    mount_point: Option<&'a Path>,
    /// Seconds since 1970.
    now: i64,
}
