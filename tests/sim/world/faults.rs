//! What goes wrong with disks.

use std::sync::Arc;

use anyhow::{Result, ensure};
use lrcfs::fs::{ROOT, SetAttr};
use lrcfs::pool::Access;
use lrcfs::pool::names::{LABEL_FILES, TOP_FILES};
use lrcfs::upkeep::{Health, Job};

use super::{Command, World};
use crate::machine::{Drive, Fate, Fault, Rot, Strike};
use crate::model::{Change, Tree};

impl World {
    /// Whether the pool has to survive harm to this drive, on top of what it has suffered.
    pub fn may_hurt(&self, drive: usize) -> bool {
        self.harm.hurt.contains(&drive) || self.harm.losses_left() > 0
    }

    pub fn is_hurt(&self, drive: usize) -> bool {
        self.harm.hurt.contains(&drive)
    }

    pub fn is_beyond_tolerance(&self) -> bool {
        self.harm.is_beyond_tolerance()
    }

    pub fn hurt_count(&self) -> usize {
        self.harm.hurt.len()
    }

    /// The fault comes in the middle of whatever is running, after so many more steps.
    pub fn strike(&mut self, drive: usize, fault: Fault, steps: usize) {
        self.log.push(format!("drive {drive} is {fault:?} after {steps} steps"));
        self.harm.hurt.insert(drive);
        self.harm.ruined.extend((fault == Fault::Emptied).then_some(drive));
        self.harm.is_crowded |= fault == Fault::Full;
        let mut machine = self.machine.lock();
        match steps {
            0 => machine.drive(drive).suffer(fault),
            _ => machine.strikes.push(Strike { steps, drive, fault }),
        }
    }

    /// The drives come back as they are.
    pub fn end_faults(&mut self) {
        self.log.push("the faults end".into());
        let mut machine = self.machine.lock();
        machine.strikes.clear();
        (0..machine.drives.len()).for_each(|drive| machine.drive(drive).fault = None);
    }

    /// A label that gives EIO might be another pool's, so the owner has to empty that directory before `replace`.
    pub fn has_unreadable_label(&self, drive: usize) -> bool {
        let drive = &self.machine.lock().drives[drive];
        LABEL_FILES.iter().any(|name| drive.file(name).is_ok_and(|file| file.has_bad_sector()))
    }

    fn damage(&mut self, drive: usize, what: String, damage: impl FnOnce(&mut Drive, &mut fastrand::Rng)) {
        self.log.push(format!("on drive {drive}, {what}"));
        self.harm.hurt.insert(drive);
        self.harm.is_hidden = true;
        self.harm
            .ruined
            .extend(LABEL_FILES.iter().any(|label| self.log.last().unwrap().contains(label)).then_some(drive));
        damage(self.machine.lock().drive(drive), &mut self.rng);
    }

    pub fn rot(&mut self, drive: usize, name: &str, rot: Rot) {
        self.damage(drive, format!("{name} rots: {rot:?}"), |drive, rng| {
            let file = drive.file_mut(name).unwrap();
            *file = file.rotted(rot, rng);
        });
    }

    pub fn files_on(&self, drive: usize) -> Vec<String> {
        self.machine.lock().drives[drive].file_names().into_iter().map(Into::into).collect()
    }

    /// One file rots, is deleted, gets the bytes of another drive's, or is restored from a backup.
    pub fn damage_a_file(&mut self, drive: usize) {
        use Rot::*;
        let (names, prefers_top) = (self.files_on(drive), self.rng.bool());
        let names: Vec<_> = names.iter().filter(|name| !prefers_top || TOP_FILES.contains(&name.as_str())).collect();
        let Some(name) = self.rng.choice(names) else { return };
        let drives = self.machine.lock().drives.clone();
        let other = &drives[self.rng.usize(..drives.len())];
        let stem = |name: &str| name.split('.').next().map(str::to_owned);
        let twin = other.file_names().into_iter().find(|other| other.contains('/') && stem(other) == stem(name));
        let twin = twin.and_then(|twin| other.file(twin).ok());
        let old = self.backups.get(&drive).and_then(|backup| backup.file(name).ok());
        let (kind, stand_in) = (self.rng.usize(..9), if self.rng.bool() { old.or(twin) } else { twin.or(old) });
        match (kind, stand_in.map(|file| file.after_cut(Fate::Kept, &mut self.rng))) {
            (0..3, Some(file)) => self.damage(drive, format!("{name} is overwritten"), |drive, _| {
                *drive.file_mut(name).unwrap() = file;
            }),
            (3, _) => self.damage(drive, format!("{name} is deleted"), |drive, _| drive.delete(name)),
            _ => self.rot(drive, name, [FlippedBit, ZeroedSector, ZeroedFrom(0), Truncated, BadSector][kind % 5]),
        }
    }

    pub fn back_up(&mut self, drive: usize) {
        self.log.push(format!("drive {drive} is backed up"));
        let backup = self.machine.lock().drives[drive].after_cut(Fate::Kept, &mut self.rng);
        self.backups.insert(drive, backup);
    }

    pub fn backed_up(&self) -> Vec<usize> {
        self.backups.keys().copied().collect()
    }

    pub fn roll_back(&mut self, drive: usize) {
        self.log.push(format!("drive {drive} is restored from its backup"));
        self.harm.hurt.insert(drive);
        let mut machine = self.machine.lock();
        let mut backup = self.backups[&drive].clone();
        (backup.attachment, backup.fault) = (machine.drives[drive].attachment + 1, None);
        machine.drives[drive] = Arc::new(backup);
    }

    /// Two drives of a sound pool change places while it is not mounted.
    pub fn swap_paths(&mut self, a: usize, b: usize) -> Result<()> {
        self.unmount()?;
        self.log.push(format!("drives {a} and {b} change places"));
        self.machine.lock().drives.swap(a, b);
        self.backups.clear();
        self.mount()
    }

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
        self.end_faults();
        for &drive in &members[kept..] {
            self.run(Command::Online(drive))?;
        }
        self.fs().sync()?;
        self.sync()?;
        self.compare()?;
        self.mend()
    }

    /// With too many disks gone, nothing is written and nothing is made up, by this mount or by a new one.
    fn check_standstill(&mut self, is_any_left: bool) -> Result<()> {
        let (upkeep, set) = (self.upkeep(), SetAttr { uid: Some(1), ..SetAttr::default() });
        ensure!(Change::SetAttr { ino: ROOT, set }.ask(upkeep.fs()).is_err(), "a change was accepted");
        ensure!(!upkeep.fs().has_uncommitted() || upkeep.fs().sync().is_err(), "a sync was acknowledged");
        let _ = (upkeep.tidy(), upkeep.repair(&Job::new()), upkeep.scrub(None, &Job::new()));
        let status = upkeep.status();
        ensure!(status.state == Health::Failed && status.losses_survivable == 0, "status hides it: {status:?}");
        ensure!(self.open(Access::ReadWrite).is_err(), "it can be mounted for writing");
        // A former disk that is found all alone cannot know that the pool went on without it.
        if is_any_left && let Ok(tree) = self.open(Access::ReadOnly).and_then(|fs| Tree::read(&fs)) {
            self.model.admit(&tree)?;
        }
        self.require_no_writes()?;
        let files = self.model.now.live.clone().into_iter().filter(|(_, node)| node.is(libc::S_IFREG));
        files.into_iter().try_for_each(|(ino, node)| self.read(ino, 0, node.bytes.len()))
    }
}
