//! What users do: changing files, reading them, and syncing.

use anyhow::{Context, Result, ensure};
use lrcfs::fs::{FsError, Ino, ROOT, Seek, Wait};
use lrcfs::store::Layout;

use super::{Acknowledged, World};
use crate::model::{Change, Data};

impl World {
    /// None if it failed, and rightly.
    pub fn change(&mut self, change: Change) -> Result<Option<u64>> {
        let mut answer = None;
        self.act(format!("{change:?}"), |world| {
            let (may_lack_space, may_fail) = (world.may_lack_space(), world.harm.is_beyond_tolerance());
            let is_excused = |error: &FsError| match error.errno() {
                libc::ENOSPC => may_lack_space || may_fail,
                errno => errno == libc::EIO && may_fail,
            };
            answer = world.model.change(&world.fs(), &change, is_excused)?;
            Ok(Acknowledged::No)
        })?;
        Ok(answer)
    }

    pub fn sync(&mut self) -> Result<()> {
        self.act("sync".into(), |world| match world.fs().sync() {
            Err(_) if world.harm.is_beyond_tolerance() => Ok(Acknowledged::No),
            result => Ok(result.map(|()| Acknowledged::Yes)?),
        })
    }

    pub fn checkpoint(&mut self) -> Result<()> {
        self.act("checkpoint".into(), |world| Ok(world.fs().checkpoint().map(|()| Acknowledged::Yes)?))
    }

    pub fn compare(&mut self) -> Result<()> {
        self.act("compare".into(), |world| world.model.compare(&world.fs()).map(|()| Acknowledged::No))
    }

    /// Reads part of a file, and looks for holes there. Beyond the code's tolerance that may fail, but never lie.
    pub fn read(&mut self, ino: Ino, offset: usize, len: usize) -> Result<()> {
        self.act(format!("read {len} bytes at {offset} of {ino}"), |world| {
            let (fs, bytes, mut out) = (world.fs(), &world.model.now.live[&ino].bytes, vec![0xa5; len]);
            let rest = bytes.get(offset..).unwrap_or_default();
            let read = fs.read(ino, offset as u64, &mut out, Wait::No);
            match read.or_else(|_| fs.read(ino, offset as u64, &mut out, Wait::Yes)) {
                Err(_) if world.harm.is_beyond_tolerance() => return Ok(Acknowledged::No),
                read => ensure!(out[..read?] == rest[..len.min(rest.len())], "other bytes than were written"),
            }
            if let Ok(hole) = fs.seek(ino, offset as u64, Seek::Hole) {
                match fs.seek(ino, hole, Seek::Data) {
                    Err(_) if world.harm.is_beyond_tolerance() => {}
                    data => {
                        let hole = &bytes[hole as usize..data.map_or(bytes.len(), |data| data as usize)];
                        ensure!(hole.iter().all(|byte| *byte == 0), "a hole that has data");
                    }
                }
            }
            Ok(Acknowledged::No)
        })
    }

    /// So many bands of the pool's first code, in bytes.
    pub fn bands(&self, bands: f64) -> usize {
        (Layout::band_bytes(self.setup.code.k()) as f64 * bands) as usize
    }

    /// Returns the bytes written.
    pub fn write(&mut self, ino: Ino, offset: usize, len: usize) -> Result<usize> {
        let data = Data { seed: self.rng.u64(..), len };
        Ok(self.change(Change::Write { ino, offset, data, wait: Wait::Yes })?.unwrap_or(0) as usize)
    }

    /// Makes a file in the root.
    pub fn put(&mut self, name: &str, len: usize) -> Result<Ino> {
        let created = self.change(Change::Create { at: (ROOT, name.into()), mode: libc::S_IFREG | 0o644 })?;
        let ino = created.context("the file was not made")?;
        self.write(ino, 0, len)?;
        Ok(ino)
    }

    pub fn delete(&mut self, name: &str) -> Result<()> {
        let orphan = self.change(Change::Remove { at: (ROOT, name.into()), as_dir: false })?;
        self.change(Change::Forget { ino: orphan.context("the file was not deleted")? }).map(drop)
    }
}
