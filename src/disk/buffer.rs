//! Sector-aligned buffers, recycled because fresh pages cost more than the I/O into them.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::SECTOR_BYTES;

const SMALLEST_RECYCLED_BYTES: usize = 64 << 10;
const MOST_SPARE_BYTES: usize = 64 << 20;

struct Spares {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

static SPARES: Mutex<Spares> = Mutex::new(Spares { buffers: Vec::new(), bytes: 0 });

pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// A buffer that may still hold what its last user left in it.
    pub fn new(len: usize) -> Self {
        let size = len.next_power_of_two() + SECTOR_BYTES;
        let memory = take_spare(size).unwrap_or_else(|| vec![0; size]);
        let start = memory.as_ptr().align_offset(SECTOR_BYTES);
        Self { memory, start, len }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::new(len);
        buffer.fill(0);
        buffer
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

fn take_spare(size: usize) -> Option<Vec<u8>> {
    if size < SMALLEST_RECYCLED_BYTES {
        return None;
    }
    let mut spares = SPARES.lock();
    // The newest is the likeliest to be in a CPU cache.
    let at = spares.buffers.iter().rposition(|memory| memory.len() == size)?;
    spares.bytes -= size;
    Some(spares.buffers.remove(at))
}

/// Gives recycled buffers back to the system.
pub fn release_spare_buffers() {
    *SPARES.lock() = Spares { buffers: Vec::new(), bytes: 0 };
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let size = self.memory.len();
        if size < SMALLEST_RECYCLED_BYTES {
            return;
        }
        let mut spares = SPARES.lock();
        spares.bytes += size;
        spares.buffers.push(std::mem::take(&mut self.memory));
        while spares.bytes > MOST_SPARE_BYTES {
            spares.bytes -= spares.buffers.remove(0).len();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
    }
}
