//! Where a segment's bytes lie in its shards. No I/O.
//!
//! A stripe is one block from each shard. Four stripes make a band, and within a band bytes fill one shard's four
//! blocks before the next shard's, so that a small read stays on one disk. The last band has only the stripes it needs.

use std::ops::Range;

pub const BLOCK_BYTES: usize = 16 << 10;
pub const CHECKSUM_BYTES: usize = 16;
pub const PAYLOAD_BYTES: usize = BLOCK_BYTES - CHECKSUM_BYTES;
pub const BAND_STRIPES: u64 = 4;

/// What one band takes of each shard.
pub const BAND_SHARD_BYTES: u64 = BAND_STRIPES * BLOCK_BYTES as u64;

/// The layout of `bytes` over `k` data shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub k: usize,
    pub bytes: u64,
}

/// A run of bytes within one block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub position: usize,
    pub stripe: u64,
    pub within: Range<usize>,
}

impl Layout {
    pub fn band_bytes(k: usize) -> u64 {
        BAND_STRIPES * (k * PAYLOAD_BYTES) as u64
    }

    /// Bands in one large transfer: 1 MiB a disk, and less for a wide code, to bound memory. It is a power of
    /// two, as the sizes of buffers are, or they would take more than they are counted for.
    pub fn batch_bands(n: usize) -> u64 {
        1 << ((24 << 20) / n as u64 / BAND_SHARD_BYTES).clamp(2, 16).ilog2()
    }

    pub fn stripes(self) -> u64 {
        self.bytes.div_ceil((self.k * PAYLOAD_BYTES) as u64)
    }

    pub fn shard_bytes(self) -> u64 {
        self.stripes() * BLOCK_BYTES as u64
    }

    /// The stripes of the bands that hold `range`.
    pub fn stripes_of(self, range: &Range<u64>) -> Range<u64> {
        let band = Self::band_bytes(self.k);
        range.start / band * BAND_STRIPES..(range.end.div_ceil(band) * BAND_STRIPES).min(self.stripes())
    }

    /// The blocks that hold `range`, in order, as far as it lies within the layout.
    pub fn spans(self, range: Range<u64>) -> impl Iterator<Item = Span> {
        let (mut at, end) = (range.start, range.end.min(self.bytes));
        std::iter::from_fn(move || {
            if at >= end {
                return None;
            }
            let band_bytes = Self::band_bytes(self.k);
            let first_stripe = at / band_bytes * BAND_STRIPES;
            let depth = (self.stripes() - first_stripe).min(BAND_STRIPES);
            let (block, start) = (at % band_bytes / PAYLOAD_BYTES as u64, (at % PAYLOAD_BYTES as u64) as usize);
            let len = ((PAYLOAD_BYTES - start) as u64).min(end - at);
            at += len;
            let within = start..start + len as usize;
            Some(Span { position: (block / depth) as usize, stripe: first_stripe + block % depth, within })
        })
    }

    /// The bytes that one data block holds.
    pub fn bytes_of(self, position: usize, stripe: u64) -> Range<u64> {
        let first_stripe = stripe / BAND_STRIPES * BAND_STRIPES;
        let depth = self.stripes().saturating_sub(first_stripe).min(BAND_STRIPES);
        let block = first_stripe * self.k as u64 + position as u64 * depth + (stripe - first_stripe);
        let at = |block: u64| (block * PAYLOAD_BYTES as u64).min(self.bytes);
        at(block)..at(block + 1)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_batch_fills_its_buffers_and_takes_32_mib_at_most() {
        for n in 1..=255 {
            let bytes = Layout::batch_bands(n) * BAND_SHARD_BYTES;
            assert!(bytes.is_power_of_two() && bytes * n as u64 <= 32 << 20, "{n}");
        }
    }

    #[test]
    fn every_byte_has_one_place_of_its_own() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let layout = Layout { k: rng.usize(1..20), bytes: rng.u64(1..3_000_000) };
            let (mut at, mut blocks) = (0, HashSet::new());
            for span in layout.spans(0..u64::MAX) {
                assert!(span.position < layout.k && span.stripe < layout.stripes(), "{layout:?}");
                assert!(blocks.insert((span.position, span.stripe)), "{layout:?}");
                assert_eq!(layout.bytes_of(span.position, span.stripe), at..at + span.within.len() as u64);
                at += span.within.len() as u64;
            }
            assert_eq!(at, layout.bytes);
        }
    }
}
