//! Seeded damage to all that is parsed from a disk, also behind valid checksums: an error, and never a panic, a hang
//! or a huge allocation. `LRCFS_FUZZ_SEEDS=600..5000` runs other seeds than the usual ones.

mod exercise;
mod parsers;
mod pools;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use fastrand::Rng;

/// Far more than any pool here needs at once.
const MOST_BYTES: usize = 128 << 20;

thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

// SAFETY: every call is passed to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Runs what `prepare` returns once for each seed, on a thread that is left behind if it hangs.
fn fuzz<F: FnMut(&mut Rng)>(seeds: u64, prepare: impl FnOnce() -> F + Send + 'static) {
    let range = |text: String| text.split_once("..").map(|(from, to)| (from.parse().unwrap(), to.parse().unwrap()));
    let (from, to): (u64, u64) = std::env::var("LRCFS_FUZZ_SEEDS").ok().and_then(range).unwrap_or((0, seeds));
    let (sender, outcomes) = mpsc::channel();
    let thread = std::thread::spawn(move || {
        fastrand::seed(0);
        let mut run = prepare();
        for seed in from..to {
            LARGEST.set(0);
            fastrand::seed(seed + 1);
            let survived = catch_unwind(AssertUnwindSafe(|| run(&mut Rng::with_seed(seed)))).is_ok();
            sender.send(survived && LARGEST.get() <= MOST_BYTES).unwrap();
        }
    });
    let has_failed = |seed: &u64| match outcomes.recv_timeout(Duration::from_secs(30)) {
        Ok(survived) => !survived,
        Err(RecvTimeoutError::Timeout) => panic!("seed {seed} hangs"),
        Err(RecvTimeoutError::Disconnected) => panic!("the preparation failed"),
    };
    let failed: Vec<_> = (from..to).filter(has_failed).collect();
    thread.join().unwrap();
    assert!(failed.is_empty(), "seeds {failed:?} panic or allocate too much");
}

/// A number at or near an edge.
fn edge(rng: &mut Rng) -> u64 {
    match rng.u8(..4) {
        0 => rng.u64(..4),
        1 => rng.u64(..40),
        _ => (u64::MAX >> rng.choice([0, 0, 1, 24, 32, 32, 33, 40, 48, 56]).unwrap()) - rng.u64(..2),
    }
}

/// Changes `bytes` in one place. Mostly it keeps the structure, by putting one variable-length number for another.
fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..=bytes.len());
    let mut tail = bytes.split_off(at);
    match (rng.u8(..10), tail.first_mut()) {
        (0, _) => tail.clear(),
        (1, _) | (_, None) => bytes.extend((0..rng.u8(1..9)).map(|_| rng.u8(..))),
        (2, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        (3, Some(byte)) => *byte = rng.u8(..),
        (4, _) => {
            let fill = rng.choice([0, u8::MAX]).unwrap();
            tail.iter_mut().take(rng.usize(1..9)).for_each(|byte| *byte = fill);
        }
        _ => {
            while bytes.pop_if(|byte| *byte >= 0x80).is_some() {}
            tail.drain(..tail.iter().position(|byte| *byte < 0x80).map_or(0, |end| end + 1));
            bytes.extend(lrcfs::pool::frame::encode(&edge(rng)));
        }
    }
    bytes.extend(tail);
}
