//! Chunks: where the bytes at some addresses are, and how many extents refer to them.
//!
//! A byte's address is the segment and offset at which it was first written, and it keeps that when it moves. Chunks
//! are found by address range, so one can be split or moved without a change to any extent, and a byte is dead the
//! moment that its last reference goes.

use std::ops::Range;

use super::keys::{Key, Tag, last_u32, last_u64};
use super::rows::{Row, decode};
use super::{CatalogError, Result, Rows};

pub type Address = u64;

/// The bytes are stored as they are. Other codecs are reserved for compression and encryption.
const PLAIN: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub address: Address,
    pub len: u32,
    pub references: u32,
    /// The segment's number.
    pub segment: u32,
    pub offset: u32,
}

fn first_address(segment: u32, offset: u32) -> Address {
    u64::from(segment) << 32 | u64::from(offset)
}

fn key(address: Address) -> Key {
    Key::new(Tag::Chunk).u64(address)
}

fn moved_key(segment: u32, offset: u32) -> Key {
    Key::new(Tag::Moved).u32(segment).u32(offset)
}

impl Chunk {
    pub(super) fn of_row((key, value): Row) -> Result<Self> {
        let (address, (len, references, segment, offset, codec)) =
            (last_u64(&key)?, decode::<(u32, u32, u32, u32, u8)>(&value)?);
        let fits = codec == PLAIN && len > 0 && offset.max(address as u32).checked_add(len).is_some();
        if fits {
            Ok(Self { address, len, references, segment, offset })
        } else {
            Err(CatalogError::inconsistent("a chunk"))
        }
    }

    pub fn addresses(&self) -> Range<Address> {
        self.address..self.address + u64::from(self.len)
    }

    pub fn within(&self, range: &Range<Address>) -> Option<Self> {
        let (address, end) = (self.address.max(range.start), self.addresses().end.min(range.end));
        let skipped = address.wrapping_sub(self.address) as u32;
        (address < end).then(|| Self { address, len: (end - address) as u32, offset: self.offset + skipped, ..*self })
    }

    /// A chunk that has not moved is found from its segment by its address. One that has needs a row for that.
    fn has_moved(&self) -> bool {
        self.address != first_address(self.segment, self.offset)
    }
}

impl Rows {
    fn chunk_before(&self, address: Address) -> Result<Option<Chunk>> {
        let first = address.saturating_sub(1) & !u64::from(u32::MAX);
        self.scan(&key(first), &key(address), true)?.next().map(|row| Chunk::of_row(row?)).transpose()
    }

    /// The chunks that overlap `range`, whole.
    fn whole_chunks(&self, range: Range<Address>) -> Result<impl Iterator<Item = Result<Chunk>>> {
        let first =
            self.chunk_before(range.start.saturating_add(1))?.filter(|chunk| chunk.addresses().end > range.start);
        let from = first.map_or(range.start, |chunk| chunk.addresses().end);
        let rest =
            (from < range.end).then(|| self.scan(&key(from), &key(range.end), false).map(Box::new)).transpose()?;
        Ok(first.map(Ok).into_iter().chain(rest.into_iter().flatten().map(|row| Chunk::of_row(row?))))
    }

    /// The parts of chunks within `range`. There is a gap wherever bytes are dead.
    pub fn chunks(&self, range: Range<Address>) -> Result<Vec<Chunk>> {
        self.whole_chunks(range.clone())?
            .filter_map(|chunk| chunk.map(|chunk| chunk.within(&range)).transpose())
            .collect()
    }

    /// The chunks that make up addresses that something refers to.
    pub fn referenced_chunks(&self, range: Range<Address>) -> Result<Vec<Chunk>> {
        let chunks = self.chunks(range.clone())?;
        let is_covered = chunks.iter().map(|chunk| u64::from(chunk.len)).sum::<u64>() == range.end - range.start;
        if is_covered {
            Ok(chunks)
        } else {
            Err(CatalogError::inconsistent(format_args!("address {:#x}", range.start)))
        }
    }

    /// The first `most` chunks of a segment at or after offset `from`, cut to start there.
    pub fn chunks_in(&self, segment: u32, from: u32, most: usize) -> Result<Vec<Chunk>> {
        let native = self.whole_chunks(first_address(segment, from)..first_address(segment, u32::MAX))?;
        let mut chunks = native
            .filter(|chunk| !chunk.as_ref().is_ok_and(Chunk::has_moved))
            .take(most)
            .collect::<Result<Vec<_>>>()?;
        let before = self.scan(&moved_key(segment, 0), &moved_key(segment, from), true)?.take(1);
        for row in before.chain(self.scan(&moved_key(segment, from), &moved_key(segment, u32::MAX), false)?.take(most))
        {
            let (row_key, value) = row?;
            let chunk_key = key(decode(&value)?);
            let chunk = self.with_value(&chunk_key, |value| Chunk::of_row((chunk_key.clone(), value.into())))?;
            let offset = last_u32(&row_key)?;
            let chunk = chunk.filter(|chunk| (chunk.segment, chunk.offset) == (segment, offset));
            chunks.push(chunk.ok_or_else(|| CatalogError::inconsistent("a moved chunk"))?);
        }
        let cut = |chunk: &Chunk| {
            chunk.within(&(chunk.address.saturating_add(from.saturating_sub(chunk.offset).into())..Address::MAX))
        };
        let mut chunks: Vec<_> = chunks.iter().filter_map(cut).collect();
        chunks.sort_unstable_by_key(|chunk| chunk.offset);
        chunks.truncate(most);
        Ok(chunks)
    }

    fn put_chunk(&mut self, chunk: Chunk) {
        self.put(&key(chunk.address), &(chunk.len, chunk.references, chunk.segment, chunk.offset, PLAIN));
        if chunk.has_moved() {
            self.put(&moved_key(chunk.segment, chunk.offset), &chunk.address);
        }
    }

    /// Puts a chunk where there is none, as part of the one before it if it continues that.
    fn join_chunk(&mut self, chunk: Chunk) -> Result<()> {
        let continues = |before: &Chunk| {
            (before.addresses().end, before.references, before.segment, before.offset + before.len)
                == (chunk.address, chunk.references, chunk.segment, chunk.offset)
        };
        let before = self.chunk_before(chunk.address)?.filter(continues);
        self.put_chunk(before.map_or(chunk, |before| Chunk { len: before.len + chunk.len, ..before }));
        Ok(())
    }

    /// Removes `range` from the chunks, and returns the parts removed.
    fn take_chunks(&mut self, range: Range<Address>) -> Result<Vec<Chunk>> {
        let mut taken = vec![];
        let chunks = self.whole_chunks(range.clone())?.collect::<Result<Vec<_>>>()?;
        for chunk in chunks {
            // Otherwise its rows stay, for the part before the range.
            if chunk.address >= range.start {
                self.remove(&key(chunk.address));
                if chunk.has_moved() {
                    self.remove(&moved_key(chunk.segment, chunk.offset));
                }
            }
            [0..range.start, range.end..Address::MAX]
                .iter()
                .filter_map(|side| chunk.within(side))
                .for_each(|rest| self.put_chunk(rest));
            taken.extend(chunk.within(&range));
        }
        Ok(taken)
    }

    /// Records bytes just appended to a segment, with one reference.
    pub fn new_chunk(&mut self, segment: u32, offset: u32, len: u32) -> Result<Address> {
        let address = first_address(segment, offset);
        self.join_chunk(Chunk { address, len, references: 1, segment, offset })?;
        self.add_live_bytes(segment, len.into())?;
        Ok(address)
    }

    pub fn add_references(&mut self, range: Range<Address>, change: i32) -> Result<()> {
        for chunk in self.take_chunks(range)? {
            match chunk
                .references
                .checked_add_signed(change)
                .ok_or_else(|| CatalogError::inconsistent("a reference count"))?
            {
                0 => self.add_live_bytes(chunk.segment, -i64::from(chunk.len))?,
                references => self.join_chunk(Chunk { references, ..chunk })?,
            }
        }
        Ok(())
    }

    /// Points the addresses in `range` at a copy of their bytes.
    pub fn move_chunks(&mut self, range: Range<Address>, segment: u32, offset: u32) -> Result<()> {
        for chunk in self.take_chunks(range.clone())? {
            self.add_live_bytes(chunk.segment, -i64::from(chunk.len))?;
            self.add_live_bytes(segment, chunk.len.into())?;
            self.join_chunk(Chunk { segment, offset: offset + (chunk.address - range.start) as u32, ..chunk })?;
        }
        Ok(())
    }
}
