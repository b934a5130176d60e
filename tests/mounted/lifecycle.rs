//! How a mount starts and ends.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use lrcfs::fuse::mounts;
use rustix::process::Signal;

use crate::harness::{Pool, is_mounted, lrcfs, noise, refuses, require_root, sh, succeeds, wait_until};
use crate::mapping::Mapping;

#[test]
fn a_background_mount_is_usable_on_return_and_unmount_frees_the_disks() {
    let pool = Pool::new();
    sh(&pool.root, "$LRCFS mount pool.toml mnt/ && echo kept > mnt/file && $LRCFS unmount ./mnt");
    assert!(!is_mounted(&pool.mnt));
    for disk in &pool.disks {
        File::open(disk).unwrap().try_lock().unwrap();
    }
    assert_eq!(sh(&pool.root, "$LRCFS mount disk3 mnt -o ro && cat mnt/file && $LRCFS unmount mnt"), "kept");
    refuses(&mut pool.unmount_command(), "no pool is mounted");
}

#[test]
fn a_background_mount_reports_why_it_failed() {
    let pool = Pool::new();
    pool.lose(&[0, 1, 2, 3, 4, 5]);
    refuses(&mut pool.mount_command(""), "disk0");
    assert!(!is_mounted(&pool.mnt));
}

#[test]
fn the_table_names_the_pool_file_and_mount_a_knows_it() {
    require_root();
    let pool = Pool::new();
    for (options, kind) in [("defaults,nofail,_netdev,x-systemd.before=a", "fuseblk.lrcfs"), ("noblkdev", "fuse.lrcfs")]
    {
        let mnt = pool.mount(options);
        let entry = mounts::at(&mnt).unwrap().unwrap();
        assert_eq!((entry.kind.as_str(), &entry.source), (kind, &pool.file));
        let said =
            sh(&pool.root, "echo $PWD/pool.toml $PWD/mnt fuse.lrcfs defaults > fstab && mount -av --fstab fstab");
        assert!(said.contains("already mounted"), "{said}");
        assert_eq!(sh(&pool.root, "df --output=source mnt | tail -1"), pool.file.to_str().unwrap());
        assert!(sh(&pool.root, "findmnt -no OPTIONS mnt").starts_with("rw,nosuid,nodev,noatime"));
        mnt.unmount();
    }
}

#[test]
fn a_mounted_pool_is_not_mounted_again() {
    let pool = Pool::new();
    let other = pool.root.join("other");
    fs::create_dir(&other).unwrap();
    for first in ["rw", "ro"] {
        let mnt = pool.mount(first);
        for second in ["rw", "ro"] {
            refuses(pool.command("mount").arg(&other).args(["-o", second]), "already mounted");
            refuses(&mut pool.mount_command(second), "already mounted");
        }
        mnt.unmount();
    }
}

#[test]
fn a_mount_right_after_umount_waits_for_the_last_commit() {
    require_root();
    let pool = Pool::new();
    for (seed, options) in [(1, "blkdev"), (2, "noblkdev")] {
        let old = pool.mount(options);
        fs::write(old.join("file"), noise(seed, 30 << 20)).unwrap();
        lrcfs::fuse::detach(&old, lrcfs::fuse::Detach::IfUnused).unwrap();
        let new = pool.mount(options);
        assert!(fs::read(new.join("file")).unwrap() == noise(seed, 30 << 20));
        assert!(old.wait().success());
        new.unmount();
    }
}

#[test]
fn a_signal_unmounts_and_commits_even_while_files_are_open() {
    let pool = Pool::new();
    for signal in [Signal::TERM, Signal::INT] {
        let mnt = pool.mount("");
        let mut open = File::create(mnt.join("open")).unwrap();
        open.write_all(b"written").unwrap();
        let mut mapping = Mapping::create(&mnt.join("mapped"), 6);
        mapping.bytes().copy_from_slice(b"stored");
        assert!(mnt.end(signal).success());
        assert!(!is_mounted(&pool.mnt));
        assert!(open.write_all(b"too late").is_err());
        let mnt = pool.mount("");
        assert_eq!(sh(&mnt, "cat open mapped && rm open mapped"), "writtenstored");
        mnt.unmount();
    }
}

#[test]
fn every_write_acknowledged_before_a_signal_ends_the_daemon_is_kept() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    let mut file = File::create(mnt.join("log")).unwrap();
    let writer = std::thread::spawn(move || (0..).take_while(|_| file.write_all(b"x").is_ok()).count());
    assert!(mnt.end(Signal::TERM).success());
    let acknowledged = writer.join().unwrap() as u64;
    let mnt = pool.mount("ro");
    assert!(mnt.join("log").metadata().unwrap().len() >= acknowledged);
}

#[test]
fn a_busy_mount_goes_only_by_force() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    let mut open = File::create(mnt.join("open")).unwrap();
    refuses(&mut pool.unmount_command(), "is in use");
    open.write_all(b"written").unwrap();
    succeeds(pool.unmount_command().arg("--force"));
    assert!(!is_mounted(&pool.mnt) && mnt.wait().success());
    assert_eq!(sh(&pool.mount("ro"), "cat open"), "written");
}

#[test]
fn unmount_names_a_bind_mount_that_keeps_the_pool_open() {
    require_root();
    let pool = Pool::new();
    let mnt = pool.mount("");
    sh(&pool.root, "mkdir bound && mount --bind mnt bound");
    refuses(&mut pool.unmount_command(), "bound");
    succeeds(lrcfs().arg("unmount").arg(pool.root.join("bound")));
    assert!(mnt.wait().success());
}

#[test]
fn mount_and_unmount_clear_a_dead_mount() {
    let pool = Pool::new();
    pool.mount("").end(Signal::KILL);
    assert!(is_mounted(&pool.mnt));
    let mnt = pool.mount("");
    let _open = File::create(mnt.join("open")).unwrap();
    mnt.end(Signal::KILL);
    succeeds(&mut pool.unmount_command());
    assert!(!is_mounted(&pool.mnt));
}

#[test]
fn a_failed_last_commit_is_reported() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    fs::write(mnt.join("file"), b"never committed").unwrap();
    pool.lose(&[0, 1, 2, 3, 4, 5]);
    refuses(&mut pool.unmount_command(), "error");
    assert_eq!(mnt.wait().code(), Some(1));
}

#[test]
fn each_way_of_asking_for_durability_survives_a_kill() {
    require_root();
    let pool = Pool::new();
    let ways = [
        ("", "echo $N > $N && sync --file-system ."),
        ("noblkdev", "echo $N > $N && sync $N"),
        ("noblkdev", "echo $N > $N && sync ."),
        ("noblkdev", "echo $N | dd of=$N oflag=dsync"),
        ("noblkdev,sync", "echo $N > $N"),
        ("noblkdev,dirsync", "echo $N > draft && mv draft $N"),
    ];
    for (name, (options, script)) in ways.into_iter().enumerate() {
        let mnt = pool.mount(options);
        sh(&mnt, &format!("N={name}; {script}"));
        mnt.end(Signal::KILL);
    }
    let mnt = pool.mount("");
    File::options()
        .read(true)
        .append(true)
        .custom_flags(libc::O_SYNC)
        .open(mnt.join("5"))
        .unwrap()
        .write_all(b"6")
        .unwrap();
    mnt.end(Signal::KILL);
    assert_eq!(sh(&pool.mount("ro"), "cat *"), "0\n1\n2\n3\n4\n5\n6");
}

#[test]
fn a_read_only_mount_writes_nothing() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    sh(&mnt, "echo a > file && sync file");
    mnt.end(Signal::KILL);
    let state = || sh(&pool.root, "find disk* -printf '%p %s %T@ %C@\\n' | sort");
    let before = state();
    let mnt = pool.mount("ro,strictatime");
    assert_eq!(sh(&mnt, "sync . file && cat file"), "a");
    assert_eq!(fs::write(mnt.join("file"), b"b").unwrap_err().raw_os_error(), Some(libc::EROFS));
    mnt.unmount();
    assert_eq!(state(), before);
}

#[test]
fn a_bad_mount_point_or_option_is_refused() {
    let pool = Pool::new();
    sh(&pool.root, "mkdir disk1/inner && ln -s disk2 link");
    let cases = [
        ("disk0", "overlaps the disk"),
        ("disk1/inner", "overlaps the disk"),
        ("link", "overlaps the disk"),
        (".", "overlaps the disk"),
        ("absent", "mkdir"),
        ("pool.toml", "not a directory"),
    ];
    for (point, words) in cases {
        refuses(pool.command("mount").arg(pool.root.join(point)), words);
    }
    refuses(&mut pool.mount_command("noatim"), "Did you mean noatime?");
    succeeds(pool.mount_command("noatim").args(["--sloppy", "--fake"]));
    assert!(!is_mounted(&pool.mnt));
}

#[test]
fn without_fuse_the_error_says_what_to_do() {
    require_root();
    let pool = Pool::new();
    let script = "mount -t tmpfs tmpfs /dev && exec \"$0\" mount pool.toml mnt";
    let mut unshare = Command::new("unshare");
    refuses(unshare.args(["--mount", "sh", "-c", script, crate::harness::BINARY]).current_dir(&pool.root), "modprobe");
}

#[test]
fn systemd_hears_of_readiness_and_of_stopping() {
    let pool = Pool::new();
    let address = pool.root.join("notify");
    let systemd = UnixDatagram::bind(&address).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let hears = |state: &[u8]| {
        let mut message = [0; 100];
        systemd.recv(&mut message).is_ok() && message.starts_with(state)
    };
    let mnt = pool.mount_by(pool.mount_command("").env("NOTIFY_SOCKET", &address));
    assert!(hears(b"READY=1"));
    mnt.unmount();
    assert!(hears(b"STOPPING=1"));
}

#[test]
fn the_daemon_goes_to_sleep_after_a_burst_of_requests() {
    let pool = Pool::new();
    let mnt = pool.mount("");
    for name in 0..500 {
        File::create(mnt.join(name.to_string())).unwrap();
    }
    wait_until("no thread runs", || {
        let mut threads = fs::read_dir(format!("/proc/{}/task", mnt.pid())).unwrap().flatten();
        threads.all(|thread| !fs::read_to_string(thread.path().join("stat")).unwrap_or_default().contains(") R "))
    });
}
