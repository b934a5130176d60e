//! Looks at paths that may lie on a hung disk, without hanging.

use std::fs::{self, Metadata};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;

/// How long a look may take when there is another way to go on.
pub(super) const GLANCE: Duration = Duration::from_secs(2);

/// Runs `look` on a thread of its own, which is abandoned if it never returns.
pub(super) fn aside<T: Send + 'static>(look: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    thread::spawn(move || _ = sender.send(look()));
    receiver
}

/// The metadata of those paths that exist and answer soon.
pub(super) fn metadata(paths: impl IntoIterator<Item = PathBuf>) -> Vec<Metadata> {
    let looks: Vec<_> = paths.into_iter().map(|path| aside(move || fs::metadata(path))).collect();
    let deadline = Instant::now() + GLANCE;
    looks.iter().filter_map(|look| look.recv_deadline(deadline).ok()?.ok()).collect()
}
