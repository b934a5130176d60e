//! A direct read that its caller polls for, and can walk away from: Linux's native asynchronous I/O.
//!
//! On flash this takes two thirds of the time of a read through the cache, which has pages to find and a copy to make.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use parking_lot::Mutex;

use super::Buffer;

/// How many reads may be under way after their callers have given up.
const SLOTS: usize = 16;

/// The kernel's `struct iocb`. With the command 0 it is a `pread`.
#[repr(C)]
#[derive(Default)]
struct Request {
    slot: u64,
    /// The flags are in the upper half, whatever the byte order. The kernel writes its key to the other.
    flags_and_key: u64,
    command: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    len: u64,
    offset: u64,
    unused: [u64; 2],
}

/// The kernel's `struct io_event`.
#[repr(C)]
#[derive(Default)]
struct Event {
    slot: u64,
    request: u64,
    result: i64,
    unused: i64,
}

struct Context {
    id: libc::c_ulong,
    /// The kernel owns a slot's buffer until it has reported on that slot.
    slots: [Option<Buffer>; SLOTS],
}

/// It is never destroyed, so no buffer is freed under the kernel.
static CONTEXT: LazyLock<Option<Mutex<Context>>> = LazyLock::new(|| {
    let mut id = 0;
    // SAFETY: the kernel writes one `aio_context_t` to `id`.
    let made = unsafe { libc::syscall(libc::SYS_io_setup, SLOTS as libc::c_uint, &raw mut id) } == 0;
    made.then(|| Mutex::new(Context { id, slots: Default::default() }))
});

/// Reads `len` bytes of a file that is open for direct I/O, polling while `go_on` holds.
///
/// None if that did not bring them all, or the read could not start without waiting, or another thread is at it.
pub fn read(file: &File, offset: u64, len: usize, mut go_on: impl FnMut() -> bool) -> Option<Buffer> {
    let mut context = CONTEXT.as_ref()?.try_lock()?;
    while context.slots.iter().any(Option::is_some) && context.reap().is_some() {}
    let slot = context.submit(file, offset, len)?;
    loop {
        match context.reap() {
            Some((done, result, buffer)) if done == slot => return buffer.filter(|_| result == len as i64),
            None if !go_on() => return None,
            _ => {}
        }
    }
}

impl Context {
    fn submit(&mut self, file: &File, offset: u64, len: usize) -> Option<usize> {
        let slot = self.slots.iter().position(Option::is_none)?;
        let mut request = Request {
            slot: slot as u64,
            flags_and_key: (libc::RWF_NOWAIT as u64) << 32,
            descriptor: file.as_raw_fd() as u32,
            buffer: self.slots[slot].insert(Buffer::in_one_piece(len)).as_mut_ptr().expose_provenance() as u64,
            len: len as u64,
            offset,
            ..Request::default()
        };
        let mut requests = [&raw mut request];
        // SAFETY: the kernel is done with the request when this returns. The buffer points to `len` bytes, which
        // stay in the slot, untouched, until `reap` hears of them.
        let started =
            unsafe { libc::syscall(libc::SYS_io_submit, self.id, 1 as libc::c_long, requests.as_mut_ptr()) } == 1;
        self.slots[slot].take_if(|_| !started);
        started.then_some(slot)
    }

    /// A read that has ended, if any has: its slot, its result and its buffer.
    fn reap(&mut self) -> Option<(usize, i64, Option<Buffer>)> {
        // Zero in the `timespec` of any architecture.
        let (mut event, no_time, none, one) = (Event::default(), [0u64; 2], 0 as libc::c_long, 1 as libc::c_long);
        // SAFETY: there is room for the one event that we ask for.
        let count = unsafe { libc::syscall(libc::SYS_io_getevents, self.id, none, one, &raw mut event, &no_time) };
        let slot = (count == 1).then_some(event.slot as usize)?;
        Some((slot, event.result, self.slots.get_mut(slot)?.take()))
    }
}

#[cfg(test)]
mod tests {
    use std::io::{IoSliceMut, Write};

    use rustix::io::{Errno, ReadWriteFlags, preadv2};

    use super::*;

    const LEN: usize = 16 << 10;

    #[test]
    fn a_read_gets_its_own_bytes_however_many_were_abandoned() {
        let (mut rng, mut file) = (fastrand::Rng::with_seed(1), tempfile::tempfile().unwrap());
        (0..=u8::MAX).for_each(|mark| file.write_all(&[mark; LEN]).unwrap());
        file.sync_all().unwrap();
        _ = rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::DIRECT);
        let probe = preadv2(&file, &mut [IoSliceMut::new(&mut Buffer::new(LEN))], 0, ReadWriteFlags::NOWAIT);
        let mut served = 0;
        for _ in 0..2000 {
            let (mark, waits) = (rng.u8(..), rng.u8(..20) == 0);
            if let Some(bytes) = read(&file, (usize::from(mark) * LEN) as u64, LEN, || waits) {
                assert!(*bytes == [mark; LEN]);
                served += 1;
            }
        }
        assert_eq!(served > 0, probe != Err(Errno::OPNOTSUPP), "{probe:?}");
        assert!(read(&file, 255 * LEN as u64, 2 * LEN, || true).is_none());
    }
}
