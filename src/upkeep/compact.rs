//! The mover, which writes a segment's live chunks anew, and compaction, which uses it to get dead bytes back.

use super::work::{Driver, Work, segments};
use super::{Job, Result, Upkeep, UpkeepError};
use crate::fs::{FsError, Listed, Reclaim};
use crate::store::{PAYLOAD_BYTES, Purpose};

/// A writer that is out of space has segments compacted down to this share of dead bytes, in percent.
const DESPERATE_PERCENT: u64 = 2;
const VICTIMS_PER_ROUND: usize = 16;

fn stripe_bytes(listed: &Listed) -> u64 {
    (listed.code.k() * PAYLOAD_BYTES) as u64
}

/// A segment's size with its padding, and how much of that is not live. Segments that are moved one after another
/// share their padding, so all of it comes back.
fn size_and_slack(listed: &Listed) -> (u64, u64) {
    let size = u64::from(listed.record.bytes).next_multiple_of(stripe_bytes(listed));
    (size, size.saturating_sub(listed.live_bytes))
}

/// The share of a segment that compacting it would free, in percent. Moving may add up to a stripe of padding.
fn waste_percent(listed: &Listed) -> u64 {
    let (bytes, padding) = (u64::from(listed.record.bytes), stripe_bytes(listed));
    match listed.live_bytes {
        _ if listed.busy => 0,
        0 => 100,
        live => bytes.saturating_sub(live).saturating_sub(padding) * 100 / bytes.max(1),
    }
}

impl Work<'_> {
    /// Moves a segment's chunks from offset `from` on, and commits. Returns whether all could be read.
    pub fn evacuate(&mut self, number: u32, from: u32) -> Result<bool> {
        // The reserve has room for one segment. Two movers could each use half of it, and neither finish.
        let upkeep = self.upkeep;
        let _reclaiming = (self.driver != Driver::Writer).then(|| upkeep.reclaiming.lock());
        let (mut next, mut is_complete, mut has_settled) = (Some(from), true, false);
        while let Some(from) = next {
            // New segments would lack shards that the old one has, or gets back with its disk.
            if self.driver != Driver::Writer && !self.pool.is_whole() {
                return Err(UpkeepError::Unfinished("data is not moved while a new stripe would lack a disk".into()));
            }
            let moved = match self.fs.move_step(number, from) {
                Err(FsError::NoSpace) if !std::mem::replace(&mut has_settled, true) => {
                    self.fs.seal_all()?;
                    self.fs.store().settle();
                    continue;
                }
                other => other?,
            };
            (next, is_complete) = (moved.next, is_complete && moved.unreadable_bytes == 0);
            self.report.read_bytes += moved.bytes;
            self.report.moved_bytes += moved.bytes;
            self.step(moved.bytes);
            self.check()?;
        }
        self.fs.edit(|rows| Ok(rows.emptied.insert(number)))?;
        self.fs.sync()?;
        Ok(is_complete)
    }

    /// Compacts the segments of which at least `percent` is waste, and empties the tails that a crash left behind.
    pub fn compact(&mut self, percent: u64) -> Result<()> {
        let has_tail = |listed: &Listed| !listed.busy && listed.record.bytes > listed.record.stored_bytes;
        let mut due = None;
        for listed in segments(self.fs, 0) {
            let listed = listed?;
            if waste_percent(&listed) >= percent || has_tail(&listed) {
                due = Some(listed.live_bytes.saturating_add(due.unwrap_or(0)));
            }
        }
        let Some(due) = due else { return Ok(()) };
        self.job.begin("compact", due);
        self.each_segment(0, |work, listed| {
            let number = listed.record.id.number;
            if listed.live_bytes == 0 && !listed.busy {
                work.fs.edit(|rows| Ok(rows.emptied.insert(number)))?;
            } else if work.pool.is_whole() && waste_percent(&listed) >= percent {
                work.evacuate(number, 0)?;
            } else if work.pool.is_whole() && has_tail(&listed) && work.evacuate(number, listed.record.stored_bytes)? {
                work.fs.update_segment(number, |record| record.bytes = record.stored_bytes)?;
            }
            Ok(())
        })?;
        Ok(self.fs.sync()?)
    }

    /// Compacts the most wasteful segments until a writer has room, or none is worth it. Returns whether there was room
    /// or some was freed, even if other writers have taken it since.
    fn make_room(&mut self) -> Result<bool> {
        let store = self.fs.store();
        // A segment's worth, so that the writer is not back at once.
        let has_room = || {
            store.settle();
            let rooms = store.rooms();
            rooms.free_bytes() >= rooms.shard_bytes * rooms.code.k() as u64 && rooms.can_place(Purpose::User)
        };
        self.fs.seal_all()?;
        self.fs.sweep_history(|| true)?;
        let (mut tried, mut freed, newest) = (vec![], 0, self.fs.counters().last_segment);
        while !has_room() {
            let mut victims = vec![];
            for listed in segments(self.fs, 0) {
                let listed = listed?;
                let ((size, slack), number) = (size_and_slack(&listed), listed.record.id.number);
                let percent = slack * 100 / size.max(1);
                if percent >= DESPERATE_PERCENT && !listed.busy && number <= newest && !tried.contains(&number) {
                    victims.push((percent, number, slack));
                    victims.sort_unstable_by(|a, b| b.cmp(a));
                    victims.truncate(VICTIMS_PER_ROUND);
                }
            }
            if victims.is_empty() {
                // Up to a stripe of that is padding again, in the segment that took the chunks.
                return Ok(freed > (self.pool.code().k() * PAYLOAD_BYTES) as u64);
            }
            for (_, number, slack) in victims {
                tried.push(number);
                if self.evacuate(number, 0)? && self.settled(number)?.is_none() {
                    freed += slack;
                }
                if has_room() {
                    break;
                }
            }
        }
        Ok(true)
    }
}

impl Reclaim for Upkeep {
    fn reclaim(&self) -> bool {
        let _reclaiming = self.reclaiming.lock();
        let freed = Work::new(self, Job::new(), Driver::Writer).make_room();
        let has_freed = freed.inspect_err(|error| log::debug!("compaction stopped: {error}")).unwrap_or(false);
        self.fs.store().settle();
        has_freed || self.fs.store().rooms().can_place(Purpose::User)
    }
}
