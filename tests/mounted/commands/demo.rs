//! `demo`.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use lrcfs::fuse::mounts;
use rustix::process::{Pid, Signal, kill_process_group};

use super::{script, small_pool};
use crate::harness::{Pool, lrcfs, refuses, succeeds};

/// The pool only lends its folder, which is cleared of mounts whatever happens.
fn demo(place: &Pool) -> Command {
    script(
        place,
        "mkdir -p tmp; fill files; head -c 30M /dev/urandom > files/large; mkfifo files/pipe; ln -s / files/link",
    );
    let mut demo = lrcfs();
    demo.arg("demo").arg("files").current_dir(&place.root).env("TMPDIR", place.root.join("tmp"));
    demo
}

fn assert_nothing_is_left(place: &Pool) {
    assert!(mounts::all().unwrap().iter().all(|mount| !mount.point.starts_with(&place.root)));
    assert_eq!(script(place, "ls -A tmp"), "");
}

#[test]
fn the_demo_measures_a_local_rebuild_and_only_reads_its_folder() {
    let place = small_pool();
    let (mut demo, listing) = (demo(&place), "find files -printf '%p %s %C@\n'");
    let before = script(&place, listing);
    let shown = succeeds(&mut demo);
    assert_eq!(shown.matches("5 files read back, equal to the source").count(), 3, "{shown}");
    let ratio = shown.split(" bytes for each byte").next().unwrap().rsplit(' ').next().unwrap();
    assert!((2.5..3.5).contains(&ratio.parse::<f64>().unwrap()) && shown.contains("Reed-Solomon"), "{shown}");
    assert_eq!(script(&place, listing), before);
    assert_nothing_is_left(&place);
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    for step in ["1.", "2.", "4."] {
        let place = small_pool();
        let mut demo = demo(&place).process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with(step)));
        kill_process_group(Pid::from_child(&demo), Signal::INT).unwrap();
        let output = demo.wait_with_output().unwrap();
        assert!(output.status.code() == Some(1) && output.stderr.starts_with(b"error: interrupted"), "{output:?}");
        assert_nothing_is_left(&place);
    }
}

#[test]
fn a_folder_with_nothing_to_copy_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    refuses(lrcfs().arg("demo").arg(folder.path()), "no data");
    refuses(lrcfs().arg("demo").arg(folder.path().join("absent")), "cannot read");
}
