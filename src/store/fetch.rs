//! Getting some positions of some stripes: from their own disks, or else from the cheapest set of others.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::block::{Block, Blocks, runs};
use super::layout::BLOCK_BYTES;
use super::{Layout, Segment, Store};
use crate::code::Positions;
use crate::disk::{Buffer, Caching, Io, Lane, Link, Ticket};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Manner {
    Small,
    /// Small, and of no use to any other read.
    Lone,
    Large,
    /// Large, and one of a series.
    Ahead,
    /// For upkeep: looks at shards that are owed too, and saves what it can around a bad sector.
    Thorough,
}

impl Manner {
    pub fn caching(self) -> Caching {
        if self == Self::Small { Caching::Cached } else { Caching::Direct }
    }
}

enum Shard {
    Unasked(Arc<Link>),
    Asked(Ticket<Blocks>),
    /// Asked, and slow enough that we try without it.
    Late(Ticket<Blocks>),
    Read(Blocks),
    Unreachable,
}

pub(super) struct Fetch {
    segment: Arc<Segment>,
    stripes: Range<u64>,
    wanted: Positions,
    manner: Manner,
    shards: Vec<Shard>,
    owed: Positions,
    /// Asked only when nothing else decodes.
    shunned: Positions,
}

/// The outcome of a fetch: by position, the blocks that were read or rebuilt.
pub(super) struct Stripes {
    pub first: u64,
    pub shards: Vec<Option<Blocks>>,
    pub read_bytes: u64,
}

impl Stripes {
    /// A range of the segment, block by block: none for one that is missing.
    pub fn slices(&self, layout: Layout, range: Range<u64>) -> impl Iterator<Item = Option<&[u8]>> {
        layout.spans(range).map(|span| {
            let index = span.stripe.checked_sub(self.first)? as usize;
            Some(&self.shards[span.position].as_ref()?.get(index..index + 1)?[span.within])
        })
    }

    /// Copies a range of the segment, unless a block of it is missing.
    pub fn copy_out(&self, layout: Layout, offset: u64, out: &mut [u8]) -> Option<()> {
        let mut done = 0;
        for bytes in self.slices(layout, offset..offset + out.len() as u64) {
            let bytes = bytes?;
            out[done..done + bytes.len()].copy_from_slice(bytes);
            done += bytes.len();
        }
        (done == out.len()).then_some(())
    }
}

impl Fetch {
    /// Sends the first reads. Positions in `absent` are known to have nothing here.
    pub fn start(
        store: &Store,
        segment: &Arc<Segment>,
        stripes: Range<u64>,
        wanted: Positions,
        absent: Positions,
        manner: Manner,
    ) -> Self {
        let owed = segment.owed();
        let mut shunned = owed;
        let shard = |(position, disk): (usize, &crate::pool::DiskId)| match store.pool.link(*disk) {
            Some(link) if !absent.contains(position) => {
                if link.is_slow() {
                    shunned.insert(position);
                }
                Shard::Unasked(link)
            }
            _ => Shard::Unreachable,
        };
        let shards = segment.disks.iter().enumerate().map(shard).collect();
        if manner == Manner::Thorough {
            shunned = shunned - wanted;
        }
        let mut fetch = Self { segment: segment.clone(), stripes, wanted, manner, shards, owed, shunned };
        fetch.ask(fetch.sources_beyond(Positions::default()).unwrap_or(wanted));
        fetch
    }

    fn count(&self) -> usize {
        (self.stripes.end - self.stripes.start) as usize
    }

    fn positions(&self, test: impl Fn(&Shard) -> bool) -> Positions {
        (0..self.shards.len()).filter(|&position| test(&self.shards[position])).collect()
    }

    fn unasked(&self) -> Positions {
        self.positions(|shard| matches!(shard, Shard::Unasked(_)))
    }

    /// For each stripe, the positions in hand.
    fn good_by_stripe(&self) -> Vec<Positions> {
        let has =
            |shard: &Shard, index: usize| matches!(shard, Shard::Read(blocks) if blocks.states()[index] != Block::Bad);
        (0..self.count()).map(|index| self.positions(|shard| has(shard, index))).collect()
    }

    /// What else to read for a stripe of which `good` is in hand. None if all that is unasked would not do.
    fn sources_beyond(&self, good: Positions) -> Option<Positions> {
        let (missing, unasked) = (self.wanted - good, self.unasked());
        [unasked - self.shunned, unasked].into_iter().find_map(|readable| {
            let (direct, lost) = (missing & readable, missing - readable);
            if lost.is_empty() {
                return Some(direct);
            }
            let plan = self.segment.code.plan(lost, good | readable, good | direct).ok()?;
            Some((plan.sources().iter().copied().collect::<Positions>() | direct) - good)
        })
    }

    fn ask(&mut self, positions: Positions) {
        let (first, count, manner) = (self.stripes.start, self.count(), self.manner);
        let lane = if matches!(manner, Manner::Small | Manner::Lone) { Lane::Read } else { Lane::Stream };
        let stream = (manner == Manner::Ahead).then(|| self.segment.stream());
        for position in positions.iter() {
            if let Shard::Unasked(link) = &self.shards[position] {
                let (name, key) = (self.segment.names[position].clone(), self.segment.key(position));
                let ticket = link.submit_in(lane, stream, move |io| {
                    let mut buffer = Buffer::new(count * BLOCK_BYTES);
                    let filled = read_blocks(io, &name, first * BLOCK_BYTES as u64, &mut buffer, manner)?;
                    Ok(key.verify(first, buffer, filled))
                });
                self.shards[position] = Shard::Asked(ticket);
            }
        }
    }

    /// Takes in the answers that come soon enough.
    fn collect(&mut self, store: &Store) {
        for position in 0..self.shards.len() {
            let (answer, ticket) = match std::mem::replace(&mut self.shards[position], Shard::Unreachable) {
                // Upkeep is in no hurry, and going round a disk would read more of the others.
                Shard::Asked(ticket) if self.manner == Manner::Thorough => (Some(ticket.wait()), None),
                Shard::Asked(ticket) => (ticket.wait_briefly(), Some(ticket)),
                Shard::Late(ticket) => (ticket.poll(), Some(ticket)),
                other => {
                    self.shards[position] = other;
                    continue;
                }
            };
            let bad = match (answer, ticket) {
                (Some(Ok(blocks)), _) => {
                    let bad = blocks.states().iter().filter(|block| **block == Block::Bad).count();
                    self.shards[position] = Shard::Read(blocks);
                    Some(bad).filter(|bad| *bad > 0)
                }
                (None, Some(ticket)) => {
                    self.shards[position] = Shard::Late(ticket);
                    None
                }
                (Some(Err(error)), _) if crate::disk::is_shortage(&error) => None,
                _ => Some(0),
            };
            if let Some(bad) = bad.filter(|_| !self.owed.contains(position) && !self.segment.is_retired())
                && let Some(link) = store.pool.link(self.segment.disks[position])
            {
                link.health().count_checksum_errors(bad as u64);
                store.note_damage(self.segment.id, position);
            }
        }
    }

    /// Waits for the reads, and rebuilds all that can be rebuilt of what they lack.
    pub fn finish(mut self, store: &Store) -> Stripes {
        let good_by_stripe = loop {
            self.collect(store);
            let good_by_stripe = self.good_by_stripe();
            let (mut needed, mut stuck) = (Positions::default(), false);
            for (_, good) in runs(&good_by_stripe).filter(|(_, good)| !(self.wanted - *good).is_empty()) {
                let sources = self.sources_beyond(good);
                stuck |= sources.is_none();
                // Even if not all that is wanted decodes, some of it may.
                needed = needed | sources.unwrap_or(self.unasked());
            }
            if !needed.is_empty() {
                self.ask(needed);
            } else if stuck && self.shards.iter().any(|shard| matches!(shard, Shard::Late(_))) {
                std::thread::sleep(Duration::from_millis(5));
            } else {
                break good_by_stripe;
            }
        };
        let count = self.count();
        let take = |shard| if let Shard::Read(blocks) = shard { Some(blocks) } else { None };
        let mut shards: Vec<_> = self.shards.into_iter().map(take).collect();
        let read_bytes = shards.iter().flatten().map(|blocks| blocks.filled() as u64).sum();
        for (run, good) in runs(&good_by_stripe) {
            let missing = self.wanted - good;
            if !missing.is_empty() && rebuild(store, &self.segment, &mut shards, count, &run, missing, good).is_none() {
                for target in missing.iter() {
                    rebuild(store, &self.segment, &mut shards, count, &run, Positions::single(target), good);
                }
            }
        }
        Stripes { first: self.stripes.start, shards, read_bytes }
    }
}

/// Returns how many bytes were filled. A shard that is not there is one without blocks.
fn read_blocks(io: &Io, name: &str, offset: u64, buffer: &mut [u8], manner: Manner) -> std::io::Result<usize> {
    let caching = manner.caching();
    match io.read_at(name, offset, buffer, caching) {
        Err(error) if error.kind() == ErrorKind::NotFound => crate::pool::check_path(io).map(|()| 0),
        Err(error) if manner == Manner::Thorough => {
            buffer.fill(0);
            let blocks = (offset..).step_by(BLOCK_BYTES).zip(buffer.chunks_mut(BLOCK_BYTES));
            let saved =
                blocks.map(|(offset, block)| io.read_at(name, offset, block, caching)).filter(Result::is_ok).count();
            if saved == 0 {
                return Err(error);
            }
            io.link.health().io_errors.fetch_add(1, Relaxed);
            Ok(buffer.len())
        }
        other => other,
    }
}

fn rebuild(
    store: &Store,
    segment: &Segment,
    shards: &mut [Option<Blocks>],
    count: usize,
    run: &Range<usize>,
    targets: Positions,
    good: Positions,
) -> Option<()> {
    let plan = segment.code.plan(targets, good, good).ok()?;
    let (mut sources, mut rebuilt) = (vec![], vec![]);
    for (position, shard) in shards.iter_mut().enumerate() {
        if targets.contains(position) {
            rebuilt.push(shard.get_or_insert_with(|| Blocks::bad(count)));
        } else if plan.sources().contains(&position) {
            sources.push(shard.as_ref()?.get(run.clone())?);
        }
    }
    plan.apply(&sources, &mut rebuilt.iter_mut().map(|blocks| blocks.room(run.clone())).collect::<Vec<_>>()).ok()?;
    for (blocks, target) in rebuilt.into_iter().zip(targets.iter()) {
        blocks.mark_rebuilt(run.clone());
        let repairs = if plan.is_local(target) { &store.local_repairs } else { &store.global_repairs };
        repairs.fetch_add(run.len() as u64, Relaxed);
    }
    Some(())
}
