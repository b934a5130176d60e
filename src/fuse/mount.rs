//! A mount from start to end.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuser::{Config, INodeNo, Notifier, Session, SessionACL};

use super::mounts;
use super::options::Admit;
use super::service::{Gate, Service};
use super::{Detach, MountError, Options, attach, detach, kernel};
use crate::fs::{Fs, Ino, SNAPSHOTS};

/// How long a mount that is out of the table gets to end by itself.
const END_WAIT: Duration = Duration::from_millis(500);

/// A pool that the kernel has mounted.
pub struct Mount {
    caches: Arc<Caches>,
    gate: Gate,
    ended: Receiver<()>,
}

/// The kernel's caches of a mount. Until the mount starts there is nothing in them.
#[derive(Default)]
pub struct Caches {
    notifier: OnceLock<Notifier>,
    entry: OnceLock<mounts::MountEntry>,
}

impl Mount {
    /// Mounts `fs` at `point`, under the source `name`, and serves it. Both paths are absolute.
    pub fn start(
        fs: Arc<Fs>,
        name: &Path,
        point: &Path,
        options: &Options,
        caches: Arc<Caches>,
    ) -> Result<Self, MountError> {
        let device = attach::attach(name, point, options)?;
        let serve = || {
            let entry = mounts::all()?.into_iter().rfind(|entry| entry.is_lrcfs() && entry.point == point);
            let service = Service::new(fs, device.try_clone()?, options, Arc::clone(&caches));
            let gate = Arc::clone(&service.gate);
            // The kernel knows only "the owner" and "everyone"; fuser turns away the rest.
            let admitted = if options.admit == Admit::Root { SessionACL::RootAndOwner } else { SessionACL::All };
            let session = Session::from_fd(service, device, admitted, Config::default())?;
            _ = caches.notifier.set(session.notifier());
            if let Some(entry) = entry {
                kernel::raise_read_ahead(&entry);
                _ = caches.entry.set(entry);
            }
            let (serving, ended) = crossbeam_channel::bounded(0);
            thread::Builder::new().name("fuse-session".to_owned()).spawn(move || {
                if let Err(error) = session.run() {
                    log::error!("the connection to the kernel failed: {error}");
                }
                drop(serving);
            })?;
            Ok(Self { caches, gate, ended })
        };
        serve().map_err(|cause| {
            _ = detach(point, Detach::Lazily);
            MountError::Attach { point: point.into(), cause }
        })
    }

    /// Disconnects when the kernel has let go of the mount. Nothing is ever sent.
    pub fn ended(&self) -> &Receiver<()> {
        &self.ended
    }

    /// Unmounts, even if programs still use the mount. They wait from now on, and get errors when this process ends.
    pub fn stop(&self) {
        self.caches.flush();
        for point in self.caches.points().into_iter().rev() {
            if let Err(error) = apart(move || detach(&point, Detach::Lazily).map_err(io::Error::other)) {
                log::warn!("{error}");
            }
        }
        _ = self.ended.recv_timeout(END_WAIT);
        // A write that was acknowledged during the last commit could miss it.
        std::mem::forget(self.gate.write());
    }
}

impl Caches {
    /// Makes the kernel send what programs have written to shared mappings.
    pub fn flush(&self) {
        let Some(point) = self.points().into_iter().next() else { return };
        if let Err(error) = apart(move || Ok(rustix::fs::syncfs(File::open(point)?)?)) {
            log::warn!("cannot flush the kernel's cache: {error}");
        }
    }

    /// Drops the cached listing of the snapshots. Their names are never cached.
    pub fn drop_snapshot_listing(&self) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inval_inode(INodeNo(SNAPSHOTS), 0, 0);
        }
    }

    /// Drops the cached attributes of `ino`. Unlike dropping its pages, this never waits for a request.
    pub(super) fn drop_attributes(&self, ino: Ino) {
        if let Some(notifier) = self.notifier.get() {
            _ = notifier.inval_inode(INodeNo(ino), -1, 0);
        }
    }

    /// Where the mount is now: it may have been moved, bound elsewhere, or covered by another.
    fn points(&self) -> Vec<PathBuf> {
        let Some(ours) = self.entry.get() else { return Vec::new() };
        let table = mounts::all().unwrap_or_default();
        let is_ours = |entry: &mounts::MountEntry| entry.device == ours.device && entry.source == ours.source;
        let is_on_top = |point: &PathBuf| table.iter().rfind(|entry| entry.point == *point).is_some_and(is_ours);
        table.iter().filter(|entry| is_ours(entry)).map(|entry| entry.point.clone()).filter(is_on_top).collect()
    }
}

/// Runs a call that waits for our own mount, on a thread that holds none of our descriptors.
///
/// Such a wait cannot be interrupted. Were we killed in the middle of it, a thread that shared the descriptors would
/// keep the device open, the kernel would go on waiting for an answer, and the process could never end.
fn apart(call: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
    let thread = thread::Builder::new().spawn(move || {
        // SAFETY: this closes descriptors only in a copy of the table made for this thread, which uses none of them.
        unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE) };
        call()
    })?;
    thread.join().unwrap_or_else(|_| Err(io::Error::other("a thread panicked")))
}
