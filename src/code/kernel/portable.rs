//! The kernel for any processor: XOR a word at a time, and multiply by table.

use super::Kernel;
use super::pass::{self, Vector};
use crate::code::gf;

pub(super) static KERNEL: Kernel = Kernel { name: "portable", is_supported: || true, run: pass::run::<u64, 2> };

macro_rules! integer_vector {
    ($integer:ty) => {
        impl Vector for $integer {
            const BYTES: usize = size_of::<Self>();

            #[inline(always)]
            unsafe fn zero() -> Self {
                0
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                // SAFETY: the caller vouches for `BYTES` bytes.
                unsafe { from.cast::<Self>().read_unaligned() }
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: the caller vouches for `BYTES` bytes.
                unsafe { to.cast::<Self>().write_unaligned(self) }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                self ^ other
            }

            #[inline(always)]
            unsafe fn times(self, coefficient: u8) -> Self {
                Self::from_ne_bytes(self.to_ne_bytes().map(|byte| gf::mul(coefficient, byte)))
            }
        }
    };
}

integer_vector!(u8);
integer_vector!(u64);
