//! What the daemon does for speed changes no byte, and leaves no thread at a disadvantage.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::process::Pid;
use rustix::thread::sched_getaffinity;

use crate::harness::{Pool, noise, require_root, wait_until};

#[test]
fn a_patched_file_reads_back_cold_in_order_and_at_random() {
    let pool = Pool::new();
    let (mnt, mut rng, mut bytes) = (pool.mount(""), fastrand::Rng::with_seed(1), noise(0, 40 << 20));
    let file = File::create(mnt.join("file")).unwrap();
    file.write_all_at(&bytes, 0).unwrap();
    for seed in 1..60 {
        let (at, patch) = (rng.usize(..39 << 20), noise(seed, rng.usize(1..100_000)));
        file.write_all_at(&patch, at as u64).unwrap();
        bytes[at..at + patch.len()].copy_from_slice(&patch);
    }
    drop(file);
    mnt.unmount();
    for lost in [&[][..], &[1, 2, 6]] {
        pool.lose(lost);
        let mnt = pool.mount("ro");
        let file = File::open(mnt.join("file")).unwrap();
        for _ in 0..1000 {
            let (at, mut page) = (rng.usize(..bytes.len() - 4096), [0; 4096]);
            file.read_exact_at(&mut page, at as u64).unwrap();
            assert!(page == bytes[at..at + 4096], "at {at}");
        }
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        drop(file);
        assert!(fs::read(mnt.join("file")).unwrap() == bytes);
        mnt.unmount();
    }
}

#[test]
fn after_bursts_of_small_requests_every_serving_thread_has_all_cores_and_the_usual_policy() {
    require_root();
    let pool = Pool::new();
    let mnt = pool.mount("");
    for index in 0..3000 {
        let file = File::create(mnt.join(index.to_string())).unwrap();
        if index % 700 == 699 {
            file.sync_all().unwrap();
        }
    }
    let cores = sched_getaffinity(None).unwrap();
    let is_usual = |task: fs::DirEntry| {
        // A thread that has just ended has no `stat`.
        let Ok(stat) = fs::read_to_string(task.path().join("stat")) else { return true };
        let thread = Pid::from_raw(task.file_name().to_str().unwrap().parse().unwrap());
        let policy = stat.rsplit(')').next().unwrap().split_whitespace().nth(38).unwrap();
        policy == "0"
            && (stat.contains("(fuse-guard)") || sched_getaffinity(thread).ok().is_none_or(|its| its == cores))
    };
    // Looked at without delay, since an idle worker would end, and take a wrong policy with it.
    let tasks = || fs::read_dir(format!("/proc/{}/task", mnt.pid())).unwrap().map(Result::unwrap);
    assert!(tasks().map(is_usual).filter(|usual| !usual).count() <= 1);
    wait_until("the request thread is as usual too", || tasks().all(is_usual));
    mnt.unmount();
}
