//! Reads the pool file without hanging on what is not a file, and replaces it without ever tearing it.

use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fsetxattr};

use super::error::{MAX_FILE_BYTES, PoolFileError};
use super::paths::folder_of;

/// A file as it was read. The bytes and the metadata come from the same descriptor.
pub(super) struct Stored {
    /// Absolute, with no symbolic link in it.
    pub path: PathBuf,
    pub bytes: Vec<u8>,
    pub metadata: Metadata,
    file: File,
}

impl Stored {
    pub fn read(path: &Path) -> Result<Self, PoolFileError> {
        let failed = |cause: io::Error| match cause.kind() {
            ErrorKind::NotFound => PoolFileError::Missing { path: path.to_owned() },
            _ => PoolFileError::Read { path: path.to_owned(), cause },
        };
        // Before opening, which can set a device going; and after, in case the path was swapped in between.
        check_kind(path, &fs::metadata(path).map_err(failed)?)?;
        let real = fs::canonicalize(path).map_err(failed)?;
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = OpenOptions::new().read(true).custom_flags(flags).open(&real).map_err(failed)?;
        let metadata = file.metadata().map_err(failed)?;
        check_kind(path, &metadata)?;

        let mut bytes = Vec::new();
        (&file).take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(failed)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(PoolFileError::TooLarge { path: path.to_owned() });
        }
        Ok(Self { path: real, bytes, metadata, file })
    }
}

fn check_kind(path: &Path, metadata: &Metadata) -> Result<(), PoolFileError> {
    let kind = match metadata.file_type() {
        kind if kind.is_file() => return Ok(()),
        kind if kind.is_dir() => "a directory",
        kind if kind.is_fifo() => "a FIFO",
        kind if kind.is_socket() => "a socket",
        _ => "a device",
    };
    Err(PoolFileError::NotAFile { path: path.to_owned(), kind })
}

/// Resolves every symbolic link on the way to a file that need not exist yet.
pub(super) fn real_path(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    loop {
        // A cycle of links is another error than "not found", so it ends the loop here.
        match fs::canonicalize(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => return other,
        }
        let folder = fs::canonicalize(folder_of(&path))?;
        let entry = folder.join(path.file_name().ok_or(ErrorKind::NotFound)?);
        match fs::read_link(&entry) {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(entry),
        }
    }
}

/// Puts `bytes` at the real `path`, so that a power cut leaves the old file or the new one.
pub(super) fn replace(path: &Path, bytes: &[u8], old: Option<&Stored>) -> io::Result<()> {
    let folder = File::open(folder_of(path))?;
    let temporary = path.with_file_name(format!(".lrcfs-{:016x}.tmp", fastrand::u64(..)));
    let mode = if old.is_some() { 0o600 } else { 0o644 };
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&temporary)?;
    let written = file
        .write_all(bytes)
        .and_then(|()| old.map_or(Ok(()), |old| copy_attributes(old, &file)))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&temporary, path));
    if written.is_err() {
        _ = fs::remove_file(&temporary);
    }
    written?;
    folder.sync_all()
}

fn copy_attributes(old: &Stored, new: &File) -> io::Result<()> {
    let created = new.metadata()?;
    let mut mode = old.metadata.mode() & 0o7777;
    // Taking another user's file over would make its alert command trusted, so this failure is final.
    if created.uid() != old.metadata.uid() {
        fchown(new, Some(old.metadata.uid()), None)?;
    }
    // An owner outside the file's group cannot keep that group. The new one gets no more than everyone else has.
    if created.gid() != old.metadata.gid() && fchown(new, None, Some(old.metadata.gid())).is_err() {
        mode = (mode & !0o070) | ((mode & 0o007) << 3);
    }
    copy_xattrs(&old.file, new);
    // Some file systems give every file one mode, and refuse to set it.
    if new.metadata()?.mode() & 0o7777 != mode {
        new.set_permissions(Permissions::from_mode(mode))?;
    }
    Ok(())
}

/// Carries over ACLs and security labels, as far as the file system and our rights allow.
fn copy_xattrs(old: &File, new: &File) {
    let (mut names, mut value) = (vec![0u8; 64 << 10], vec![0u8; 64 << 10]);
    let names_len = flistxattr(old, &mut names[..]).unwrap_or(0);
    for name in names[..names_len].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        if let Ok(len) = fgetxattr(old, name, &mut value[..]) {
            _ = fsetxattr(new, name, &value[..len], XattrFlags::empty());
        }
    }
}
