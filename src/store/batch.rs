//! Bytes of a segment in memory, laid out as shards, from the first append until they are on the disks.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use super::Layout;
use super::block::ShardKey;
use super::layout::{BLOCK_BYTES, Span};
use crate::code::Code;
use crate::disk::Buffer;

/// Space on every disk that is spoken for, until this is dropped.
pub(super) struct Promise {
    total: Arc<AtomicU64>,
    bytes: u64,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

pub(super) struct Batch {
    /// Its offset in the segment, where a band starts.
    pub start: u64,
    /// Of the bytes from `start`, as many as fit.
    pub layout: Layout,
    data: Vec<RwLock<Buffer>>,
    parity: OnceLock<Vec<Mutex<Option<Buffer>>>>,
    promise: Mutex<Option<Promise>>,
}

impl Batch {
    pub fn new(start: u64, layout: Layout) -> Self {
        let data = (0..layout.k).map(|_| RwLock::new(Buffer::new(layout.shard_bytes() as usize))).collect();
        Self { start, layout, data, parity: OnceLock::new(), promise: Mutex::new(None) }
    }

    /// A batch of exactly `bytes`, padded with zeros: the end of a segment.
    pub fn holding(k: usize, start: u64, bytes: &[u8]) -> Self {
        let batch = Self::new(start, Layout { k, bytes: bytes.len() as u64 });
        batch.data.iter().for_each(|shard| shard.write().fill(0));
        batch.copy_in(start, bytes);
        batch
    }

    /// Counts it against `total` until [`Batch::keep_promise`].
    pub fn promised(self, total: &Arc<AtomicU64>) -> Arc<Self> {
        let bytes = self.layout.shard_bytes();
        total.fetch_add(bytes, Relaxed);
        *self.promise.lock() = Some(Promise { total: total.clone(), bytes });
        Arc::new(self)
    }

    pub fn keep_promise(&self) {
        self.promise.lock().take();
    }

    pub fn end(&self) -> u64 {
        self.start + self.layout.bytes
    }

    fn spans(&self, offset: u64, len: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
        let from = offset - self.start;
        self.layout.spans(from..from + len as u64).map(|Span { position, stripe, within }| {
            let block = stripe as usize * BLOCK_BYTES;
            (position, block + within.start..block + within.end)
        })
    }

    pub fn copy_in(&self, offset: u64, mut bytes: &[u8]) {
        for (position, range) in self.spans(offset, bytes.len()) {
            let (head, rest) = bytes.split_at(range.len());
            self.data[position].write()[range].copy_from_slice(head);
            bytes = rest;
        }
    }

    /// Returns how many bytes it had.
    pub fn copy_out(&self, offset: u64, out: &mut [u8]) -> usize {
        let mut done = 0;
        for (position, range) in self.spans(offset, out.len()) {
            out[done..done + range.len()].copy_from_slice(&self.data[position].read()[range.clone()]);
            done += range.len();
        }
        done
    }

    /// Hands `write` the first `len` bytes of one shard, checksums in place. The first caller encodes for all.
    pub fn with_shard<T>(
        &self,
        code: &Code,
        key: ShardKey,
        stripe: u64,
        len: usize,
        write: impl FnOnce(&[u8]) -> T,
    ) -> T {
        let parity = self.parity.get_or_init(|| self.encode(code, len));
        if let Some(shard) = self.data.get(key.position) {
            let mut shard = shard.write();
            key.stamp(stripe, &mut shard[..len]);
            return write(&RwLockWriteGuard::downgrade(shard)[..len]);
        }
        let mut shard = parity[key.position - code.k()].lock().take().expect("each shard is written once");
        key.stamp(stripe, &mut shard);
        write(&shard)
    }

    fn encode(&self, code: &Code, len: usize) -> Vec<Mutex<Option<Buffer>>> {
        let guards: Vec<_> = self.data.iter().map(RwLock::read).collect();
        let data: Vec<_> = guards.iter().map(|shard| &shard[..len]).collect();
        let mut parity: Vec<_> = (code.k()..code.n()).map(|_| Buffer::new(len)).collect();
        let mut rooms: Vec<_> = parity.iter_mut().map(|shard| &mut shard[..]).collect();
        code.encode(&data, &mut rooms).expect("the shards are as many as the code has, and equally long");
        parity.into_iter().map(|shard| Mutex::new(Some(shard))).collect()
    }
}
