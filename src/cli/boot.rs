//! A systemd generator that orders each pool after the mounts of its disks, and so before them at shutdown.
//!
//! `RequiresMountsFor=` would do that too, but then one dead disk would keep the pool from starting.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::fuse::mounts::unescape;
use crate::pool::file::PoolFile;
use crate::text::inert_path;

/// systemd's limit on the name of a unit.
const MAX_UNIT_BYTES: usize = 255;

#[derive(clap::Args)]
pub struct Args {
    /// Where the drop-in files go
    output: PathBuf,
    /// The folder of the pool files that lrcfs@.service mounts
    #[arg(long, default_value = "/etc/lrcfs")]
    pools: PathBuf,
    #[arg(long, default_value = "/etc/fstab")]
    fstab: PathBuf,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let files = fs::read_dir(&args.pools).into_iter().flatten().flatten().map(|entry| entry.path());
    let services = files.filter_map(|file| {
        let name = file.file_name()?.to_str()?.strip_suffix(".toml")?;
        Some((format!("lrcfs@{name}.service"), file.clone()))
    });
    let fstab = fs::read(&args.fstab).unwrap_or_default();
    for (unit, file) in services.chain(fstab.split(|&byte| byte == b'\n').filter_map(fstab_pool)) {
        // One bad pool file must not cost the other pools their order. Its own unit will report it.
        let Ok(file) = PoolFile::load(&file) else { continue };
        let folder = args.output.join(format!("{unit}.d"));
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(folder.join("50-lrcfs-disks.conf"), drop_in(&file, &unit)))
            .with_context(|| format!("cannot write into {}", inert_path(&folder)))?;
    }
    Ok(())
}

/// The unit and the pool file of a line of fstab, if the line mounts a pool.
fn fstab_pool(line: &[u8]) -> Option<(String, PathBuf)> {
    let fields: Vec<&[u8]> = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).collect();
    let [source, point, b"fuse.lrcfs" | b"lrcfs", options, ..] = fields[..] else { return None };
    // Any other line comes before local-fs.target, and to order it after a network disk would make a cycle.
    let can_wait = options.split(|&byte| byte == b',').any(|option| matches!(option, b"nofail" | b"_netdev"));
    (can_wait && source.starts_with(b"/")).then(|| (mount_unit(&unescape(point)), unescape(source)))
}

/// Any folder on the way to a disk may be its mount point. systemd ignores an order after a unit that does not exist.
fn drop_in(file: &PoolFile, unit: &str) -> String {
    let folders = file.disks.iter().chain(&file.spares).flat_map(|disk| disk.ancestors());
    let units: BTreeSet<String> = folders.filter(|folder| folder.parent().is_some()).map(mount_unit).collect();
    let units = units.iter().filter(|other| *other != unit && other.len() <= MAX_UNIT_BYTES);
    units.fold("# Written by the lrcfs generator.\n[Unit]\n".to_owned(), |text, unit| text + "After=" + unit + "\n")
}

/// What `systemd-escape --path --suffix=mount` gives.
fn mount_unit(point: &Path) -> String {
    let mut unit = String::new();
    for name in point.iter().filter(|name| *name != "/") {
        if !unit.is_empty() {
            unit.push('-');
        }
        for &byte in name.as_bytes() {
            if byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b':') || (byte == b'.' && !unit.is_empty()) {
                unit.push(byte.into());
            } else {
                _ = write!(unit, "\\x{byte:02x}");
            }
        }
    }
    unit + ".mount"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_named_as_systemd_names_them() {
        assert_eq!(mount_unit(Path::new("/.a/b-c d/é.1/")), r"\x2ea-b\x2dc\x20d-\xc3\xa9.1.mount");
    }

    #[test]
    fn services_and_fstab_lines_come_after_their_disks() {
        let folder = tempfile::tempdir().unwrap();
        let [output, pools, fstab] = ["out", "pools", "fstab"].map(|name| folder.path().join(name));
        fs::create_dir(&pools).unwrap();
        fs::write(pools.join("tank.toml"), "disks = ['/mnt/a/shards', '/mnt/b']").unwrap();
        fs::write(pools.join("broken.toml"), "disks = [").unwrap();
        let line = |start, rest| format!("{start}{}/tank.toml {rest} 0 0\n", pools.display());
        let lines = [
            line("", r"/srv/my\040pool fuse.lrcfs noatime,nofail"),
            line("", "/srv/early fuse.lrcfs defaults"),
            line("#", "/srv/old fuse.lrcfs nofail"),
        ];
        fs::write(&fstab, lines.concat()).unwrap();

        run(&Args { output: output.clone(), pools, fstab }).unwrap();
        assert_eq!(fs::read_dir(&output).unwrap().count(), 2);
        for unit in ["lrcfs@tank.service", r"srv-my\x20pool.mount"] {
            let text = fs::read_to_string(output.join(format!("{unit}.d/50-lrcfs-disks.conf"))).unwrap();
            assert!(
                text.ends_with("After=mnt-a-shards.mount\nAfter=mnt-a.mount\nAfter=mnt-b.mount\nAfter=mnt.mount\n")
            );
        }
    }
}
