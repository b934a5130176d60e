//! The kernel's caches never show what is no longer true.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::harness::{Pool, require_root, sh, succeeds};
use crate::mapping::Mapping;

#[test]
fn a_reader_racing_a_write_only_handle_never_keeps_old_bytes() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    let mut writer = File::create(mnt.join("file")).unwrap();
    let reader = File::open(mnt.join("file")).unwrap();
    let done = AtomicBool::new(false);
    let stale = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                reader.read_at(&mut [0; 4096], 0).unwrap();
            }
        });
        let stale = (1..=4000u32).find(|round| {
            writer.write_all_at(&round.to_le_bytes(), 0).unwrap();
            let mut seen = [0; 4];
            reader.read_exact_at(&mut seen, 0).unwrap();
            u32::from_le_bytes(seen) != *round
        });
        done.store(true, Ordering::Relaxed);
        stale
    });
    assert_eq!(stale, None);
    drop(reader);
    writer.write_all(b"last").unwrap();
    assert_eq!(fs::read(mnt.join("file")).unwrap(), b"last");
}

#[test]
fn a_mapping_and_writes_see_each_other() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    let mut mapping = Mapping::create(&mnt.join("file"), 4);
    mapping.bytes()[..2].copy_from_slice(b"ab");
    File::options().write(true).open(mnt.join("file")).unwrap().write_all_at(b"cd", 2).unwrap();
    assert_eq!(mapping.bytes(), b"abcd");
    drop(mapping);
    mnt.unmount();
    assert_eq!(sh(&pool.mount("ro"), "cat file"), "abcd");
}

#[test]
fn a_store_to_a_mapping_in_a_full_pool_is_kept_or_reported() {
    const STEP_BYTES: usize = 1 << 20;
    require_root();
    let small =
        |disk: &Path| drop(succeeds(Command::new("mount").args(["-t", "tmpfs", "-o", "size=63m", "tmpfs"]).arg(disk)));
    let pool = Pool::prepared(3, &["-k", "2", "-r", "2", "-d", "2"], small);
    let mnt = pool.mount("");
    let mut mapping = Mapping::create(&mnt.join("file"), 200 * STEP_BYTES);
    let file = File::open(mnt.join("file")).unwrap();
    let mut steps = mapping.bytes().chunks_mut(STEP_BYTES).enumerate();
    let (kept, error) = steps
        .find_map(|(index, step)| {
            step.fill(1);
            file.sync_all().err().map(|error| (index * STEP_BYTES, error))
        })
        .unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    drop((mapping, file));
    mnt.unmount();
    let mut bytes = vec![0; kept];
    let mnt = pool.mount("ro");
    File::open(mnt.join("file")).unwrap().read_exact_at(&mut bytes, 0).unwrap();
    assert!(kept > 0 && !bytes.contains(&0));
}

#[test]
fn a_snapshot_holds_what_was_stored_to_a_mapping() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    let mut mapping = Mapping::create(&mnt.join("file"), 6);
    mapping.bytes().copy_from_slice(b"before");
    succeeds(pool.command("snapshot create").arg("then"));
    mapping.bytes().copy_from_slice(b"after!");
    let kept = mnt.join(".snapshots/then/file");
    assert_eq!(fs::read(&kept).unwrap(), b"before");
    assert_eq!(File::options().read(true).write(true).open(kept).unwrap_err().raw_os_error(), Some(libc::EROFS));
}

#[test]
fn snapshots_appear_and_vanish_at_once() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    for text in ["first", "second"] {
        fs::write(mnt.join("file"), text).unwrap();
        assert_eq!(
            sh(&mnt, "ls -A . .snapshots; cat .snapshots/s/file 2> /dev/null || true"),
            ".:\nfile\n\n.snapshots:"
        );
        succeeds(pool.command("snapshot create").arg("s"));
        assert_eq!(sh(&mnt, "ls .snapshots; cat .snapshots/s/file"), format!("s\n{text}"));
        succeeds(pool.command("snapshot delete").arg("s"));
    }
}

#[test]
fn access_times_move_only_on_request() {
    let pool = Pool::new();
    for (options, moves) in [("", [false, false]), ("relatime", [true, false]), ("strictatime", [true, true])] {
        let mnt = pool.mount(options);
        sh(&mnt, "echo x > file && touch -d 2001-01-01 file");
        let atime = || mnt.join("file").metadata().map(|file| (file.atime(), file.atime_nsec())).unwrap();
        let read_moves_it = || {
            let before = atime();
            fs::read(mnt.join("file")).unwrap();
            atime() != before
        };
        assert_eq!([read_moves_it(), read_moves_it()], moves, "{options}");
        mnt.unmount();
    }
}
