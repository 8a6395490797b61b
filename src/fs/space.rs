//! How much more can be written, and what happens when that is nothing.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{Errno, Result, State, Volume};
use crate::base::sync::{Condvar, Instant, Mutex};
use crate::store::{Room, capacity, spare_rooms};

/// How long a write waits for some space to be reclaimed before it gets ENOSPC.
const RECLAIM_WAIT: Duration = Duration::from_secs(60);
/// What an empty volume may have, however few its records. It does not count as used.
pub(super) const SMALL_METADATA_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub struct Space {
    room_bytes: AtomicU64,
    overwrite_room_bytes: AtomicU64,
    has_majority: AtomicBool,
    /// At least k members can be written.
    takes_data: AtomicBool,
    /// The buffered data that the reserves can store.
    pub(super) reserved_bytes: AtomicU64,
    /// The size of the metadata when its unused pages were last given up.
    pub(super) released_bytes: AtomicU64,
    plea: Mutex<Plea>,
    answered: Condvar,
}

/// What room is wanted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Growth,
    /// The same amount becomes dead space, so waiting for the mover always helps.
    Overwrite,
}

#[derive(Default)]
struct Plea {
    open: Option<Need>,
    answer_count: u64,
    progress_count: u64,
    last_progress: Option<Instant>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub used_bytes: u64,
    /// The part of that which is metadata.
    pub metadata_bytes: u64,
    pub free_bytes: u64,
}

impl Space {
    /// What a writer is waiting for room for.
    pub fn wanted(&self) -> Option<Need> {
        self.plea.lock().open
    }

    pub fn answer(&self, made_progress: bool) {
        let mut plea = self.plea.lock();
        plea.open = None;
        plea.answer_count += 1;
        if made_progress {
            plea.progress_count += 1;
            plea.last_progress = Some(Instant::now());
        }
        self.answered.notify_all();
    }

    /// Grows each time that the worker has got nearer to having room for a writer.
    #[cfg(test)]
    pub fn progress_count(&self) -> u64 {
        self.plea.lock().progress_count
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
        // Every member has a copy. This is the file data that would fit in their place.
        let each = (self.mirror.used_bytes()).saturating_sub(SMALL_METADATA_BYTES);
        let layout = &self.config.read().layout;
        let copies = self.members.staying().len() as u64;
        let metadata_bytes = each * copies * layout.k() as u64 / layout.width() as u64;
        Usage {
            used_bytes: stored + buffered + metadata_bytes,
            metadata_bytes,
            free_bytes: self.space.room_bytes.load(Relaxed).saturating_sub(buffered),
        }
    }

    pub fn inode_count(&self) -> Result<u64> {
        Ok(self.with(|state| state.tables.counters())?.inodes)
    }

    /// Works out the room from what the members last reported.
    pub fn update_room(&self) {
        let rooms = spare_rooms(&self.members.staying());
        let layout = self.config.read().layout.clone();
        let data_in = |free: fn(&Room) -> u64| {
            let bytes = capacity(&layout, rooms.iter().map(free).collect());
            // Checksums and padding take the rest.
            bytes - bytes / 200
        };
        let space = &self.space;
        space.takes_data.store(rooms.len() >= layout.k(), Relaxed);
        (space.room_bytes).store(data_in(|room| room.free_bytes), Relaxed);
        (space.overwrite_room_bytes).store(data_in(|room| room.overwrite_bytes), Relaxed);
        let is_sound = |member| self.members.sound_link(member).is_some();
        let has_majority = self.mirror.tally(is_sound).is_some();
        self.space.has_majority.store(has_majority, Relaxed);
    }

    /// Fails unless the volume has room for this much more.
    pub(super) fn require_room(&self, bytes: u64) -> Result<()> {
        self.require_room_since(Instant::now(), bytes, || Ok(Need::Growth))
    }

    /// `began` is for a caller who has waited behind others, so that their waits do not add up.
    pub(super) fn require_room_since(
        &self,
        began: Instant,
        bytes: u64,
        need: impl FnOnce() -> Result<Need>,
    ) -> Result<()> {
        let fits = |need| {
            let room = match need {
                Need::Growth => &self.space.room_bytes,
                Need::Overwrite => &self.space.overwrite_room_bytes,
            };
            self.view(|state| state.backlog.bytes()) + bytes <= room.load(Relaxed)
        };
        if fits(Need::Growth) {
            return Ok(());
        }
        let need = need()?;
        if fits(need) {
            return Ok(());
        }
        if !self.is_writable() {
            return Err(Errno(libc::EROFS));
        }
        if !self.space.takes_data.load(Relaxed) {
            return Err(Errno(libc::EIO));
        }
        self.flush()?;
        self.shrink_reserves();
        // The worker may have freed space just before it found no more to free.
        let mut hopeful = true;
        loop {
            self.store.refresh_members();
            self.update_room();
            if fits(need) {
                return Ok(());
            }
            if !hopeful {
                return Err(Errno(libc::ENOSPC));
            }
            hopeful = self.plead_for_space(need, began);
        }
    }

    /// Returns whether the worker has made progress.
    fn plead_for_space(&self, need: Need, began: Instant) -> bool {
        let mut plea = self.space.plea.lock();
        plea.open = plea.open.max(Some(need));
        self.store.attention.raise();
        let (answers, progress) = (plea.answer_count, plea.progress_count);
        let deadline = plea.last_progress.map_or(began, |it| it.max(began)) + RECLAIM_WAIT;
        let is_awaited =
            |plea: &mut Plea| plea.answer_count == answers && self.has_helpers.load(Relaxed);
        (self.space.answered).wait_while_for(&mut plea, is_awaited, deadline - Instant::now());
        plea.progress_count > progress
    }
}
