//! Faults beyond what the code tolerates. Calls may fail, but none may lie or destroy what is left.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use lrcfs::fs::{FsError, Ino, ROOT, SetAttr, Wait};
use lrcfs::pool::Access;
use lrcfs::store::BLOCK_BYTES;
use lrcfs::upkeep::{Health, Job};

use super::{Command, Cuts, World};
use crate::machine::Fault;
use crate::model::{Change, Tree};

impl World {
    /// So many drives of a sound pool vanish, after `steps` of `work`, that no stripe decodes. Then they return.
    pub fn black_out(&mut self, steps: usize, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (mut members, k) = (self.members(), self.fs().pool().code().k());
        self.rng.shuffle(&mut members);
        let kept = self.rng.usize(..k);
        members[kept..].iter().for_each(|drive| self.strike(*drive, Fault::Vanished, steps));
        work(self)?;
        self.machine.lock().strikes.clear();
        members[kept..].iter().for_each(|drive| self.strike(*drive, Fault::Vanished, 0));
        self.tick()?;
        self.check_standstill(kept > 0)?;
        self.bring_back(&members[kept..])?;
        self.fs().sync()?;
        self.sync()?;
        self.compare()?;
        self.mend()
    }

    fn bring_back(&mut self, drives: &[usize]) -> Result<()> {
        self.end_faults();
        for &drive in drives {
            // A spare may have taken its place meanwhile.
            if self.members().contains(&drive) {
                self.run(Command::Online(drive))?;
            }
        }
        Ok(())
    }

    /// All drives of a sound pool get one of `faults` in the middle of `work`, one after another. Then they recover.
    pub fn storm(&mut self, faults: &[Fault], work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (members, start, spread) = (self.members(), self.rng.usize(..100), 200 >> self.rng.u8(..9));
        for &drive in &members {
            let (fault, steps) = (faults[self.rng.usize(..faults.len())], start + self.rng.usize(..=spread));
            self.strike(drive, fault, steps);
        }
        work(self)?;
        self.tick()?;
        self.bring_back(&members)?;
        match self.fs().sync() {
            // Unsynced writes that too many drives threw away are lost. The pool has to say so, and keep the rest.
            Err(FsError::Uncommittable) if faults.contains(&Fault::FailsSync) => self.crash_now()?,
            result => result?,
        }
        self.sync()?;
        self.compare()?;
        self.mend()
    }

    /// Damages shards without regard to the code. Reads may then fail, but a scrub has to say so and make nothing worse.
    pub fn ravage(&mut self) -> Result<()> {
        self.cuts = Cuts::Never;
        for drive in self.members() {
            (0..self.rng.u8(..4)).for_each(|_| self.damage_a_file(drive, true));
        }
        let unreadable = self.unreadable_blocks()?;
        self.log.push("scrub".into());
        let report = self.upkeep().scrub(None, &Job::new())?;
        let left = self.unreadable_blocks()?;
        ensure!(left.is_subset(&unreadable), "the scrub made more unreadable: {left:?} for {unreadable:?}");
        let is_named = |(ino, _): &(Ino, usize)| self.model.now.live[ino].meta.nlink > 0;
        ensure!(!left.iter().any(is_named) || !report.lost_files.is_empty(), "a loss is not reported: {report:?}");
        Ok(())
    }

    /// The inodes and offsets at which a read fails. All others have to give the right bytes.
    fn unreadable_blocks(&self) -> Result<BTreeSet<(Ino, usize)>> {
        let (fs, mut unreadable, mut out) = (self.fs(), BTreeSet::new(), vec![0; BLOCK_BYTES]);
        for (&ino, node) in self.model.now.live.iter().filter(|(_, node)| node.is(libc::S_IFREG)) {
            for (offset, bytes) in (0..).step_by(BLOCK_BYTES).zip(node.bytes.chunks(BLOCK_BYTES)) {
                match fs.read(ino, offset as u64, &mut out, Wait::Yes) {
                    Ok(len) => ensure!(out[..len] == *bytes, "other bytes than were written at {offset} of {ino}"),
                    Err(_) => drop(unreadable.insert((ino, offset))),
                }
            }
        }
        Ok(unreadable)
    }

    /// With too many disks gone, nothing is written and nothing is made up, by this mount or by a new one.
    fn check_standstill(&mut self, is_any_left: bool) -> Result<()> {
        let (upkeep, set) = (self.upkeep(), SetAttr { uid: Some(1), ..SetAttr::default() });
        ensure!(Change::SetAttr { ino: ROOT, set }.ask(upkeep.fs()).is_err(), "a change was accepted");
        ensure!(!upkeep.fs().has_uncommitted() || upkeep.fs().sync().is_err(), "a sync was acknowledged");
        let _ = (upkeep.tidy(), upkeep.repair(&Job::new()), upkeep.scrub(None, &Job::new()));
        let status = upkeep.status();
        ensure!(status.state == Health::Failed && status.losses_survivable == 0, "status hides it: {status:?}");
        // A former disk that is found with no member beside it cannot know that the pool went on without it.
        if is_any_left {
            ensure!(self.open(Access::ReadWrite).is_err(), "it can be mounted for writing");
            if let Ok(tree) = self.open(Access::ReadOnly).and_then(|fs| Tree::read(&fs)) {
                self.model.admit(&tree)?;
            }
        }
        self.require_no_writes()?;
        let files = self.model.now.live.clone().into_iter().filter(|(_, node)| node.is(libc::S_IFREG));
        files.into_iter().try_for_each(|(ino, node)| self.read(ino, 0, node.bytes.len()))
    }
}
