//! Takes a mount out of the mount table.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::{MountError, fusermount};

/// A mount is often busy for just a moment: with a program that is exiting, or a `df`.
const BUSY_WAIT: Duration = Duration::from_secs(1);

/// What to do about programs that still use a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detach {
    /// Fail with [`MountError::Busy`].
    IfUnused,
    /// Leave them what they have open, for as long as the daemon serves it.
    Lazily,
}

/// Unmounts `point`. That tells the daemon to finish, and does not wait for it.
pub fn detach(point: &Path, how: Detach) -> Result<(), MountError> {
    let started = Instant::now();
    loop {
        match try_detach(point, how) {
            Err(MountError::Busy(_)) if started.elapsed() < BUSY_WAIT => thread::sleep(BUSY_WAIT / 20),
            result => return result,
        }
    }
}

fn try_detach(point: &Path, how: Detach) -> Result<(), MountError> {
    let lazy = how == Detach::Lazily;
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Ok(()) => Ok(()),
        Err(Errno::BUSY) => Err(MountError::Busy(point.into())),
        Err(Errno::PERM | Errno::ACCESS) if !rustix::process::geteuid().is_root() => fusermount::unmount(point, lazy),
        Err(cause) => Err(MountError::Detach { point: point.into(), cause: cause.into() }),
    }
}

/// Whether the daemon of the mount at `point` has gone. `statfs` is the one call that no cache answers.
pub fn is_dead(point: &Path) -> bool {
    matches!(rustix::fs::statfs(point), Err(Errno::NOTCONN | Errno::CONNABORTED))
}
