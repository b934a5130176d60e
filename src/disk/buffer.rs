//! Sector-aligned buffers, recycled because fresh pages cost more than the I/O into them.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::SECTOR_BYTES;
use super::pages::{HALF_BYTES, Pages};

const SMALLEST_RECYCLED_BYTES: usize = 64 << 10;
const MOST_SPARE_BYTES: usize = 32 << 20;

enum Memory {
    /// With a sector to spare, for alignment.
    Heap(Vec<u8>),
    Mapped(Pages),
}

impl Memory {
    fn new(size: usize) -> Self {
        if size == HALF_BYTES
            && let Some([first, second]) = Pages::halves()
        {
            SPARES.lock().put(Self::Mapped(second));
            return Self::Mapped(first);
        }
        let mapped = (size >= SMALLEST_RECYCLED_BYTES).then(|| Pages::new(size)).flatten();
        mapped.map_or_else(|| Self::Heap(vec![0; size + SECTOR_BYTES]), Self::Mapped)
    }

    fn size(&self) -> usize {
        match self {
            Self::Heap(bytes) => bytes.len().saturating_sub(SECTOR_BYTES),
            Self::Mapped(pages) => pages.len(),
        }
    }
}

struct Spares {
    memories: Vec<Memory>,
    bytes: usize,
}

static SPARES: Mutex<Spares> = Mutex::new(Spares::NONE);

impl Spares {
    const NONE: Self = Self { memories: Vec::new(), bytes: 0 };

    fn take(&mut self, size: usize) -> Option<Memory> {
        // The newest is the likeliest to be in a CPU cache.
        let at = self.memories.iter().rposition(|memory| memory.size() == size)?;
        self.bytes -= size;
        Some(self.memories.remove(at))
    }

    fn put(&mut self, memory: Memory) {
        self.bytes += memory.size();
        self.memories.push(memory);
        while self.bytes > MOST_SPARE_BYTES {
            self.bytes -= self.memories.remove(0).size();
        }
    }
}

/// Gives recycled buffers back to the system.
pub fn release_spare_buffers() {
    let spares = std::mem::replace(&mut *SPARES.lock(), Spares::NONE);
    if spares.bytes > 0 {
        drop(spares);
        // SAFETY: it takes no pointer. Without it glibc keeps most of what a busy spell has freed.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0)
        };
    }
}

pub struct Buffer {
    memory: Memory,
    len: usize,
}

impl Buffer {
    /// A buffer that may still hold what its last user left in it.
    pub fn new(len: usize) -> Self {
        let size = len.next_power_of_two();
        let spare = (size >= SMALLEST_RECYCLED_BYTES).then(|| SPARES.lock().take(size)).flatten();
        Self { memory: spare.unwrap_or_else(|| Memory::new(size)), len }
    }

    /// A small buffer within a huge page, so that a device gets one address for it. That saves a tenth of a small read.
    pub(super) fn in_one_piece(len: usize) -> Self {
        let mut buffer = Self::new(len.max(HALF_BYTES));
        buffer.len = len;
        buffer
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::new(len);
        buffer.fill(0);
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.memory.size() >= SMALLEST_RECYCLED_BYTES {
            SPARES.lock().put(std::mem::replace(&mut self.memory, Memory::Heap(vec![])));
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap(bytes) => &bytes[bytes.as_ptr().align_offset(SECTOR_BYTES)..][..self.len],
            Memory::Mapped(pages) => &pages[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap(bytes) => {
                let start = bytes.as_ptr().align_offset(SECTOR_BYTES);
                &mut bytes[start..][..self.len]
            }
            Memory::Mapped(pages) => &mut pages[..self.len],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_apart() {
        let lengths = [1, 4096, 100_000, HALF_BYTES - 4096, HALF_BYTES, HALF_BYTES, HALF_BYTES, HALF_BYTES + 1];
        let mut buffers = lengths.map(Buffer::new);
        (0..).zip(&mut buffers).for_each(|(mark, buffer)| buffer.fill(mark));
        for ((mark, buffer), len) in (0..).zip(&buffers).zip(lengths) {
            assert_eq!((buffer.len(), buffer.as_ptr().addr() % SECTOR_BYTES), (len, 0));
            assert!(buffer.iter().all(|byte| *byte == mark));
        }
    }
}
