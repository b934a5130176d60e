//! The mount as a process: going into the background, being told to stop, and dying.

use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};
use std::{panic, process, thread};

use anyhow::{Context, Result};
use crossbeam_channel::Receiver;
use rustix::process::{Pid, WaitOptions};
use signal_hook::iterator::Signals;

use crate::control::logging;

/// The process that the user started, which waits to hear that the mount is usable.
pub struct Parent(PipeWriter);

/// Returns in a child. Until [`announce`], the child has the terminal for its errors, and its exit is the parent's.
///
/// No other thread may be running.
pub fn fork() -> Result<Parent> {
    let (mut ready, announcer) = io::pipe()?;
    // SAFETY: there is only this thread, so the child inherits no lock that is held.
    let child = match unsafe { libc::fork() } {
        0 => return Ok(Parent(announcer)),
        -1 => return Err(io::Error::last_os_error()).context("cannot start the daemon"),
        child => Pid::from_raw(child),
    };
    drop(announcer);
    if ready.read_exact(&mut [0]).is_ok() {
        process::exit(0);
    }
    let status = rustix::process::waitpid(child, WaitOptions::empty())?.map(|(_, status)| status);
    match status.and_then(|status| status.exit_status()) {
        Some(code) => process::exit(code),
        None => anyhow::bail!("the daemon was killed before the pool was mounted\n  Try again with --foreground -v."),
    }
}

/// Tells whoever waits that the mount is usable, and lets go of what would keep them waiting.
pub fn announce(parent: Option<Parent>) {
    // A working directory keeps its file system from being unmounted.
    _ = std::env::set_current_dir("/");
    logging::notify_systemd(&format!("READY=1\nMAINPID={}", process::id()));
    let Some(Parent(mut announcer)) = parent else { return };
    _ = rustix::process::setsid();
    logging::to_syslog();
    if let Ok(null) = OpenOptions::new().read(true).write(true).open("/dev/null") {
        _ = rustix::stdio::dup2_stdin(&null);
        _ = rustix::stdio::dup2_stdout(&null);
        _ = rustix::stdio::dup2_stderr(&null);
    }
    _ = announcer.write_all(&[0]);
}

/// Gets a message for each signal that asks us to stop. None of them kills the process any more.
pub fn stop_requests() -> io::Result<Receiver<()>> {
    let mut signals = Signals::new([libc::SIGTERM, libc::SIGINT])?;
    // SAFETY: ignoring a signal runs no code of ours.
    let under_nohup = unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) } == libc::SIG_IGN;
    if !under_nohup {
        signals.add_signal(libc::SIGHUP)?;
    }
    let (request, requests) = crossbeam_channel::bounded(1);
    let relay = move || signals.forever().for_each(|_| _ = request.try_send(()));
    thread::Builder::new().name("signals".to_owned()).spawn(relay)?;
    Ok(requests)
}

/// Makes a panic in any thread end the process. The rest would wait for that thread for ever, and the mount with them,
/// or commit what it left half done.
pub fn abort_on_panic() {
    panic::set_hook(Box::new(|panic| {
        log::error!("the daemon stops at a bug: {panic}. What it had committed is safe; mount again");
        process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn a_panic_in_any_thread_ends_the_process() {
        const IN_CHILD: &str = "LRCFS_TEST_PANIC";
        if std::env::var_os(IN_CHILD).is_some() {
            let no_core = rustix::process::Rlimit { current: Some(0), maximum: Some(0) };
            rustix::process::setrlimit(rustix::process::Resource::Core, no_core).unwrap();
            abort_on_panic();
            return drop(thread::spawn(|| panic!("on purpose")).join());
        }
        let mut child = process::Command::new(std::env::current_exe().unwrap());
        let output = child.arg("a_panic_in_any_thread_ends_the_process").env(IN_CHILD, "1").output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    }
}
