//! Rows of snapshots, and the history that they keep alive.

use serde::{Deserialize, Serialize};

use super::keys::{Key, Tag};
use super::rows::{Row, decode};
use super::versions::{split_born, split_died};
use super::{Extent, Generation, Result, Rows, Time};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub generation: Generation,
    pub name: Vec<u8>,
    pub created: Time,
}

/// A row that is no longer live.
pub struct OldRow {
    pub key: Vec<u8>,
    /// The generations that can see it.
    pub lifetime: std::ops::Range<Generation>,
    pub extent: Option<Extent>,
}

impl OldRow {
    /// The snapshots that can see it, of `snapshots` in their order.
    pub fn seen_by<'a>(&self, snapshots: &'a [Snapshot]) -> &'a [Snapshot] {
        let index = |generation| snapshots.partition_point(|snapshot| snapshot.generation < generation);
        snapshots.get(index(self.lifetime.start)..index(self.lifetime.end)).unwrap_or_default()
    }
}

fn key(generation: Generation) -> Key {
    Key::new(Tag::Snapshot).u32(generation)
}

impl Rows {
    /// The oldest is first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.scan_prefix(&Key::new(Tag::Snapshot))?.map(|row| decode(&row?.1)).collect()
    }

    pub fn snapshot(&self, generation: Generation) -> Result<Option<Snapshot>> {
        self.get(&key(generation))
    }

    pub fn create_snapshot(&mut self, name: &[u8]) {
        let generation = self.counters.generation;
        self.put(&key(generation), &Snapshot { generation, name: name.to_vec(), created: Time::now() });
        (self.counters.generation, self.counters.newest_snapshot) = (generation + 1, Some(generation));
    }

    /// The rows that only it could see stay until they are swept.
    pub fn remove_snapshot(&mut self, generation: Generation) -> Result<()> {
        self.remove(&key(generation));
        self.counters.newest_snapshot = self.snapshots()?.last().map(|snapshot| snapshot.generation);
        self.counters.sweep_due = true;
        Ok(())
    }

    /// The first `most` rows of the history whose keys are greater than `after`, or only the extents among them.
    pub fn old_rows(&self, after: &[u8], only_extents: bool, most: usize) -> Result<Vec<OldRow>> {
        let prefix = Key::new(Tag::History).bytes(if only_extents { &[Tag::Extent as u8] } else { &[] });
        let from = Key::of(after).bytes(&[0]);
        let old_row = |(key, value): Row| {
            let ((live_key, died), (born, rest)) = (split_died(&key)?, split_born(&value)?);
            let is_extent = live_key.first() == Some(&(Tag::Extent as u8));
            let extent = is_extent.then(|| Extent::of_row(live_key, decode(rest)?)).transpose()?;
            Ok(OldRow { key: key.to_vec(), lifetime: born..died, extent })
        };
        self.scan(std::cmp::max(&from, &prefix), &prefix.clone().after(), false)?
            .take(most)
            .map(|row| old_row(row?))
            .collect()
    }

    pub fn remove_old_row(&mut self, row: &OldRow) -> Result<()> {
        self.remove(&Key::of(&row.key));
        row.extent.map_or(Ok(()), |extent| self.add_references(extent.addresses(), -1))
    }
}
