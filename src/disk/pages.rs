//! Memory straight from the kernel. `malloc` would keep large buffers after they are freed, a heap of them for each thread.

use std::ffi::c_void;
use std::ops::{Deref, DerefMut};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const PROTECTION: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
const HUGE_PAGE_BYTES: usize = 2 << 20;
pub const HALF_BYTES: usize = HUGE_PAGE_BYTES / 2;

/// Sole owner of a range of an anonymous mapping: its start and its length.
pub struct Pages(*mut c_void, usize);

// SAFETY: it owns its bytes as a `Box<[u8]>` would.
unsafe impl Send for Pages {}
// SAFETY: as above, and a shared reference only reads them.
unsafe impl Sync for Pages {}

impl Pages {
    pub fn new(len: usize) -> Option<Self> {
        // SAFETY: the mapping is new.
        let start = unsafe { mmap_anonymous(std::ptr::null_mut(), len, PROTECTION, MapFlags::PRIVATE) };
        Some(Self(start.ok()?, len))
    }

    /// Both halves of one huge page, or of small ones where the kernel has no huge page to give. Direct I/O pins its
    /// buffer page by page, which for small pages costs nearly as much as hashing it.
    pub fn halves() -> Option<[Self; 2]> {
        // SAFETY: the mapping is new, and all offsets stay within it. We keep its one aligned huge page, and unmap the
        // rest, to which nothing refers.
        unsafe {
            let start =
                mmap_anonymous(std::ptr::null_mut(), 2 * HUGE_PAGE_BYTES, PROTECTION, MapFlags::PRIVATE).ok()?;
            let before = start.addr().next_multiple_of(HUGE_PAGE_BYTES) - start.addr();
            let page = start.byte_add(before);
            if before > 0 {
                munmap(start, before).ok();
            }
            munmap(page.byte_add(HUGE_PAGE_BYTES), HUGE_PAGE_BYTES - before).ok();
            madvise(page, HUGE_PAGE_BYTES, Advice::LinuxHugepage).ok();
            Some([Self(page, HALF_BYTES), Self(page.byte_add(HALF_BYTES), HALF_BYTES)])
        }
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes are mapped, initialised by the kernel, and ours alone until we are dropped.
        unsafe { std::slice::from_raw_parts(self.0.cast(), self.1) }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and we are borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.0.cast(), self.1) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: no borrow outlives us, and the other half of a huge page is a range of its own.
        unsafe { munmap(self.0, self.1).ok() };
    }
}
