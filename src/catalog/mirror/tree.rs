//! The checksum tree over the catalog's pages, and where its pages lie in a copy. No I/O.
//!
//! redb reuses pages, so a page's own checksum would pass an old version of it. Here each checksum is held by a node
//! one level up, and the top one by the commit record. A node has two slots, and a commit writes the one not in use.

use std::collections::HashMap;
use std::sync::Arc;

use super::record::RECORD_PAGES;
use crate::disk::SECTOR_BYTES;

pub const PAGE_BYTES: usize = SECTOR_BYTES;
const SUM_BYTES: usize = 16;
const FANOUT_BITS: u32 = (PAGE_BYTES / SUM_BYTES).ilog2();
pub const FANOUT: u64 = 1 << FANOUT_BITS;
pub const LEVELS: u32 = 4;
const NODE_PAGES: u64 = 2 * LEVELS as u64;
/// A copy is a row of runs, each with slots for one node of every level and then [`FANOUT`] of redb's pages.
pub const RUN_PAGES: u64 = NODE_PAGES + FANOUT;
const MOST_CACHED_NODES: usize = 2048;

/// All zeros stands for a page of zeros that was never written. Otherwise the lowest bit is the slot.
pub type Sum = [u8; SUM_BYTES];
pub type Page = Arc<[u8]>;

/// One of redb's pages at level 0, or a node above.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub level: u32,
    pub index: u64,
}

impl Place {
    pub fn page(index: u64) -> Self {
        Self { level: 0, index }
    }

    fn parent(self) -> Option<(Self, std::ops::Range<usize>)> {
        let at = (self.index % FANOUT) as usize * SUM_BYTES;
        (self.level < LEVELS).then(|| (Self { level: self.level + 1, index: self.index / FANOUT }, at..at + SUM_BYTES))
    }

    /// Its page number in a copy.
    pub fn address(self, sum: Sum) -> u64 {
        match self.level {
            0 => run_start(self.index / FANOUT) + NODE_PAGES + self.index % FANOUT,
            level => {
                run_start(self.index << (FANOUT_BITS * (level - 1)))
                    + u64::from(2 * (level - 1))
                    + u64::from(sum[0] & 1)
            }
        }
    }

    pub fn sum(self, pool: u128, slot: u8, page: &[u8]) -> Sum {
        let mut key = [0; blake3::KEY_LEN];
        key[..16].copy_from_slice(&pool.to_le_bytes());
        key[16..24].copy_from_slice(&self.index.to_le_bytes());
        key[24..28].copy_from_slice(&self.level.to_le_bytes());
        let mut sum = Sum::default();
        sum.copy_from_slice(&blake3::keyed_hash(&key, page).as_bytes()[..SUM_BYTES]);
        sum[0] = sum[0] & !3 | 2 | slot;
        sum
    }

    pub fn verifies(self, pool: u128, sum: Sum, page: &[u8]) -> bool {
        self.sum(pool, sum[0] & 1, page) == sum
    }

    /// All that lies in one run.
    pub fn in_run(run: u64) -> impl Iterator<Item = Self> {
        let nodes = (1..=LEVELS).filter_map(move |level| {
            let shift = FANOUT_BITS * (level - 1);
            run.is_multiple_of(1 << shift).then_some(Self { level, index: run >> shift })
        });
        nodes.chain((run * FANOUT..(run + 1) * FANOUT).map(Self::page))
    }
}

pub fn run_start(run: u64) -> u64 {
    2 * RECORD_PAGES + run * RUN_PAGES
}

/// Reads and verifies a node that is not cached.
pub type Load<'a> = &'a dyn Fn(Place, Sum) -> std::io::Result<Page>;

struct Node {
    sums: Vec<u8>,
    dirty: bool,
}

pub struct Tree {
    pub root: Sum,
    nodes: HashMap<Place, Node>,
}

impl Tree {
    pub fn new(root: Sum) -> Self {
        Self { root, nodes: HashMap::new() }
    }

    pub fn get(&mut self, place: Place, load: Load) -> std::io::Result<Sum> {
        let Some((parent, at)) = place.parent() else { return Ok(self.root) };
        let mut sum = Sum::default();
        sum.copy_from_slice(&self.node(parent, load)?.sums[at]);
        Ok(sum)
    }

    pub fn set(&mut self, place: Place, sum: Sum, load: Load) -> std::io::Result<()> {
        let Some((parent, at)) = place.parent() else {
            self.root = sum;
            return Ok(());
        };
        let node = self.node(parent, load)?;
        node.dirty |= node.sums[at.clone()] != sum;
        node.sums[at].copy_from_slice(&sum);
        Ok(())
    }

    fn node(&mut self, place: Place, load: Load) -> std::io::Result<&mut Node> {
        if !self.nodes.contains_key(&place) {
            let sum = self.get(place, load)?;
            let sums = if sum == Sum::default() { vec![0; PAGE_BYTES] } else { load(place, sum)?.to_vec() };
            if self.nodes.len() % MOST_CACHED_NODES == MOST_CACHED_NODES - 1 {
                self.nodes.retain(|place, node| node.dirty || place.level > 1);
            }
            self.nodes.insert(place, Node { sums, dirty: false });
        }
        self.nodes.get_mut(&place).ok_or_else(|| std::io::ErrorKind::NotFound.into())
    }

    /// Carries the changes up to the root. Returns the nodes to write, by address.
    pub fn seal(&mut self, pool: u128, load: Load) -> std::io::Result<Vec<(u64, Page)>> {
        let mut sealed = vec![];
        for level in 1..=LEVELS {
            let dirty = self.nodes.iter_mut().filter(|(place, node)| place.level == level && node.dirty);
            let dirty: Vec<(Place, Page)> = dirty.map(|(place, node)| (*place, node.sums[..].into())).collect();
            for (place, page) in dirty {
                let is_empty = page.iter().all(|byte| *byte == 0);
                let sum =
                    if is_empty { Sum::default() } else { place.sum(pool, !self.get(place, load)?[0] & 1, &page) };
                self.set(place, sum, load)?;
                self.nodes.entry(place).and_modify(|node| node.dirty = false);
                sealed.extend((!is_empty).then(|| (place.address(sum), page)));
            }
        }
        Ok(sealed)
    }
}
