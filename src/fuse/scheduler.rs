//! The calls that say where, and under which policy, a thread runs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;

use rustix::process::Pid;
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};

const IOPRIO_WHO_PROCESS: libc::c_int = 1;
const IOPRIO_CLASS_SHIFT: u32 = 13;
const IOPRIO_CLASS_BEST_EFFORT: libc::c_long = 2;

/// How a thread runs when we leave it alone.
#[derive(Clone, Copy)]
pub struct Usual {
    thread: Pid,
    cores: CpuSet,
}

impl Usual {
    /// None if someone has chosen a policy for it.
    pub fn of_this_thread() -> Option<Self> {
        let usual = Self { thread: gettid(), cores: sched_getaffinity(None).ok()? };
        (policy(usual.thread) == libc::SCHED_OTHER).then_some(usual)
    }

    pub fn has_core_and_another(&self, core: usize) -> bool {
        core < CpuSet::MAX_CPU && self.cores.is_set(core) && self.cores.count() > 1
    }

    /// Confines `thread` to the other cores.
    pub fn keep_off(&self, thread: Pid, core: usize) {
        let mut cores = self.cores;
        cores.unset(core);
        _ = sched_setaffinity(Some(thread), &cores);
    }

    /// Any thread may call this.
    pub fn restore(&self) {
        set_policy(self.thread, libc::SCHED_OTHER);
        _ = sched_setaffinity(Some(self.thread), &self.cores);
    }
}

/// Moves this thread to `core`, where it gives way to every other.
pub fn idle_on(core: usize) {
    keep_io_priority();
    let mut cores = CpuSet::new();
    cores.set(core);
    if sched_setaffinity(None, &cores).is_ok() {
        set_policy(gettid(), libc::SCHED_IDLE);
    }
}

/// Tries it on a thread that is not needed afterwards.
pub fn can_leave_idle() -> bool {
    let probe = || set_policy(gettid(), libc::SCHED_IDLE) && set_policy(gettid(), libc::SCHED_OTHER);
    thread::Builder::new().spawn(probe).is_ok_and(|probe| probe.join().unwrap_or(false))
}

/// Tells where a thread of any process last ran.
pub struct Whereabouts(File);

impl Whereabouts {
    pub fn of(thread: u32) -> Option<Self> {
        File::open(format!("/proc/{thread}/task/{thread}/stat")).ok().map(Self)
    }

    pub fn core(&self) -> Option<usize> {
        let mut stat = [0; 1024];
        let len = self.0.read_at(&mut stat, 0).ok()?;
        core_in(&stat[..len])
    }
}

/// Field 39. The second is a name in brackets, which may have any bytes.
fn core_in(stat: &[u8]) -> Option<usize> {
    str::from_utf8(stat.rsplit(|byte| *byte == b')').next()?).ok()?.split_whitespace().nth(36)?.parse().ok()
}

fn policy(thread: Pid) -> libc::c_int {
    // SAFETY: it takes no pointer.
    unsafe { libc::syscall(libc::SYS_sched_getscheduler, thread.as_raw_pid()) as libc::c_int }
}

/// The system call, because musl's wrapper refuses.
fn set_policy(thread: Pid, policy: libc::c_int) -> bool {
    let priority: libc::c_int = 0;
    // SAFETY: the kernel's `sched_param` is one int, which it only reads.
    unsafe { libc::syscall(libc::SYS_sched_setscheduler, thread.as_raw_pid(), policy, &raw const priority) == 0 }
}

/// A thread without an I/O class takes one from its policy, and in the idle class its reads would wait for all others.
fn keep_io_priority() {
    let level = (rustix::process::getpriority_process(Some(gettid())).unwrap_or(0) + 20) / 5;
    // SAFETY: neither takes a pointer.
    unsafe {
        if libc::syscall(libc::SYS_ioprio_get, IOPRIO_WHO_PROCESS, 0) >> IOPRIO_CLASS_SHIFT == 0 {
            let priority = IOPRIO_CLASS_BEST_EFFORT << IOPRIO_CLASS_SHIFT | libc::c_long::from(level);
            libc::syscall(libc::SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0, priority);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_core_is_found_whatever_the_name_of_the_thread() {
        let numbers: Vec<_> = (4..=52).map(|field| field.to_string()).collect();
        for name in [&b"tar"[..], b") 1 2 (", b"\xff \n"] {
            assert_eq!(core_in(&[b"7 (", name, b") R ", numbers.join(" ").as_bytes()].concat()), Some(39));
        }
        assert_eq!(core_in(b"7 (tar) R 4 5"), None);
    }
}
