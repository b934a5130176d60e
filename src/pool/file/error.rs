//! What can be wrong with a pool file.

use std::io;
use std::path::{Path, PathBuf};

use crate::text::{format_size, inert_path};

/// No pool file comes near this size, so a larger file is something else, and is not read.
pub(super) const MAX_FILE_BYTES: u64 = 1 << 20;

/// Why a pool file could not be loaded or saved. Each message is inert, and includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum PoolFileError {
    /// There is no file at the path.
    #[error("{} does not exist\n  Check the path, or create a pool with: lrcfs init", inert_path(path))]
    Missing { path: PathBuf },
    /// The path leads to a directory, a FIFO, a socket or a device.
    #[error("{} is {kind}, not a pool file\n  Name the TOML file that lists the pool's disks.", inert_path(path))]
    NotAFile { path: PathBuf, kind: &'static str },
    /// The file is far larger than any pool file.
    #[error(
        "{} is larger than {}, so it is not a pool file\n  Name the TOML file that lists the pool's disks.",
        inert_path(path),
        format_size(MAX_FILE_BYTES)
    )]
    TooLarge { path: PathBuf },
    /// The system refused to read the file.
    #[error("cannot read {}: {cause}", inert_path(path))]
    Read { path: PathBuf, cause: io::Error },
    /// The system refused to replace the file.
    #[error(
        "cannot write {}: {cause}\n  Its folder must exist and be writable, and the file must be yours.",
        inert_path(path)
    )]
    Write { path: PathBuf, cause: io::Error },
    /// Something in the file is wrong.
    #[error("{}, line {line}: {message}", inert_path(path))]
    Invalid { path: PathBuf, line: usize, message: String },
    /// A disk's path cannot be written in TOML.
    #[error(
        "{} is not valid UTF-8, so a pool file cannot name it\n  Rename it, or use a symbolic link to it.",
        inert_path(disk)
    )]
    NotUtf8 { disk: PathBuf },
    /// What was to be saved would not load again.
    #[error("{} was left as it is, because it would have become invalid: {message}", inert_path(path))]
    Unsavable { path: PathBuf, message: String },
}

/// A mistake in the text of a pool file.
#[derive(Debug)]
pub(super) struct Problem {
    pub line: usize,
    pub message: String,
}

impl Problem {
    /// A mistake at byte `offset` of `text`.
    pub fn at(text: impl AsRef<[u8]>, offset: usize, message: impl Into<String>) -> Self {
        let line = 1 + text.as_ref().iter().take(offset).filter(|&&byte| byte == b'\n').count();
        Self { line, message: message.into() }
    }

    pub fn in_file(self, path: &Path) -> PoolFileError {
        PoolFileError::Invalid { path: path.to_owned(), line: self.line, message: self.message }
    }
}
