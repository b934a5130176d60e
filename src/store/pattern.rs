//! Telling streams from random reads.

use std::ops::Range;

/// A read this close to where another ended continues it. The kernel's requests do not arrive strictly in order.
pub(super) const NEAR_BYTES: u64 = 2 << 20;
/// A read this close to where another ended may share a block with it, or with the next.
const ADJACENT_BYTES: u64 = 64 << 10;
/// A run of reads this long starts read-ahead, which then reaches as far ahead as the run is long.
const STREAM_BYTES: u64 = 2 << 20;

/// How a read lies to the latest ones in its segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pattern {
    Random,
    Adjacent,
    /// It continues a run of this many bytes.
    Stream(u64),
}

/// Where the latest few readers of a segment stopped, and how much each had read in a row. The newest is first.
#[derive(Default)]
pub(super) struct Cursors([(u64, u64); 4]);

impl Cursors {
    pub fn advance(&mut self, range: &Range<u64>) -> Pattern {
        let near = self.0.iter().position(|(end, run)| *run > 0 && end.abs_diff(range.start) <= NEAR_BYTES);
        let (end, run) = near.map_or((range.start, 0), |index| self.0[index]);
        // Only headway counts, or reads that hop about a small file would look like a stream.
        let headway = range.end.saturating_sub(end.max(range.start));
        self.0[..=near.unwrap_or(3)].rotate_right(1);
        self.0[0] = (end.max(range.end), run + headway);
        // A read that could not wait comes a second time, and does not continue itself.
        match if end == range.end { run.saturating_sub(range.end - range.start) } else { run } {
            run @ STREAM_BYTES.. => Pattern::Stream(run),
            1.. if end.abs_diff(range.start) <= ADJACENT_BYTES => Pattern::Adjacent,
            _ => Pattern::Random,
        }
    }

    /// Lets a stream carry on in `range`, as if it had read `run` bytes here, unless one is in that range already.
    pub fn expect(&mut self, range: &Range<u64>, run: u64) {
        if !self.0.iter().any(|(end, run)| *run >= STREAM_BYTES && range.contains(end)) {
            self.0.rotate_right(1);
            self.0[0] = (range.start, run);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn patterns(offsets: impl IntoIterator<Item = u64>, len: u64) -> Vec<Pattern> {
        let mut cursors = Cursors::default();
        offsets.into_iter().map(|offset| cursors.advance(&(offset..offset + len))).collect()
    }

    #[test]
    fn four_readers_in_turn_are_four_streams() {
        let found = patterns((0..16).map(|turn| turn % 4 * 100 * MIB + turn / 4 * MIB), MIB);
        let each = [Pattern::Random, Pattern::Adjacent, Pattern::Stream(2 * MIB), Pattern::Stream(3 * MIB)];
        assert_eq!(found, each.map(|pattern| [pattern; 4]).concat());
    }

    #[test]
    fn a_read_that_comes_again_or_merely_lands_nearby_is_random() {
        assert_eq!(patterns([9 * MIB, 9 * MIB, 10 * MIB, 9 * MIB], 4096), [Pattern::Random; 4]);
    }

    #[test]
    fn hopping_about_a_small_file_is_no_stream() {
        let mut rng = fastrand::Rng::with_seed(1);
        let found = patterns((0..10_000).map(|_| rng.u64(..MIB)), 4096);
        assert!(!found.iter().any(|pattern| matches!(pattern, Pattern::Stream(_))));
    }
}
