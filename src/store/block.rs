//! Block checksums, and the type that keeps unverified bytes from anyone who would use them.

use super::SegmentId;
use super::layout::{BLOCK_BYTES, CHECKSUM_BYTES, PAYLOAD_BYTES};
use crate::disk::Buffer;

/// What a shard's checksums bind, so that a valid block from anywhere else fails.
#[derive(Clone, Copy, Debug)]
pub struct ShardKey {
    pub pool: u128,
    pub segment: SegmentId,
    pub position: usize,
}

impl ShardKey {
    /// Zeroes the block's checksum field, and returns what belongs there. BLAKE3 is twice as fast on a power of two,
    /// which is why the field is hashed as zeros and the identity goes in the key.
    fn checksum(self, stripe: u64, block: &mut [u8]) -> [u8; CHECKSUM_BYTES] {
        let mut key = [0; blake3::KEY_LEN];
        key[..16].copy_from_slice(&self.pool.to_le_bytes());
        key[16..20].copy_from_slice(&self.segment.number.to_le_bytes());
        key[20..24].copy_from_slice(&self.segment.nonce.to_le_bytes());
        key[24..].copy_from_slice(&(stripe << 8 | self.position as u64).to_le_bytes());
        block[PAYLOAD_BYTES..].fill(0);
        let mut checksum = [0; CHECKSUM_BYTES];
        checksum.copy_from_slice(&blake3::keyed_hash(&key, block).as_bytes()[..CHECKSUM_BYTES]);
        checksum
    }

    pub fn stamp(self, first_stripe: u64, blocks: &mut [u8]) {
        for (stripe, block) in (first_stripe..).zip(blocks.chunks_exact_mut(BLOCK_BYTES)) {
            let checksum = self.checksum(stripe, block);
            block[PAYLOAD_BYTES..].copy_from_slice(&checksum);
        }
    }

    /// Checks the blocks in `buffer`, of which `filled` bytes were read.
    pub fn verify(self, first_stripe: u64, mut buffer: Buffer, filled: usize) -> Blocks {
        let mut blocks = vec![Block::Bad; buffer.len() / BLOCK_BYTES];
        for ((stripe, block), state) in
            (first_stripe..).zip(buffer[..filled].chunks_exact_mut(BLOCK_BYTES)).zip(&mut blocks)
        {
            let mut found = [0; CHECKSUM_BYTES];
            found.copy_from_slice(&block[PAYLOAD_BYTES..]);
            if self.checksum(stripe, block) == found {
                *state = Block::Verified;
            }
        }
        Blocks { buffer, blocks, filled: Some(filled) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Block {
    Bad,
    Verified,
    /// Computed from verified blocks.
    Rebuilt,
}

/// Consecutive blocks of one shard. Only those that are not bad can be read, and their checksum fields are zero.
pub struct Blocks {
    buffer: Buffer,
    blocks: Vec<Block>,
    /// Bytes read, if these come from a read.
    filled: Option<usize>,
}

impl Blocks {
    pub fn bad(count: usize) -> Self {
        Self { buffer: Buffer::new(count * BLOCK_BYTES), blocks: vec![Block::Bad; count], filled: None }
    }

    pub fn states(&self) -> &[Block] {
        &self.blocks
    }

    /// Whether the shard's file was read, and ended before these blocks did.
    pub fn has_ended(&self) -> bool {
        self.filled.is_some_and(|filled| filled < self.buffer.len())
    }

    pub fn filled(&self) -> usize {
        self.filled.unwrap_or(0)
    }

    pub fn get(&self, blocks: std::ops::Range<usize>) -> Option<&[u8]> {
        let good = self.blocks.get(blocks.clone())?.iter().all(|block| *block != Block::Bad);
        good.then(|| &self.buffer[blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES])
    }

    /// Copies payload, from `skip` bytes into the first block.
    pub fn copy_payload(&self, mut skip: usize, mut out: &mut [u8]) -> Option<()> {
        for block in self.get(0..self.blocks.len())?.chunks(BLOCK_BYTES) {
            let payload = &block[std::mem::take(&mut skip)..PAYLOAD_BYTES];
            let (head, rest) = out.split_at_mut(payload.len().min(out.len()));
            head.copy_from_slice(&payload[..head.len()]);
            out = rest;
        }
        Some(())
    }

    /// Room for blocks that the caller computes, and then marks with [`Blocks::mark_rebuilt`].
    pub fn room(&mut self, blocks: std::ops::Range<usize>) -> &mut [u8] {
        &mut self.buffer[blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES]
    }

    pub fn mark_rebuilt(&mut self, blocks: std::ops::Range<usize>) {
        self.blocks[blocks].fill(Block::Rebuilt);
    }
}

/// The runs of equal items, as index ranges with their item.
pub fn runs<T: Copy + PartialEq>(items: &[T]) -> impl Iterator<Item = (std::ops::Range<usize>, T)> {
    items.chunk_by(|a, b| a == b).scan(0, |start, run| {
        *start += run.len();
        Some((*start - run.len()..*start, run[0]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_verifies_only_where_it_was_written() {
        let key = ShardKey { pool: 1, segment: SegmentId { number: 2, nonce: 3 }, position: 4 };
        let verdict = |reader: ShardKey, stripe, flip: Option<usize>| {
            let mut buffer = Buffer::zeroed(BLOCK_BYTES);
            key.stamp(5, &mut buffer);
            flip.into_iter().for_each(|at| buffer[at] ^= 1);
            reader.verify(stripe, buffer, BLOCK_BYTES).get(0..1).is_some()
        };
        assert!(verdict(key, 5, None));
        assert!(!verdict(key, 6, None));
        assert!(!verdict(key, 5, Some(0)) && !verdict(key, 5, Some(BLOCK_BYTES - 1)));
        assert!(!verdict(ShardKey { pool: 9, ..key }, 5, None));
        assert!(!verdict(ShardKey { position: 9, ..key }, 5, None));
        assert!(!verdict(ShardKey { segment: SegmentId { number: 2, nonce: 9 }, ..key }, 5, None));
    }
}
