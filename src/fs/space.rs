//! How much more can be written, and what happens when that is nothing.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Errno, Result, State, Volume};
use crate::store::{BASE_RESERVE_BYTES, capacity, rooms, spare_rooms};

const LARGEST_BUFFER_BYTES: u64 = 64 << 20;
/// How long a write waits for dead space to be reclaimed before it gets ENOSPC.
const RECLAIM_WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Space {
    room_bytes: AtomicU64,
    has_majority: AtomicBool,
    /// At least k members can be written.
    takes_data: AtomicBool,
    /// What the reserves cover, when they have been grown.
    grown_buffer_bytes: AtomicU64,
    plea: Mutex<Plea>,
    answered: Condvar,
}

#[derive(Default)]
struct Plea {
    open: bool,
    freed_some: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub used_bytes: u64,
    pub free_bytes: u64,
}

impl Space {
    /// A writer is waiting for dead space to be reclaimed.
    pub fn is_wanted(&self) -> bool {
        self.plea.lock().open
    }

    pub fn answer(&self, freed_some: bool) {
        *self.plea.lock() = Plea {
            open: false,
            freed_some,
        };
        self.answered.notify_all();
    }
}

impl Volume {
    pub fn is_writable(&self) -> bool {
        !self.read_only && self.space.has_majority.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        self.view(|state| self.usage_in(state))
    }

    pub fn usage_in(&self, state: &State) -> Usage {
        let (stored, buffered) = (state.segments.data_bytes(), state.backlog.bytes());
        Usage {
            used_bytes: stored + buffered,
            free_bytes: self.space.room_bytes.load(Relaxed).saturating_sub(buffered),
        }
    }

    pub fn inode_count(&self) -> Result<u64> {
        Ok(self.with(|state| state.tables.counters())?.inodes)
    }

    /// Works out the room from what the members last reported.
    pub fn update_room(&self) {
        let free: Vec<_> = spare_rooms(&self.members.staying())
            .iter()
            .map(|room| room.free_bytes)
            .collect();
        let layout = self.config.read().layout.clone();
        self.space
            .takes_data
            .store(free.len() >= layout.k(), Relaxed);
        let bytes = capacity(&layout, free);
        // Checksums and padding take the rest.
        self.space.room_bytes.store(bytes - bytes / 200, Relaxed);
        let is_sound = |member| self.members.sound_link(member).is_some();
        let has_majority = self.mirror.tally(is_sound).is_some();
        self.space.has_majority.store(has_majority, Relaxed);
    }

    /// Fails unless the volume has room for this much more.
    pub(super) fn require_room(&self, bytes: u64) -> Result<()> {
        self.require_room_since(Instant::now(), bytes)
    }

    /// For a caller who has waited behind others, so that their waits do not add up.
    pub(super) fn require_room_since(&self, began: Instant, bytes: u64) -> Result<()> {
        let fits = || self.usage().free_bytes >= bytes;
        if fits() {
            return Ok(());
        }
        if !self.is_writable() {
            return Err(Errno(libc::EROFS));
        }
        if !self.space.takes_data.load(Relaxed) {
            return Err(Errno(libc::EIO));
        }
        self.flush()?;
        let deadline = began + RECLAIM_WAIT;
        // Even when the plea frees nothing, the worker may have done so just before it.
        let mut hopeful = true;
        loop {
            self.store.refresh_members();
            self.update_room();
            if fits() {
                return Ok(());
            }
            if !hopeful {
                return Err(Errno(libc::ENOSPC));
            }
            hopeful = self.plead_for_space(deadline);
        }
    }

    /// Returns whether some space was freed.
    fn plead_for_space(&self, deadline: Instant) -> bool {
        if !self.has_helpers.load(Relaxed) {
            return false;
        }
        let mut plea = self.space.plea.lock();
        plea.open = true;
        self.store.attention.raise();
        !self
            .space
            .answered
            .wait_until(&mut plea, deadline)
            .timed_out()
            && plea.freed_some
    }

    /// No more is buffered than the reserves can store.
    pub(super) fn buffer_limit_bytes(&self) -> u64 {
        match self.space.grown_buffer_bytes.load(Relaxed) {
            0 => BASE_RESERVE_BYTES * self.config.read().layout.k() as u64,
            grown => grown,
        }
    }

    /// The caller holds the writer.
    pub(super) fn grow_reserves(&self) {
        let k = self.config.read().layout.k() as u64;
        let smallest = rooms(&self.members.staying())
            .iter()
            .map(|room| room.shard_limit_bytes())
            .min();
        let per_member = (LARGEST_BUFFER_BYTES / k).min(2 * smallest.unwrap_or(0));
        let grown = self.store.set_reserves(BASE_RESERVE_BYTES + per_member);
        self.space
            .grown_buffer_bytes
            .store(if grown { per_member * k } else { 0 }, Relaxed);
    }

    /// Returns the reserves to their resting size, unless data is buffered.
    pub(super) fn shrink_reserves(&self) {
        let Some(_writer) = self.writer.try_lock().filter(|_| !self.read_only) else {
            return;
        };
        let Some(admission) = self.admission.try_lock() else {
            return;
        };
        let state = self.state.lock();
        if state.backlog.bytes() < BASE_RESERVE_BYTES {
            self.space.grown_buffer_bytes.store(0, Relaxed);
            drop((state, admission));
            self.store.set_reserves(BASE_RESERVE_BYTES);
        }
    }

    pub(super) fn spend_reserves(&self) {
        self.space.grown_buffer_bytes.store(0, Relaxed);
        self.store.spend_reserves();
    }
}
