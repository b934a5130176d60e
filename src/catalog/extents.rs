//! Extents: which addresses a file's bytes have. Each extent row, live or in the history, is one reference to its
//! addresses.

use std::ops::Range;

use super::keys::{Key, Tag, last_u64};
use super::{Address, CatalogError, Ino, Result, Rows, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// In the file.
    pub offset: u64,
    pub address: Address,
    pub len: u32,
}

impl Extent {
    pub(super) fn of_row(key: &[u8], (address, len): (Address, u32)) -> Result<Self> {
        let offset = last_u64(key)?;
        let fits = len > 0 && offset.max(address).checked_add(len.into()).is_some();
        if fits { Ok(Self { offset, address, len }) } else { Err(CatalogError::inconsistent("an extent")) }
    }

    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    pub fn addresses(&self) -> Range<Address> {
        self.address..self.address + u64::from(self.len)
    }

    /// The part of it within a range of the file.
    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| Self {
            offset,
            address: self.address + (offset - self.offset),
            len: (end - offset) as u32,
        })
    }
}

fn key(ino: Ino, offset: u64) -> Key {
    Key::new(Tag::Extent).u64(ino).u64(offset)
}

impl View<'_> {
    /// The last extent that starts before `offset`.
    fn extent_before(self, ino: Ino, offset: u64) -> Result<Option<Extent>> {
        let row = self.scan(&key(ino, 0), &key(ino, offset), true)?.next();
        row.map(|row| row.and_then(|(key, value)| Extent::of_row(&key, value))).transpose()
    }

    /// The first `most` extents that overlap `range`, whole.
    pub fn extents(self, ino: Ino, range: Range<u64>, most: usize) -> Result<Vec<Extent>> {
        if range.is_empty() {
            return Ok(vec![]);
        }
        let first = self.extent_before(ino, range.start + 1)?.filter(|extent| extent.end() > range.start);
        let mut extents = Vec::from_iter(first);
        let from = first.map_or(range.start, |extent| extent.end());
        if from < range.end {
            for row in self.scan(&key(ino, from), &key(ino, range.end), false)?.take(most - extents.len()) {
                extents.push(row.and_then(|(key, value)| Extent::of_row(&key, value))?);
            }
        }
        Ok(extents)
    }
}

impl Rows {
    /// Replaces the row of `old` by a shorter or longer one at the same offset, or deletes it.
    fn rewrite_extent(&mut self, ino: Ino, old: Extent, new: Option<Extent>) -> Result<()> {
        if self.set_version(&key(ino, old.offset), new.map(|new| (new.address, new.len)).as_ref())? {
            self.add_references(old.addresses(), 1)?;
        }
        Ok(())
    }

    /// Puts an extent into a hole. The caller has counted its reference.
    pub fn insert_extent(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        let continues = |before: &Extent| {
            (before.end(), before.addresses().end) == (extent.offset, extent.address)
                && before.address >> 32 == extent.address >> 32
        };
        let before = if extent.offset == 0 { None } else { self.live().extent_before(ino, extent.offset)? };
        match before.filter(continues) {
            Some(before) => {
                self.rewrite_extent(ino, before, Some(Extent { len: before.len.saturating_add(extent.len), ..before }))
            }
            None => self.set_version(&key(ino, extent.offset), Some(&(extent.address, extent.len))).map(drop),
        }
    }

    /// Makes a hole of `range`, as far as `most` extents go. Returns the bytes removed, and the offset reached.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>, most: usize) -> Result<(u64, u64)> {
        let extents = self.live().extents(ino, range.clone(), most)?;
        let reached =
            extents.last().filter(|_| extents.len() == most).map_or(range.end, |last| last.end().min(range.end));
        let mut removed = 0;
        for extent in extents {
            self.rewrite_extent(ino, extent, extent.within(&(0..range.start)))?;
            if let Some(after) = extent.within(&(range.end..u64::MAX)) {
                self.set_version(&key(ino, after.offset), Some(&(after.address, after.len)))?;
            }
            if let Some(gone) = extent.within(&range) {
                self.add_references(gone.addresses(), -1)?;
                removed += u64::from(gone.len);
            }
        }
        Ok((removed, reached))
    }
}
