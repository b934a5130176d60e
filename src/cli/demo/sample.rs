//! The real files that the demo copies in, and compares afterwards.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::cli::progress::{Bar, Interrupt};
use crate::control::Watcher;
use crate::text::inert_path;
use crate::upkeep::Progress;

const PIECE_BYTES: u64 = 1 << 20;

/// The regular files under a folder, on its own file system.
pub struct Sample {
    pub folder: PathBuf,
    files: Vec<(PathBuf, Metadata)>,
    /// Files and folders that could not be read, or did not fit.
    pub left_out: usize,
}

impl Sample {
    pub fn take(folder: &Path, mut room_bytes: u64, interrupt: &Interrupt) -> anyhow::Result<Self> {
        let top = fs::read_dir(folder).and_then(|_| fs::metadata(folder));
        let device = top.with_context(|| format!("cannot read the folder {}", inert_path(folder)))?.dev();
        let mut sample = Self { folder: folder.to_owned(), files: Vec::new(), left_out: 0 };
        let mut pending = vec![PathBuf::new()];
        while let Some(inner) = pending.pop() {
            ensure!(!interrupt.has_come(), "interrupted");
            let entries = fs::read_dir(folder.join(&inner));
            sample.left_out += usize::from(entries.is_err());
            for entry in entries.into_iter().flatten().flatten() {
                let (path, Ok(found)) = (inner.join(entry.file_name()), entry.metadata()) else { continue };
                // A pool keeps this name in its root for itself.
                let is_reserved = path.as_os_str().as_encoded_bytes() == crate::fs::SNAPSHOTS_NAME;
                if found.is_dir() && found.dev() == device && !is_reserved {
                    pending.push(path);
                } else if found.is_file() && found.len() <= room_bytes && !is_reserved && open(&entry.path()).is_ok() {
                    room_bytes -= found.len();
                    sample.files.push((path, found));
                } else if found.is_file() {
                    sample.left_out += 1;
                }
            }
        }
        let advice = "Name a folder with files that you can read, or set TMPDIR to a place with more room.";
        ensure!(sample.bytes() > 0, "found no data to copy in {}\n  {advice}", inert_path(folder));
        Ok(sample)
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|(_, found)| found.len()).sum()
    }

    pub fn copy_to(&self, root: &Path, interrupt: &Interrupt) -> anyhow::Result<()> {
        let mut meter = Meter::new("copy", self.bytes(), interrupt);
        for (path, found) in &self.files {
            let mut copy = || {
                let target = root.join(path);
                fs::create_dir_all(target.parent().unwrap_or(root))?;
                let mut target = File::create_new(target)?;
                // A source that has gone since it was listed counts as changed.
                let Ok(source) = open(&self.folder.join(path)) else { return Ok(()) };
                let mut source = source.take(found.len());
                loop {
                    match piece(&mut source)? {
                        piece if piece.is_empty() => return meter.advance(0),
                        piece => target.write_all(&piece).and_then(|()| meter.advance(piece.len()))?,
                    }
                }
            };
            copy().with_context(|| format!("cannot copy {}", inert_path(path)))?;
        }
        Ok(())
    }

    /// Fails on a copy that differs from its source, unless the source has changed. Returns how many have.
    pub fn compare_with(&self, root: &Path, interrupt: &Interrupt) -> anyhow::Result<usize> {
        let (mut meter, mut changed) = (Meter::new("compare", self.bytes(), interrupt), 0);
        for (path, then) in &self.files {
            let source = self.folder.join(path);
            let equal = are_equal(&source, &root.join(path), &mut meter);
            let version = |found: &Metadata| (found.ino(), found.len(), found.ctime(), found.ctime_nsec());
            if fs::symlink_metadata(&source).is_ok_and(|now| version(&now) == version(then)) {
                let equal = equal.with_context(|| format!("cannot compare {}", inert_path(path)))?;
                ensure!(equal, "the copy of {} differs from its source", inert_path(path));
            } else {
                changed += 1;
            }
        }
        Ok(changed)
    }
}

/// Does not hang on a FIFO that has taken a file's place.
fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW).open(path)
}

fn piece(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut piece = Vec::with_capacity(PIECE_BYTES as usize);
    source.take(PIECE_BYTES).read_to_end(&mut piece).map(|_| piece)
}

fn are_equal(source: &Path, copy: &Path, meter: &mut Meter) -> io::Result<bool> {
    let (mut source, mut copy) = (open(source)?, open(copy)?);
    loop {
        let (wanted, found) = (piece(&mut source)?, piece(&mut copy)?);
        meter.advance(wanted.len())?;
        if wanted != found || wanted.is_empty() {
            return Ok(wanted == found);
        }
    }
}

/// A progress bar that fails the work once the user interrupts it.
struct Meter {
    bar: Bar,
    progress: Progress,
}

impl Meter {
    fn new(task: &str, total_bytes: u64, interrupt: &Interrupt) -> Self {
        let progress = Progress { task: format!("   {task}"), total_bytes, ..Progress::default() };
        Self { bar: Bar::new(interrupt.clone()), progress }
    }

    fn advance(&mut self, bytes: usize) -> io::Result<()> {
        self.progress.done_bytes += bytes as u64;
        self.bar.show(&self.progress);
        if self.bar.has_given_up() { Err(io::Error::other("interrupted")) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_copy_is_an_error_and_a_changed_source_is_not() {
        let (source, copy, calm) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), Interrupt::default());
        fs::write(source.path().join("a"), "right").unwrap();
        fs::write(source.path().join("large"), [0; 100]).unwrap();
        let sample = Sample::take(source.path(), 50, &calm).unwrap();
        assert_eq!((sample.len(), sample.left_out), (1, 1));
        sample.copy_to(copy.path(), &calm).unwrap();
        assert_eq!(sample.compare_with(copy.path(), &calm).unwrap(), 0);

        fs::write(copy.path().join("a"), "wrong").unwrap();
        assert!(sample.compare_with(copy.path(), &calm).is_err());
        fs::write(source.path().join("a"), "edited").unwrap();
        assert_eq!(sample.compare_with(copy.path(), &calm).unwrap(), 1);
    }
}
