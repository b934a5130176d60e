//! Renaming.

use super::error::require;
use super::state::State;
use super::{Fs, FsError, Ino, ROOT, Rename, Result, Time};
use crate::catalog::Name;

impl State {
    /// Whether directory `dir` is `ancestor`, or lies below it.
    fn is_within(&self, mut dir: Ino, ancestor: Ino) -> Result<bool> {
        // Bounded, so that a loop in a damaged catalog cannot hang us.
        for _ in 0..=self.rows.counters.inodes {
            if dir == ancestor || dir == ROOT {
                return Ok(dir == ancestor);
            }
            dir = self.inode(dir)?.parent;
        }
        Err(FsError::Posix(libc::ELOOP))
    }

    /// Notes that `ino` is now named in `to` instead of `from`, and returns whether it is a directory.
    fn rehome(&mut self, ino: Ino, from: Ino, to: Ino, now: Time) -> Result<bool> {
        let mut inode = self.inode(ino)?;
        if inode.is_dir() && from != to {
            require(!self.is_within(to, ino)?, libc::EINVAL)?;
            inode.parent = to;
        }
        inode.ctime = now;
        self.save(ino, &inode)?;
        Ok(inode.is_dir())
    }

    fn rename(&mut self, (from, name): (Ino, &[u8]), (to, new_name): (Ino, &[u8]), how: Rename) -> Result<Option<Ino>> {
        let (_, mut new_parent, now) = (self.dir(from)?, self.dir(to)?, Time::now());
        let source = self.entry(from, name)?.ok_or(FsError::Posix(libc::ENOENT))?;
        let target = self.entry(to, new_name)?;
        require(target.is_none() || how != Rename::NoReplace, libc::EEXIST)?;
        require(target.is_some() || how != Rename::Exchange, libc::ENOENT)?;
        if target.is_some_and(|target| target.ino == source.ino) {
            return Ok(None);
        }
        let moved = i32::from(self.rehome(source.ino, from, to, now)?);
        let (mut subdirs_from, mut subdirs_to, mut orphan) = (-moved, moved, None);
        match target {
            Some(target) if how == Rename::Exchange => {
                let returned = i32::from(self.rehome(target.ino, to, from, now)?);
                (subdirs_from, subdirs_to) = (returned - moved, moved - returned);
                self.rows.put_name(from, name, Name { ino: target.ino, ..source })?;
            }
            Some(target) => {
                orphan = self.drop_link(target.ino, moved == 1, now)?;
                subdirs_to = 0;
                self.rows.remove_name(from, name, source)?;
            }
            None => self.rows.remove_name(from, name, source)?,
        }
        match target {
            // A name that stays keeps its offset, so that a listing in progress sees it exactly once.
            Some(target) => self.rows.put_name(to, new_name, Name { ino: source.ino, ..target })?,
            None => self.add_name(to, &mut new_parent, new_name, source.ino)?,
        }
        self.touch_dir(to, &mut new_parent, subdirs_to, now)?;
        self.touch_dir(from, &mut self.dir(from)?, subdirs_from, now)?;
        Ok(orphan)
    }
}

impl Fs {
    /// Returns the inode that was replaced, if it lost its last name: see [`Fs::unlink`].
    pub fn rename(&self, dir: Ino, name: &[u8], new_dir: Ino, new_name: &[u8], how: Rename) -> Result<Option<Ino>> {
        self.change(|state| state.rename((dir, name), (new_dir, new_name), how))
    }
}
