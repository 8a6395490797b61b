//! Keeps the reserves as large as the data that is buffered.
//!
//! Whoever resizes them holds the writer, which keeps a flush from spending them meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::roster::Roster;
use crate::store::{BASE_RESERVE_BYTES, Store, Writer, rooms};

/// For the data that is buffered and the data that is being read. Each takes what the other leaves.
/// Half of the buffer is flushed at a time, and the sync that follows costs a hard disk 4 MiB.
const SHARED_MEMORY_BYTES: u64 = 96 << 20;
const LEAST_MEMORY_BYTES: u64 = 16 << 20;

pub fn memory_beside(others_bytes: u64) -> u64 {
    (SHARED_MEMORY_BYTES.saturating_sub(others_bytes)).max(LEAST_MEMORY_BYTES)
}

pub(super) struct Reserves {
    roster: Arc<Roster>,
    store: Arc<Store>,
    /// The buffered data that they can store.
    bytes: AtomicU64,
}

impl Reserves {
    pub fn new(roster: &Arc<Roster>, store: &Arc<Store>) -> Self {
        Self {
            roster: Arc::clone(roster),
            store: Arc::clone(store),
            bytes: AtomicU64::new(0),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn resting_bytes(&self) -> u64 {
        BASE_RESERVE_BYTES * self.k()
    }

    pub fn buffer_limit_bytes(&self) -> u64 {
        match self.bytes() {
            0 => self.resting_bytes(),
            reserved => reserved.min(memory_beside(self.store.fetched_bytes())),
        }
    }

    /// To be called under the lock on the tables, so that no later write counts on more.
    pub fn count_at_most(&self, bytes: u64) {
        self.bytes.fetch_min(bytes, Relaxed);
    }

    pub fn grow_for_heavy_writing(&self, writer: &Writer) {
        let rooms = rooms(&self.roster.members.staying());
        let smallest = rooms.iter().map(|room| room.shard_limit_bytes()).min();
        let share = (SHARED_MEMORY_BYTES / self.k()).min(2 * smallest.unwrap_or(0));
        self.grow_to(writer, share.next_multiple_of(BASE_RESERVE_BYTES / 16));
    }

    pub fn grow_for(&self, writer: &Writer, bytes: u64) {
        let share = bytes.div_ceil(self.k());
        self.grow_to(writer, share.next_multiple_of(BASE_RESERVE_BYTES));
    }

    pub fn shrink(&self, writer: &Writer) {
        self.store.set_reserves(BASE_RESERVE_BYTES);
        self.recount(writer);
    }

    pub fn recount(&self, _: &Writer) {
        let bytes = self.store.reserved_bytes(self.k() as usize) * self.k();
        self.bytes.store(bytes, Relaxed);
    }

    fn grow_to(&self, writer: &Writer, share: u64) {
        let held = self.bytes() / self.k();
        (self.store).set_reserves(held.max(share).max(BASE_RESERVE_BYTES));
        self.recount(writer);
    }

    fn k(&self) -> u64 {
        self.roster.k() as u64
    }
}
