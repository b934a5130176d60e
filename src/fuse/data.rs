//! Opening, reading and writing files.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, LazyLock};

use fuser::{FileHandle, FopenFlags, OpenAccMode, OpenFlags, ReplyData, ReplyWrite, WriteFlags};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::convert::errno;
use super::device::Device;
use super::{Caches, kernel};
use crate::fs::{Fs, FsError, Ino, Reader, Wait};

/// A request of more than this belongs to a stream.
pub const SMALL_BYTES: usize = 128 << 10;
/// How many copies of waiting writes are kept for reuse. Fresh memory costs a fault for each page.
const SPARE_BUFFERS: usize = 4;
/// How many large reads run at once. That keeps the disks busy, and each can take 3 MiB.
const LARGE_READS: usize = 12;

const CACHED: FileHandle = FileHandle(0);
const DIRECT: FileHandle = FileHandle(1);

/// How often each file is open, which decides who may write past the kernel's cache.
pub struct Handles {
    counts: Mutex<HashMap<Ino, u32>>,
    direct_writes: bool,
}

impl Handles {
    pub fn new() -> Self {
        Self { counts: Mutex::default(), direct_writes: kernel::direct_writes_are_coherent() }
    }

    /// A lone writer that cannot read saves a copy and a request by going direct. Where the file is open already it may
    /// be mapped, and only the cache keeps a mapping in step with writes.
    pub fn open(&self, ino: Ino, flags: OpenFlags) -> (FileHandle, FopenFlags) {
        let alone = *self.counts.lock().entry(ino).and_modify(|count| *count += 1).or_insert(1) == 1;
        let always = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        if alone && self.direct_writes && flags.acc_mode() == OpenAccMode::O_WRONLY {
            (DIRECT, always | FopenFlags::FOPEN_DIRECT_IO)
        } else {
            (CACHED, always)
        }
    }

    pub fn close(&self, ino: Ino) {
        if let Entry::Occupied(mut count) = self.counts.lock().entry(ino) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// A read that the kernel has asked for.
pub struct Read {
    pub request: u64,
    pub ino: Ino,
    pub offset: u64,
    pub size: usize,
}

impl Read {
    /// Reads and replies. With [`Wait::No`] it hands `reply` back instead of waiting, or of keeping others waiting.
    pub fn run(&self, fs: &Fs, device: &Device, wait: Wait, reply: ReplyData) -> Option<ReplyData> {
        let reader = Reader { borrows: true, can_poll: &|| wait == Wait::Yes || !device.has_request(), ..wait.into() };
        with_buffer(self.size, |buffer| {
            match fs.gather(self.ino, self.offset, buffer, reader) {
                Ok(found) if found.has_loan() => device.reply(self.request, reply, &found.slices(buffer)),
                Ok(found) => reply.data(&buffer[..found.len]),
                Err(FsError::WouldBlock) => return Some(reply),
                Err(error) => reply.error(errno(error)),
            }
            None
        })
    }
}

/// For a large read, this waits until fewer than [`LARGE_READS`] others have a buffer.
fn with_buffer<T>(len: usize, read: impl FnOnce(&mut [u8]) -> T) -> T {
    thread_local!(static SMALL: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    static LARGE: LazyLock<Mutex<Vec<Vec<u8>>>> = LazyLock::new(|| Mutex::new(vec![vec![]; LARGE_READS]));
    static RETURNED: Condvar = Condvar::new();
    let run = |buffer: &mut Vec<u8>| {
        if buffer.len() < len {
            *buffer = vec![0; len];
        }
        read(&mut buffer[..len])
    };
    if len <= SMALL_BYTES {
        return SMALL.with_borrow_mut(run);
    }
    let mut free = LARGE.lock();
    RETURNED.wait_while(&mut free, |free| free.is_empty());
    let mut buffer = free.pop().unwrap_or_default();
    let result = MutexGuard::unlocked(&mut free, || run(&mut buffer));
    free.push(buffer);
    RETURNED.notify_one();
    result
}

/// A write, apart from its bytes.
pub struct Write {
    ino: Ino,
    offset: u64,
    drop_setid: bool,
    /// These are a mapping's dirty pages. The kernel takes any count as a sign that all were written.
    write_back: bool,
    /// For a cached write the kernel follows `O_SYNC` with an `fsync`, and asks for the mode once setuid has gone. For a
    /// direct one it does neither.
    direct: bool,
    pub durable: bool,
}

impl Write {
    pub fn new(ino: Ino, handle: FileHandle, offset: u64, flags: OpenFlags, how: WriteFlags) -> Self {
        Self {
            ino,
            offset,
            drop_setid: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            write_back: how.contains(WriteFlags::FUSE_WRITE_CACHE),
            direct: handle == DIRECT,
            durable: handle == DIRECT && flags.0 & libc::O_DSYNC != 0,
        }
    }

    /// Writes and replies. With [`Wait::No`] it hands `reply` back instead of waiting.
    pub fn run(&self, fs: &Fs, caches: &Caches, data: &[u8], wait: Wait, reply: ReplyWrite) -> Option<ReplyWrite> {
        let is_setid = || fs.getattr(self.ino).is_ok_and(|attr| attr.mode & (libc::S_ISUID | libc::S_ISGID) != 0);
        let changes_mode = self.direct && self.drop_setid && is_setid();
        let written = fs.write(self.ino, self.offset, data, self.drop_setid, wait);
        if changes_mode {
            caches.drop_attributes(self.ino);
        }
        match written.and_then(|count| if self.durable { fs.sync().map(|()| count) } else { Ok(count) }) {
            Ok(count) if self.write_back && count < data.len() => reply.error(errno(FsError::NoSpace)),
            Ok(count) => reply.written(count as u32),
            Err(FsError::WouldBlock) => return Some(reply),
            Err(error) => reply.error(errno(error)),
        }
        None
    }
}

/// Copies of the bytes of writes that wait, since the next request overwrites the original.
#[derive(Clone, Default)]
pub struct Copies(Arc<Mutex<Vec<Vec<u8>>>>);

impl Copies {
    pub fn make(&self, data: &[u8]) -> Vec<u8> {
        let mut copy = self.0.lock().pop().unwrap_or_default();
        copy.clear();
        copy.extend_from_slice(data);
        copy
    }

    pub fn give_back(&self, copy: Vec<u8>) {
        let mut spare = self.0.lock();
        if spare.len() < SPARE_BUFFERS {
            spare.push(copy);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn large_reads_take_turns_and_all_get_one() {
        let (running, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let read = |buffer: &mut [u8]| {
            assert!(running.fetch_add(1, SeqCst) < LARGE_READS);
            std::thread::sleep(std::time::Duration::from_millis(20));
            done.fetch_add(buffer.len(), SeqCst);
            running.fetch_sub(1, SeqCst);
        };
        std::thread::scope(|scope| (0..60).for_each(|_| drop(scope.spawn(|| with_buffer(SMALL_BYTES + 1, read)))));
        assert_eq!(done.into_inner(), 60 * (SMALL_BYTES + 1));
    }
}
