//! Shard writes and syncs that have been sent to the disks, and what their outcome means for their segment.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::batch::Batch;
use super::{Segment, Store, StoreError, Wait};
use crate::code::Positions;
use crate::disk::Ticket;

/// Writers wait while more than this, parity included, is on its way to the disks.
const MOST_BYTES_IN_FLIGHT: u64 = 48 << 20;

/// One job on each disk of a segment.
pub(super) struct Flight {
    pub segment: Arc<Segment>,
    /// The batch written; none for a sync.
    pub batch: Option<Arc<Batch>>,
    /// The batch has acknowledged bytes, so it stays in memory until a sync has landed after it.
    pub precious: bool,
    /// The segment's offset that it reaches.
    pub end: u64,
    pub tickets: Vec<(usize, Ticket<()>)>,
    pub failed: Positions,
}

impl Flight {
    fn bytes(&self) -> u64 {
        self.batch.as_ref().map_or(0, |batch| batch.layout.shard_bytes() * self.segment.code.n() as u64)
    }

    /// Collects answers. True once all are in.
    fn collect(&mut self, wait: Wait) -> bool {
        while let Some((position, ticket)) = self.tickets.pop() {
            let result = match ticket.poll() {
                Some(result) => result,
                None if wait == Wait::Yes => ticket.wait(),
                None => {
                    self.tickets.push((position, ticket));
                    return false;
                }
            };
            if let Err(error) = result {
                log::debug!("shard {position} of segment {} was not written: {error}", self.segment.id);
                self.failed.insert(position);
            }
        }
        true
    }

    fn land(self) {
        let mut volatile = self.segment.volatile.lock();
        volatile.owed = volatile.owed | self.failed;
        volatile.broken |= !volatile.owed.is_empty() && !self.segment.code.is_correctable(volatile.owed);
        self.batch.iter().for_each(|batch| batch.keep_promise());
        match &self.batch {
            // A broken segment's batches stay in memory, from where they can be written elsewhere.
            _ if volatile.broken => {}
            Some(batch) if self.precious || volatile.landed < batch.start => {}
            Some(_) => volatile.landed = self.end,
            None => (volatile.landed, volatile.synced) = (self.end, self.end),
        }
        let landed = volatile.landed;
        volatile.batches.retain(|batch| batch.start >= landed);
    }
}

/// Flights land in the order in which they were sent.
#[derive(Default)]
pub(super) struct Flights {
    queue: Mutex<VecDeque<Flight>>,
    /// Held by whoever lands flights, with the one that is partly answered.
    landing: Mutex<Option<Flight>>,
    bytes: AtomicU64,
    sent: AtomicU64,
    landed: AtomicU64,
}

impl Flights {
    pub fn push(&self, flight: Flight) {
        self.bytes.fetch_add(flight.bytes(), SeqCst);
        let mut queue = self.queue.lock();
        queue.push_back(flight);
        self.sent.fetch_add(1, SeqCst);
    }

    /// Lands flights while `needed` holds. Without waiting, only those that are answered.
    fn land_while(&self, wait: Wait, needed: impl Fn() -> bool) {
        while needed() {
            let landing = if wait == Wait::Yes { Some(self.landing.lock()) } else { self.landing.try_lock() };
            let Some(mut landing) = landing.filter(|_| needed()) else { return };
            let Some(mut flight) = landing.take().or_else(|| self.queue.lock().pop_front()) else { return };
            if !flight.collect(wait) {
                *landing = Some(flight);
                return;
            }
            self.bytes.fetch_sub(flight.bytes(), SeqCst);
            flight.land();
            self.landed.fetch_add(1, SeqCst);
        }
    }
}

impl Store {
    /// Holds a writer back while the disks are behind.
    pub fn throttle(&self, wait: Wait) -> Result<(), StoreError> {
        let flights = &self.flights;
        let is_over = || flights.bytes.load(SeqCst) > MOST_BYTES_IN_FLIGHT;
        flights.land_while(Wait::No, || flights.landed.load(SeqCst) < flights.sent.load(SeqCst));
        flights.land_while(wait, is_over);
        if wait == Wait::No && is_over() { Err(StoreError::WouldBlock) } else { Ok(()) }
    }

    /// A mark for [`Store::land`]: all that has been sent so far.
    pub fn sent(&self) -> u64 {
        self.flights.sent.load(SeqCst)
    }

    /// Waits for the writes and syncs that were sent before `mark` was taken.
    pub fn land(&self, mark: u64) {
        self.flights.land_while(Wait::Yes, || self.flights.landed.load(SeqCst) < mark);
    }
}
