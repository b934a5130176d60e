//! Reading ahead in a segment that is read in order, be it one large file or many small ones.
//!
//! A window is one large read on each data disk, so all disks work at once and each stays sequential.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fetch::{Fetch, Manner, Stripes};
use super::layout::PAYLOAD_BYTES;
use super::pattern::{NEAR_BYTES, Pattern};
use super::{Layout, Segment, SegmentId, Store, StoreError, Wait};
use crate::code::Positions;

const MOST_WINDOWS_AHEAD: u64 = 3;
/// Up to three quarters of it goes to writes, while several streams have those in flight.
const MOST_CACHED_BYTES: u64 = 96 << 20;
/// A window that is left alone for this long gives way: to any other if it was read from, else to one needed now.
const ABANDONED_AFTER: Duration = Duration::from_millis(500);
const KEPT_FOR: Duration = Duration::from_secs(2);

struct Window {
    segment: SegmentId,
    layout: Layout,
    range: Range<u64>,
    fetch: Mutex<Option<Fetch>>,
    stripes: OnceLock<Option<Stripes>>,
    /// Counts down as it is read from.
    unread_bytes: AtomicU64,
}

impl Window {
    /// One that a reader holds would stay in memory all the same.
    fn gives_way(self: &Arc<Self>, unused_for: Duration, to_one_needed_now: bool) -> bool {
        let is_abandoned = unused_for > ABANDONED_AFTER && (to_one_needed_now || self.stripes.get().is_some());
        Arc::strong_count(self) == 1 && (self.unread_bytes.load(Relaxed) == 0 || is_abandoned)
    }
}

/// Verified bytes, left where they were read to.
pub struct Loan(Vec<(Arc<Window>, Range<u64>)>);

impl Loan {
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().flat_map(|(window, range)| {
            window.stripes.get().into_iter().flatten().flat_map(|it| it.slices(window.layout, range.clone())).flatten()
        })
    }

    pub(super) fn copy_to(&self, out: &mut [u8]) {
        self.slices().fold(out, |out, bytes| {
            let (head, rest) = out.split_at_mut(bytes.len());
            head.copy_from_slice(bytes);
            rest
        });
    }
}

/// The least recently used is first.
#[derive(Default)]
pub(super) struct Windows(Mutex<VecDeque<(Arc<Window>, Instant)>>);

impl Windows {
    fn find(&self, segment: SegmentId, offset: u64) -> Option<Arc<Window>> {
        let mut windows = self.0.lock();
        let index =
            windows.iter().rposition(|(window, _)| window.segment == segment && window.range.contains(&offset))?;
        let (window, _) = windows.remove(index)?;
        windows.push_back((window.clone(), Instant::now()));
        Some(window)
    }
}

fn window_bytes(segment: &Segment) -> u64 {
    Layout::batch_bands(segment.code.n()) * Layout::band_bytes(segment.code.k())
}

/// What a window takes: for a short one up to twice its bytes, since the sizes of buffers are powers of two.
fn memory_bytes(layout: Layout, window: &Range<u64>) -> u64 {
    let stripes = layout.stripes_of(window);
    (stripes.end - stripes.start).next_power_of_two() * (layout.k * PAYLOAD_BYTES) as u64
}

impl Store {
    /// Notes a read, and starts windows ahead of it if it is part of a stream.
    pub(super) fn read_ahead(&self, segment: &Arc<Segment>, layout: Layout, range: Range<u64>) -> Pattern {
        let pattern = segment.cursors.lock().advance(&range);
        let Pattern::Stream(run) = pattern else { return pattern };
        let size = window_bytes(segment);
        let passed =
            |window: &Window| window.range.end + NEAR_BYTES < range.start && range.start < window.range.end + size;
        self.windows.0.lock().retain(|(window, _)| window.segment != segment.id || !passed(window));
        self.start_windows(segment, layout, range.start..range.end + run.min(MOST_WINDOWS_AHEAD * size));
        pattern
    }

    /// Prepares for a stream that is about to carry on in `range` of another segment.
    pub fn expect_stream(&self, segment: &Arc<Segment>, range: Range<u64>) {
        segment.cursors.lock().expect(&range, MOST_WINDOWS_AHEAD * window_bytes(segment));
        self.start_windows(segment, segment.layout(), range);
    }

    fn start_windows(&self, segment: &Arc<Segment>, layout: Layout, range: Range<u64>) {
        let (size, band) = (window_bytes(segment), Layout::band_bytes(layout.k));
        let most_bytes = MOST_CACHED_BYTES - self.flights.excess_bytes().min(MOST_CACHED_BYTES * 3 / 4);
        let mut windows = self.windows.0.lock();
        for start in (range.start / size * size..range.end.min(layout.bytes)).step_by(size as usize) {
            // What the stream has passed is left out.
            let window = start.max(range.start / band * band)..(start + size).min(layout.bytes);
            if window.is_empty() || windows.iter().any(|(it, _)| it.segment == segment.id && it.range.end == window.end)
            {
                continue;
            }
            // With many streams some get less read-ahead or none, rather than all losing theirs before it is used.
            // Those that have a window leave room for one that has none.
            let is_needed_now = window.contains(&range.start);
            let room = most_bytes.saturating_sub(if is_needed_now { size } else { 2 * size });
            while windows.iter().map(|(other, _)| memory_bytes(other.layout, &other.range)).sum::<u64>() > room {
                let index = windows.iter().position(|(other, used)| other.gives_way(used.elapsed(), is_needed_now));
                if index.and_then(|index| windows.remove(index)).is_none() {
                    return;
                }
            }
            let (stripes, data) = (layout.stripes_of(&window), Positions::all(layout.k));
            let fetch =
                Mutex::new(Some(Fetch::start(self, segment, stripes, data, Positions::default(), Manner::Ahead)));
            let unread_bytes = AtomicU64::new(window.end.saturating_sub(window.start.max(range.start)));
            let window =
                Window { segment: segment.id, layout, range: window, fetch, stripes: OnceLock::new(), unread_bytes };
            windows.push_back((Arc::new(window), Instant::now()));
        }
    }

    /// The range, if windows hold all of it.
    pub(super) fn borrow(&self, segment: &Segment, range: Range<u64>, wait: Wait) -> Result<Option<Loan>, StoreError> {
        let (mut at, mut parts) = (range.start, vec![]);
        while at < range.end {
            let Some(window) = self.windows.find(segment.id, at) else { return Ok(None) };
            if wait == Wait::No && window.stripes.get().is_none() {
                return Err(StoreError::WouldBlock);
            }
            let stripes = window.stripes.get_or_init(|| window.fetch.lock().take().map(|fetch| fetch.finish(self)));
            let part = at..range.end.min(window.range.end);
            if !stripes.as_ref().is_some_and(|it| it.slices(window.layout, part.clone()).all(|bytes| bytes.is_some())) {
                return Ok(None);
            }
            at = part.end;
            parts.push((window, part));
        }
        for (window, part) in &parts {
            window.unread_bytes.update(Relaxed, Relaxed, |unread| unread.saturating_sub(part.end - part.start));
        }
        Ok(Some(Loan(parts)))
    }

    /// Drops windows that have not been used lately.
    pub fn expire_read_ahead(&self) {
        self.windows.0.lock().retain(|(_, used)| used.elapsed() < KEPT_FOR);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_window_counts_for_the_buffers_that_it_takes() {
        let band = Layout::band_bytes(6);
        let layout = Layout { k: 6, bytes: 100 * band };
        let counted = [16, 9, 8, 3, 1].map(|bands| memory_bytes(layout, &((32 - bands) * band..32 * band)) / band);
        assert_eq!(counted, [16, 16, 8, 4, 1]);
    }
}
