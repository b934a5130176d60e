//! Memory in huge pages. Direct I/O pins its buffer page by page, which for small pages costs nearly as much as hashing it.

use std::ffi::c_void;
use std::ops::{Deref, DerefMut};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_PAGE_BYTES: usize = 2 << 20;
pub const HALF_BYTES: usize = HUGE_PAGE_BYTES / 2;

/// Sole owner of [`HALF_BYTES`] of an anonymous mapping.
pub struct HalfPage(*mut c_void);

// SAFETY: it owns its bytes as a `Box<[u8]>` would.
unsafe impl Send for HalfPage {}
// SAFETY: as above, and a shared reference only reads them.
unsafe impl Sync for HalfPage {}

impl HalfPage {
    /// Both halves of one huge page, or of small ones where the kernel has no huge page to give.
    pub fn pair() -> Option<[Self; 2]> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the mapping is new, and all offsets stay within it. We keep its one aligned huge page, and unmap the
        // rest, to which nothing refers.
        unsafe {
            let start =
                mmap_anonymous(std::ptr::null_mut(), 2 * HUGE_PAGE_BYTES, protection, MapFlags::PRIVATE).ok()?;
            let before = start.addr().next_multiple_of(HUGE_PAGE_BYTES) - start.addr();
            let page = start.byte_add(before);
            if before > 0 {
                munmap(start, before).ok();
            }
            munmap(page.byte_add(HUGE_PAGE_BYTES), HUGE_PAGE_BYTES - before).ok();
            madvise(page, HUGE_PAGE_BYTES, Advice::LinuxHugepage).ok();
            Some([Self(page), Self(page.byte_add(HALF_BYTES))])
        }
    }
}

impl Deref for HalfPage {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes are mapped, initialised by the kernel, and ours alone until we are dropped.
        unsafe { std::slice::from_raw_parts(self.0.cast(), HALF_BYTES) }
    }
}

impl DerefMut for HalfPage {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and we are borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.0.cast(), HALF_BYTES) }
    }
}

impl Drop for HalfPage {
    fn drop(&mut self) {
        // SAFETY: no borrow outlives us, and the other half is a range of its own.
        unsafe { munmap(self.0, HALF_BYTES).ok() };
    }
}
