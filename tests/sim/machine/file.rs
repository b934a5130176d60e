//! One file of a simulated drive: what reads see, what is durable, and the writes in between.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use lrcfs::disk::{Caching, SECTOR_BYTES};

type Sector = Arc<[u8; SECTOR_BYTES]>;

/// Sectors are shared between copies, which is what makes it cheap to keep the state before every step.
#[derive(Clone, Default)]
struct Content {
    sectors: Vec<Option<Sector>>,
    len: usize,
}

impl Content {
    fn get(&self, index: usize) -> Option<&Sector> {
        self.sectors.get(index)?.as_ref()
    }

    fn set(&mut self, index: usize, sector: Option<Sector>) {
        self.sectors.resize(self.sectors.len().max(index + 1), None);
        self.sectors[index] = sector;
    }

    fn set_len(&mut self, len: usize) {
        self.len = len;
        self.sectors.truncate(len.div_ceil(SECTOR_BYTES));
    }
}

/// What a power cut does to the unsynced writes of one drive.
#[derive(Clone, Copy)]
pub enum Fate {
    Dropped,
    Kept,
    /// Each sector by itself is dropped, kept, or left as garbage.
    Torn,
}

impl Fate {
    pub fn keeps(self, rng: &mut Rng) -> bool {
        match self {
            Self::Dropped => false,
            Self::Kept => true,
            Self::Torn => rng.bool(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Rot {
    FlippedBit,
    ZeroedSector,
    /// From this sector on.
    ZeroedFrom(usize),
    Truncated,
    /// Reading one sector gives EIO until it is written again.
    BadSector,
}

#[derive(Clone, Default)]
pub struct File {
    current: Arc<Content>,
    durable: Arc<Content>,
    unsynced: Vec<(usize, Sector)>,
    /// What a failed sync left in the cache, marked clean. Only cached reads see it, and it is never written.
    ghosts: BTreeMap<usize, Sector>,
    bad: BTreeSet<usize>,
    /// Sectors that take space.
    pub allocated: usize,
}

impl File {
    fn holding(content: Content, bad: BTreeSet<usize>) -> Self {
        let (allocated, content) = (content.sectors.iter().flatten().count(), Arc::new(content));
        Self { current: content.clone(), durable: content, bad, allocated, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.current.len
    }

    pub fn is_synced(&self) -> bool {
        self.unsynced.is_empty() && self.ghosts.is_empty()
    }

    pub fn has_bad_sector(&self) -> bool {
        !self.bad.is_empty()
    }

    /// The offsets of the sectors written since the last sync.
    pub fn unsynced_offsets(&self) -> impl Iterator<Item = usize> {
        self.unsynced.iter().map(|(index, _)| index * SECTOR_BYTES)
    }

    pub fn read(&self, offset: usize, out: &mut [u8], caching: Caching) -> io::Result<usize> {
        let (mut at, end) = (offset, (offset + out.len()).min(self.len()));
        while at < end {
            let (index, skip) = (at / SECTOR_BYTES, at % SECTOR_BYTES);
            if self.bad.contains(&index) {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            let part = &mut out[at - offset..][..(SECTOR_BYTES - skip).min(end - at)];
            match self.ghosts.get(&index).filter(|_| caching == Caching::Cached).or(self.current.get(index)) {
                Some(sector) => part.copy_from_slice(&sector[skip..skip + part.len()]),
                None => part.fill(0),
            }
            at += part.len();
        }
        Ok(at - offset)
    }

    /// Stops with ENOSPC once it has taken `free_sectors` new ones.
    pub fn write(&mut self, offset: usize, data: &[u8], free_sectors: usize) -> io::Result<()> {
        assert!((offset | data.len()).is_multiple_of(SECTOR_BYTES), "a write shares a sector with other bytes");
        let (current, most) = (Arc::make_mut(&mut self.current), self.allocated + free_sectors);
        for (index, sector) in (offset / SECTOR_BYTES..).zip(data.as_chunks().0) {
            if current.get(index).is_none() {
                if self.allocated == most {
                    return Err(io::Error::from_raw_os_error(libc::ENOSPC));
                }
                self.allocated += 1;
            }
            let sector = Arc::new(*sector);
            current.set(index, Some(sector.clone()));
            current.len = current.len.max((index + 1) * SECTOR_BYTES);
            self.unsynced.push((index, sector));
            self.ghosts.remove(&index);
            self.bad.remove(&index);
        }
        Ok(())
    }

    /// At once durable, which is the worst case: nothing may rely on the bytes that it takes.
    pub fn shorten(&mut self, len: usize) {
        for content in [&mut self.current, &mut self.durable].into_iter().filter(|content| content.len > len) {
            Arc::make_mut(content).set_len(len);
        }
        self.unsynced.retain(|(index, _)| index * SECTOR_BYTES < len);
        self.ghosts.retain(|index, _| index * SECTOR_BYTES < len);
        self.bad.retain(|index| index * SECTOR_BYTES < len);
        self.allocated = self.current.sectors.iter().flatten().count();
    }

    pub fn sync(&mut self) {
        self.durable = self.current.clone();
        self.unsynced.clear();
    }

    /// As Linux does it: the writes are lost, the cache still shows them, and the next sync succeeds.
    pub fn fail_sync(&mut self) {
        let mut ghosts = std::mem::take(&mut self.ghosts);
        ghosts.extend(self.unsynced.drain(..));
        let content = Content { len: self.len(), ..Content::clone(&self.durable) };
        *self = Self { ghosts, ..Self::holding(content, self.bad.clone()) };
    }

    pub fn after_cut(&self, fate: Fate, rng: &mut Rng) -> Self {
        let mut content = Content::clone(&self.durable);
        let garbles = matches!(fate, Fate::Torn) && rng.bool();
        for (index, sector) in &self.unsynced {
            if garbles && rng.u8(..3) == 0 {
                let mut garbage = [0; SECTOR_BYTES];
                rng.fill(&mut garbage);
                content.set(*index, Some(Arc::new(garbage)));
            } else if fate.keeps(rng) {
                content.set(*index, Some(sector.clone()));
            }
        }
        let (least, most) = (self.durable.len / SECTOR_BYTES, self.len() / SECTOR_BYTES);
        content.set_len(match fate {
            Fate::Dropped => self.durable.len,
            Fate::Torn if rng.bool() => rng.usize(least..=most) * SECTOR_BYTES,
            _ => self.len(),
        });
        Self::holding(content, self.bad.clone())
    }

    pub fn rotted(&self, rot: Rot, rng: &mut Rng) -> Self {
        let (mut content, mut bad) = (Content::clone(&self.current), self.bad.clone());
        let is_used = |index: &usize| content.get(*index).is_some_and(|sector| **sector != [0; SECTOR_BYTES]);
        let used: Vec<_> = (0..content.sectors.len()).filter(is_used).collect();
        let Some(index) = rng.choice(used) else { return self.clone() };
        match rot {
            Rot::FlippedBit => {
                let mut sector = **content.get(index).unwrap();
                let last_used = sector.iter().rposition(|byte| *byte != 0).unwrap();
                // One draw whatever the sector holds, since it may hold the time of day.
                sector[(rng.f64() * last_used as f64) as usize] ^= 1 << rng.u8(..8);
                content.set(index, Some(Arc::new(sector)));
            }
            Rot::ZeroedSector => content.set(index, None),
            Rot::ZeroedFrom(index) => content.sectors.truncate(index),
            Rot::Truncated => content.set_len(index * SECTOR_BYTES),
            Rot::BadSector => drop(bad.insert(index)),
        }
        Self::holding(content, bad)
    }
}
