//! What is known about one disk: its counters, and why it was taken out.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Counters that outlive a disk's absences.
#[derive(Debug, Default)]
pub struct HealthRecord {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub io_errors: AtomicU64,
}

impl HealthRecord {
    pub fn count_checksum_errors(&self, count: u64) {
        self.checksum_errors.fetch_add(count, Relaxed);
    }
}

/// Why a disk is not in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Its path does not lead to its label.
    Missing(String),
    /// It gave an error, or no answer.
    Failed(String),
    /// We let go of it.
    Released,
}

/// Whether an error speaks against the disk, rather than against one file on it or against this process.
pub(super) fn blames_disk(error: &io::Error) -> bool {
    use io::ErrorKind::{NotFound, QuotaExceeded, StorageFull};
    !matches!(error.kind(), NotFound | QuotaExceeded | StorageFull) && !is_shortage(error)
}

/// Whether this process ran short of descriptors or memory, which says nothing of a disk or a file.
pub fn is_shortage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::OutOfMemory || is_out_of_descriptors(error)
}

pub(super) fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}
