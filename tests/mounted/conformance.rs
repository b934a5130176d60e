//! pjdfstest and fsx, on a whole pool and on one without three disks. `cargo install pjdfstest fsx` provides them.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Pool, require_root, succeeds};

const LOST: [usize; 3] = [1, 2, 7];
/// A run that passes fewer has skipped cases that it should have tried.
const PJDFSTEST_PASSES: usize = 382;

fn configuration(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/conformance").join(name)
}

fn pjdfstest(lost: &[usize]) {
    require_root();
    let pool = Pool::new();
    pool.lose(lost);
    let mnt = pool.mount("suid,dev");
    let mut command = Command::new("pjdfstest");
    command.arg("-c").arg(configuration("pjdfstest.toml")).arg("-p").arg(&*mnt).env("RUST_BACKTRACE", "0");
    let report = succeeds(&mut command);
    let words: Vec<&str> = report.lines().last().unwrap().split([' ', ',']).collect();
    let count = |what| words.windows(2).find(|pair| pair[1] == what).unwrap()[0].parse::<usize>().unwrap();
    assert!(count("failed") == 0 && count("passed") >= PJDFSTEST_PASSES, "{report}");
    mnt.unmount();
}

fn fsx(lost: &[usize], seed: &str) {
    let pool = Pool::new();
    pool.lose(lost);
    let mnt = pool.mount("");
    let mut command = Command::new("fsx");
    command.arg("-f").arg(configuration("fsx.toml")).args(["-N", "4000", "-S", seed, "-P"]).arg(&pool.root);
    succeeds(command.arg(mnt.join("file")));
    let cached = std::fs::read(mnt.join("file")).unwrap();
    mnt.unmount();
    assert!(std::fs::read(pool.mount("ro").join("file")).unwrap() == cached, "the file changed across a mount");
}

#[test]
fn pjdfstest_passes_healthy() {
    pjdfstest(&[]);
}

#[test]
fn pjdfstest_passes_degraded() {
    pjdfstest(&LOST);
}

#[test]
fn fsx_passes_healthy() {
    fsx(&[], "1");
}

#[test]
fn fsx_passes_degraded() {
    fsx(&LOST, "2");
}
