//! Small reads on the caller's thread. Polling a flash disk saves the two wake-ups of a hand-over to its own threads.
//!
//! Both ways use `RWF_NOWAIT`, so neither can hang. Network and FUSE file systems refuse the flag.

use std::cell::Cell;
use std::fs::File;
use std::io::IoSliceMut;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::io::{Errno, ReadWriteFlags, preadv2};

use super::{Buffer, Caching, QuickRead, aio};

/// Enough for flash, and little beside a seek.
const POLL_FOR: Duration = Duration::from_millis(1);

/// After this many polls in a row came to nothing, only one read in this many polls.
const MOST_VAIN_POLLS: u32 = 16;

/// Whether one disk is worth polling.
#[derive(Default)]
pub(super) struct Polls {
    vain: AtomicU32,
}

impl Polls {
    /// `file` must be open as `read` wants it.
    pub fn read(&self, file: &File, read: &QuickRead) -> Option<Buffer> {
        let vain = self.vain.load(Relaxed);
        let is_worth_it = vain < MOST_VAIN_POLLS || vain.is_multiple_of(MOST_VAIN_POLLS);
        let (start, waited, gave_up) = (Instant::now(), Cell::new(false), Cell::new(false));
        let go_on = || {
            waited.set(true);
            gave_up.set(!is_worth_it || start.elapsed() >= POLL_FOR);
            !gave_up.get()
        };
        let bytes = match read.caching {
            Caching::Cached => read_cached(file, read, || (read.can_poll)() && go_on()),
            // To leave a direct read is to make it twice, so one that has begun does not give way.
            Caching::Direct => ((read.can_poll)() && (is_worth_it || go_on()))
                .then(|| aio::read(file, read.offset, read.len, go_on))
                .flatten(),
        };
        if gave_up.get() {
            self.vain.fetch_add(1, Relaxed);
        } else if waited.get() && bytes.is_some() {
            self.vain.store(0, Relaxed);
        }
        bytes
    }
}

/// A read that misses the cache starts the I/O, even though it does not wait for it.
fn read_cached(file: &File, read: &QuickRead, go_on: impl Fn() -> bool) -> Option<Buffer> {
    let (mut bytes, mut done) = (Buffer::new(read.len), 0);
    while done < read.len {
        let rest = &mut [IoSliceMut::new(&mut bytes[done..])];
        match preadv2(file, rest, read.offset + done as u64, ReadWriteFlags::NOWAIT) {
            Ok(count @ 1..) => done += count,
            Err(Errno::AGAIN) if go_on() => {}
            _ => return None,
        }
    }
    Some(bytes)
}
