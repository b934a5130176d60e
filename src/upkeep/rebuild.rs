//! Restoring redundancy: every shard whole, and on a disk that is staying.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::survey::Judge;
use super::work::{Driver, Work, presence, segments};
use super::{Job, Report, Result, Upkeep, UpkeepError};
use crate::code::Positions;
use crate::fs::{FsError, Listed};
use crate::pool::{DiskId, MemberView, Role};
use crate::store::{Healing, Purpose, Rooms};
use crate::text::format_size;

/// Positions, and the disks on which to make them whole.
pub(super) type Targets = Vec<(usize, DiskId)>;

/// Decides where shards belong, from one look at the disks.
pub(super) struct Planner {
    members: Vec<MemberView>,
    rooms: Rooms,
    /// A disk that has been lost for this long is rebuilt onto others.
    grace: Duration,
}

impl Planner {
    pub fn new(work: &Work) -> Self {
        Self { members: work.pool.members(), rooms: work.fs.store().rooms(), grace: work.grace }
    }

    pub fn is_given_up(&self, view: &MemberView) -> bool {
        view.link.is_err() && !view.member.offline && view.lost_for.is_some_and(|lost_for| lost_for >= self.grace)
    }

    /// Where a segment's shards are to go, and whether one that has to leave its disk has nowhere to go.
    /// `suspect` are positions to check where they are, beside those that are owed.
    pub fn targets(&self, listed: &Listed, suspect: Positions) -> (Targets, bool) {
        let (record, bytes) = (&listed.record, listed.record.layout(&listed.code).shard_bytes());
        let fits = |disk: DiskId| {
            self.rooms.get(disk).is_some_and(|room| room.live && self.rooms.room(room, Purpose::Upkeep) >= bytes)
        };
        // A successor is kept for the shard of the disk that it replaces.
        let is_promised = |disk| {
            let awaits = |view: &MemberView| view.member.role == Role::Leaving { successor: Some(disk) };
            self.members.iter().any(|view| awaits(view) && record.disks.contains(&view.member.id))
        };
        let (mut targets, mut stranded): (Targets, bool) = (vec![], false);
        for (position, &disk) in record.disks.iter().enumerate() {
            let view = self.members.iter().find(|view| view.member.id == disk);
            let is_free = |disk: &DiskId| {
                fits(*disk) && !record.disks.contains(disk) && targets.iter().all(|(_, taken)| taken != disk)
            };
            let elsewhere = || {
                // Filling the room that compaction needs would leave a full pool no way to free any.
                let others = self
                    .rooms
                    .rooms
                    .iter()
                    .filter(|room| room.takes_data() && self.rooms.room(room, Purpose::User) >= bytes);
                let others = others.filter(|room| is_free(&room.disk) && !is_promised(room.disk));
                let group = view.map(|view| view.member.group);
                let best = others.min_by_key(|room| {
                    (Some(room.group) != group, Reverse(room.usable_bytes.saturating_sub(room.held_bytes)))
                });
                best.map(|room| room.disk)
            };
            let (is_live, is_owed) = (view.is_some_and(|view| view.link.is_ok()), record.owed().contains(position));
            let here = (is_live && (suspect.contains(position) || (is_owed && fits(disk)))).then_some(disk);
            let target = match view.map_or(Role::Leaving { successor: None }, |view| view.member.role) {
                Role::Leaving { successor } => {
                    let away = successor.filter(is_free).or_else(elsewhere);
                    stranded |= away.is_none();
                    away.or(here)
                }
                _ if (is_live && is_owed) || view.is_some_and(|view| self.is_given_up(view)) => here.or_else(elsewhere),
                _ => here,
            };
            targets.extend(target.map(|target| (position, target)));
        }
        (targets, stranded)
    }
}

impl Upkeep {
    /// Writes again all that is owed or damaged, and finishes what other commands left unfinished.
    pub fn repair(&self, job: &Arc<Job>) -> Result<Report> {
        self.command(job, |work| {
            if !work.can_write() {
                work.reconcile()?;
                return work.find_losses();
            }
            work.grace = Duration::ZERO;
            work.fs.seal_all()?;
            work.restore_copies()?;
            work.reconcile()?;
            work.restore()?;
            work.fs.reclaim_orphans(|| work.go_on())?;
            work.fs.sweep_history(|| work.go_on())?;
            work.finish_reshaping()
        })
    }
}

impl Work<'_> {
    /// All that redundancy needs, the most urgent first.
    pub fn restore(&mut self) -> Result<()> {
        self.keep_up()?;
        if self.fs.mirror().is_damaged() {
            self.check_copies()?;
        }
        self.promote_spares()?;
        let before = self.report.rebuilt_bytes;
        while !self.rebuild()? {
            self.keep_up()?;
        }
        self.fs.sync()?;
        self.dismiss_drained()?;
        self.collect_old_copies()?;
        if self.report.rebuilt_bytes > before {
            self.pool.announce(
                "rebuild-done",
                None,
                format!("rebuilt {}", format_size(self.report.rebuilt_bytes - before)),
            );
        }
        Ok(())
    }

    /// Rebuilds the most endangered segments first. False if a disk came or went, which changes which those are.
    fn rebuild(&mut self) -> Result<bool> {
        self.record_damage()?;
        let (disks, mut judge, planner) = (presence(self.pool), Judge::new(self.upkeep), Planner::new(self));
        let (mut bytes_by_margin, mut has_unreadable) = (std::collections::BTreeMap::new(), false);
        for listed in segments(self.fs, 0) {
            let listed = listed?;
            let (targets, stranded) = planner.targets(&listed, judge.damaged(&listed));
            has_unreadable |= judge.is_unreadable(&listed);
            if !listed.busy && (stranded || !targets.is_empty()) {
                *bytes_by_margin.entry(judge.margin(&listed)).or_default() +=
                    listed.record.layout(&listed.code).shard_bytes() * targets.len() as u64;
            }
        }
        if !bytes_by_margin.is_empty() {
            self.job.begin("rebuild", bytes_by_margin.values().sum::<u64>());
        }
        for margin in bytes_by_margin.into_keys() {
            for listed in segments(self.fs, 0) {
                let listed = listed?;
                if presence(self.pool) != disks {
                    return Ok(false);
                }
                self.check()?;
                let suspect = judge.damaged(&listed);
                if judge.margin(&listed) == margin && planner.targets(&listed, suspect) != (vec![], false) {
                    self.mend_segment(listed.record.id.number, suspect, false)?;
                }
            }
        }
        if has_unreadable && self.driver == Driver::Command {
            self.find_losses()?;
        }
        Ok(presence(self.pool) == disks)
    }

    /// Finds the bytes that do not decode in the segments that lack too many shards.
    pub fn find_losses(&mut self) -> Result<()> {
        let mut judge = Judge::new(self.upkeep);
        self.each_segment(0, |work, listed| {
            let is_due = judge.is_unreadable(&listed) && !work.lost.contains_key(&listed.record.id.number);
            if is_due { work.heal(&listed, &[], true).map(drop) } else { Ok(()) }
        })
    }

    /// Puts one segment's shards in order. With `check_parity`, also reads all its data.
    pub fn mend_segment(&mut self, number: u32, suspect: Positions, check_parity: bool) -> Result<()> {
        let Some(listed) = self.settled(number)? else { return Ok(()) };
        let (targets, stranded) = Planner::new(self).targets(&listed, suspect);
        let is_decodable = self.heal(&listed, &targets, check_parity)?;
        // What cannot be put right shard by shard is written anew, as far as it can be read.
        if (stranded || !is_decodable) && self.can_write() && self.pool.is_whole() {
            match self.evacuate(number, 0) {
                // The other segments must not wait for this one.
                Err(UpkeepError::Fs(FsError::NoSpace) | UpkeepError::Unfinished(_)) => {
                    self.note("some data could not be moved, for lack of space or of a disk".into())
                }
                other => drop(other?),
            }
        }
        Ok(())
    }

    /// Makes the targets whole and records that. Returns whether all that it looked for decoded.
    pub fn heal(&mut self, listed: &Listed, targets: &[(usize, DiskId)], check_parity: bool) -> Result<bool> {
        let (record, store) = (&listed.record, self.fs.store());
        if targets.is_empty() && !check_parity {
            return Ok(true);
        }
        let Ok(segment) = self.fs.segment(record.id.number) else { return Ok(true) };
        let targets = if self.can_write() { targets } else { &[] };
        let weight = if check_parity { record.disks.len() } else { targets.len() } as u64;
        let progress = |bytes| self.step(bytes * weight) && (targets.is_empty() || self.can_write());
        let healed = store.heal(&segment, &Healing { targets, check_parity, progress: &progress });
        self.report.read_bytes += healed.read_bytes;
        self.report.rebuilt_bytes += healed.rebuilt_bytes;
        self.report.moved_bytes += healed.moved_bytes;
        if !healed.lost.is_empty() {
            self.lost.insert(record.id.number, healed.lost);
        } else if check_parity && !healed.interrupted {
            self.lost.remove(&record.id.number);
        }
        if !self.can_write() {
            return self.check().map(|()| !healed.incomplete);
        }

        let mut updated = record.clone();
        for &(position, disk) in targets {
            let bit = Positions::single(position);
            if healed.whole.contains(position) {
                updated.disks[position] = disk;
                updated.set_owed(updated.owed() - bit);
            } else if disk == record.disks[position] && !healed.interrupted {
                updated.set_owed(updated.owed() | bit);
            }
        }
        let is_recorded =
            updated == *record || self.fs.update_segment(record.id.number, |record| record.clone_from(&updated))?;
        store.clear_damage(record.id, healed.whole | updated.owed());
        // Each target that moved, stopped moving halfway, or outlived its segment leaves a shard that nothing needs.
        // A successor keeps its half: in a directory that is replaced in place, that file is also the old shard.
        let (roster, mut strays) = (self.pool.roster(), vec![]);
        let is_successor = |disk| roster.members.iter().any(|old| old.role == Role::Leaving { successor: Some(disk) });
        let may_be_stray = |&&(position, disk): &&(usize, DiskId)| {
            updated != *record || segment.is_retired() || (disk != record.disks[position] && !is_successor(disk))
        };
        for &(position, disk) in targets.iter().filter(may_be_stray) {
            for disk in [disk, record.disks[position]] {
                strays.extend((!self.fs.needs_shard(record.id, position, disk)?).then_some((disk, position)));
            }
        }
        if !strays.is_empty() {
            self.fs.sync()?;
            strays.into_iter().for_each(|(disk, position)| store.delete_shard(disk, record.id, position));
        }
        self.check().map(|()| !healed.incomplete || !is_recorded)
    }

    /// Mends the shards in which reads have met bad blocks.
    pub fn mend_damage(&mut self) -> Result<()> {
        if self.fs.mirror().is_damaged() {
            self.check_copies()?;
        }
        self.record_damage()?;
        self.fs.store().damage().into_iter().try_for_each(|(id, positions)| {
            let Some(listed) = self.settled(id.number)? else { return Ok(()) };
            let targets: Targets =
                positions.iter().filter_map(|position| Some((position, *listed.record.disks.get(position)?))).collect();
            self.heal(&listed, &targets, false).map(drop)
        })
    }

    /// Marks damaged shards as owed. A power cut while one is rewritten could leave it looking whole.
    pub fn record_damage(&self) -> Result<()> {
        for (id, positions) in self.fs.store().damage() {
            // A few bad blocks in many shards do not make a segment unreadable, as that many owed shards would.
            if self
                .settled(id.number)?
                .is_some_and(|listed| listed.code.is_correctable(listed.record.owed() | positions))
            {
                self.fs.update_segment(id.number, |record| record.set_owed(record.owed() | positions))?;
            }
        }
        Ok(self.fs.sync()?)
    }
}
