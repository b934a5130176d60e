//! How much the disks can still take, and what is held back from whom.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::layout::BAND_SHARD_BYTES;
use super::{Layout, Store};
use crate::code::Code;
use crate::pool::{DiskId, Role};

/// A segment's offsets have 32 bits.
const MOST_SEGMENT_BYTES: u64 = 3 << 30;

/// A shard is at most this fraction of a disk, so that compaction needs little room and has segments to choose from.
const LEAST_SHARDS_PER_DISK: u64 = 48;

/// Who wants space. Upkeep may use what is held back from users, since it needs room in order to make room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    User,
    Upkeep,
}

/// One member's space. Disks on one device each count an equal share of it.
#[derive(Clone, Debug)]
pub struct Room {
    pub disk: DiskId,
    pub group: Option<u8>,
    pub role: Role,
    pub live: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// Bytes of shards.
    pub held_bytes: u64,
    /// What it could hold in all: its share of the free space and of the shards on its device.
    pub usable_bytes: u64,
}

impl Room {
    /// Never given to users' shards: a delete needs new catalog pages before it frees anything.
    pub fn catalog_reserve(&self) -> u64 {
        (self.usable_bytes / 512).clamp(6 << 20, 1 << 30)
    }

    pub fn takes_data(&self) -> bool {
        self.live && self.role == Role::Active
    }
}

/// The space of all members at one moment, in the roster's order.
pub struct Rooms {
    pub rooms: Vec<Room>,
    pub code: Arc<Code>,
    /// The most that a new segment takes of each disk.
    pub shard_bytes: u64,
    promised_bytes: u64,
}

impl Store {
    pub fn set_held(&self, held: &BTreeMap<DiskId, u64>) {
        self.held.lock().clone_from(held);
    }

    pub fn rooms(&self) -> Rooms {
        let (members, held, code) = (self.pool.members(), self.held.lock().clone(), self.pool.code());
        let held_by = |disk| held.get(&disk).copied().unwrap_or(0);
        let spaces: Vec<_> = members.iter().map(|view| view.link.as_ref().ok().map(|link| link.space())).collect();
        // By device: how many disks that take data share it, and what all its disks hold.
        let mut devices: BTreeMap<u64, (u64, u64)> = BTreeMap::new();
        for (view, space) in members.iter().zip(&spaces) {
            if let Some(space) = space {
                let device = devices.entry(space.device).or_default();
                *device = (device.0 + u64::from(view.member.role == Role::Active), device.1 + held_by(view.member.id));
            }
        }
        let room = |(view, space): (&crate::pool::MemberView, &Option<crate::disk::Space>)| {
            let (sharers, all_held) = space.map_or((1, 0), |space| devices[&space.device]);
            let share = |bytes: u64| bytes / sharers.max(1);
            let (live, space) = (space.is_some(), space.unwrap_or_default());
            Room {
                disk: view.member.id,
                group: view.member.group,
                role: view.member.role,
                live,
                total_bytes: share(space.total_bytes),
                free_bytes: share(space.free_bytes),
                held_bytes: held_by(view.member.id),
                usable_bytes: share(space.free_bytes.saturating_add(all_held)),
            }
        };
        let rooms: Vec<Room> = members.iter().zip(&spaces).map(room).collect();

        let mut sizes: Vec<_> = rooms.iter().filter(|room| room.takes_data()).map(|room| room.usable_bytes).collect();
        sizes.sort_unstable();
        let narrowest = sizes.get(sizes.len().saturating_sub(code.n())).copied().unwrap_or(0);
        let by_setting = self.pool.settings().segment_bytes.min(MOST_SEGMENT_BYTES) / code.k() as u64;
        let bands = (by_setting.min(narrowest / LEAST_SHARDS_PER_DISK) / BAND_SHARD_BYTES).max(1);
        Rooms { rooms, code, shard_bytes: bands * BAND_SHARD_BYTES, promised_bytes: self.promised.load(Relaxed) }
    }
}

impl Rooms {
    pub fn get(&self, disk: DiskId) -> Option<&Room> {
        self.rooms.iter().find(|room| room.disk == disk)
    }

    pub fn reserve(&self, room: &Room, purpose: Purpose) -> u64 {
        match purpose {
            Purpose::User => room.catalog_reserve() + self.shard_bytes * 3 / 2,
            // The catalog may have grown since users were stopped, and compaction must still find room.
            Purpose::Upkeep => room.catalog_reserve() / 2,
        }
    }

    /// Bytes of shards that a disk can still take.
    pub fn room(&self, room: &Room, purpose: Purpose) -> u64 {
        room.free_bytes.saturating_sub(self.reserve(room, purpose) + self.promised_bytes)
    }

    pub(super) fn least_room(&self, disks: &[DiskId], purpose: Purpose) -> u64 {
        let rooms = self.rooms.iter().filter(|room| room.live && disks.contains(&room.disk));
        rooms.map(|room| self.room(room, purpose)).min().unwrap_or(0)
    }

    /// The file bytes that fit `code` if each disk that takes data offers `offer`, less the reserve.
    pub fn capacity(&self, code: &Code, offer: impl Fn(&Room) -> u64) -> u64 {
        let rooms = self.rooms.iter().filter(|room| room.takes_data());
        let offers: Vec<_> = rooms.map(|room| offer(room).saturating_sub(self.reserve(room, Purpose::User))).collect();
        // While disks are absent, their positions take no space.
        let width = code.n().min(offers.len());
        (stripe_capacity(offers, width) / BAND_SHARD_BYTES).saturating_mul(Layout::band_bytes(code.k()))
    }

    pub fn free_bytes(&self) -> u64 {
        self.capacity(&self.code, |room| room.free_bytes)
    }
}

/// The most that each position can hold when every stripe takes `width` different disks.
pub fn stripe_capacity(mut offers: Vec<u64>, width: usize) -> u64 {
    offers.sort_unstable_by(|a, b| b.cmp(a));
    let mut rest: u128 = offers.iter().copied().map(u128::from).sum();
    for (index, &offer) in offers.iter().enumerate().take(width) {
        // A disk that offers more than a position can hold fills that position, and no more.
        let level = rest / (width - index) as u128;
        if u128::from(offer) <= level {
            return level.try_into().unwrap_or(u64::MAX);
        }
        rest -= u128::from(offer);
    }
    0
}

#[cfg(test)]
mod tests {
    use super::stripe_capacity;

    #[test]
    fn capacity_is_the_highest_level_that_the_disks_can_fill() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let offers: Vec<u64> = (0..rng.usize(1..12)).map(|_| rng.u64(0..50)).collect();
            let width = rng.usize(1..12);
            let fills = |level: &u64| offers.iter().map(|offer| offer.min(level)).sum::<u64>() >= level * width as u64;
            assert_eq!(
                Some(stripe_capacity(offers.clone(), width)),
                (0..600).filter(fills).max(),
                "{offers:?} {width}"
            );
        }
    }
}
