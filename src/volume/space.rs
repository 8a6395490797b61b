//! How much more can be written, and a writer's plea to the worker when that is nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::background::Background;
use super::catalog::{Catalog, State};
use super::roster::Roster;
use crate::base::PAGE;
use crate::base::sync::{Condvar, Instant, Mutex};
use crate::meta::{Coverage, Slack};
use crate::store::{Room, Store, capacity, rooms, spare_rooms};

/// How long a write waits for some space to be reclaimed before it gets ENOSPC.
const RECLAIM_WAIT: Duration = Duration::from_secs(60);
/// How long an overwrite gives way to writers that have less room than it has.
const GIVING_WAY: Duration = Duration::from_secs(1);
/// What an empty volume may have, however few its records. It does not count as used.
pub(super) const SMALL_METADATA_BYTES: u64 = 256 << 10;

pub struct Space {
    pub(super) roster: Arc<Roster>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) store: Arc<Store>,
    pub(super) background: Arc<Background>,
    room_bytes: AtomicU64,
    overwrite_room_bytes: AtomicU64,
    has_majority: AtomicBool,
    takes_data: AtomicBool,
    /// Keeps an older figure from being stored over a newer one.
    updating: Mutex<()>,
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
    asked: Ticket,
    answered: Ticket,
    progress_count: u64,
    last_progress: Option<Instant>,
    /// The writers that are waiting for room to grow into.
    growers: usize,
}

/// Stands for all pleas up to some moment.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// Slows overwrites down for as long as it lives.
pub(super) struct Grower<'a>(&'a Space);

impl Drop for Grower<'_> {
    fn drop(&mut self) {
        self.0.plea.lock().growers -= 1;
        self.0.answered.notify_all();
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub used_bytes: u64,
    /// The part of that which is metadata.
    pub metadata_bytes: u64,
    pub free_bytes: u64,
}

impl Space {
    pub(super) fn new(
        roster: &Arc<Roster>,
        catalog: &Arc<Catalog>,
        store: &Arc<Store>,
        background: &Arc<Background>,
    ) -> Self {
        Self {
            roster: Arc::clone(roster),
            catalog: Arc::clone(catalog),
            store: Arc::clone(store),
            background: Arc::clone(background),
            room_bytes: AtomicU64::new(0),
            overwrite_room_bytes: AtomicU64::new(0),
            has_majority: AtomicBool::new(false),
            takes_data: AtomicBool::new(false),
            updating: Mutex::default(),
            plea: Mutex::default(),
            answered: Condvar::default(),
        }
    }

    pub fn is_writable(&self) -> bool {
        !self.roster.is_read_only() && self.has_majority.load(Relaxed)
    }

    /// At least k members can be written.
    pub(super) fn takes_data(&self) -> bool {
        self.takes_data.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        let (stored, buffered) = (self.catalog)
            .in_memory(|state| (state.tables.totals().data_bytes(), state.backlog.bytes()));
        // Every member has a copy. This is the file data that would fit in their place.
        let each = (self.roster.mirror.used_bytes()).saturating_sub(SMALL_METADATA_BYTES);
        let layout = self.roster.layout();
        let copies = self.roster.members.staying().len() as u64;
        let metadata_bytes = each * copies * layout.k() as u64 / layout.width() as u64;
        Usage {
            used_bytes: stored.saturating_add(buffered + metadata_bytes),
            metadata_bytes,
            free_bytes: self.room_bytes.load(Relaxed).saturating_sub(buffered),
        }
    }

    /// Works out the room from what the members last reported.
    pub fn update(&self) {
        let (_updating, members) = (self.updating.lock(), &self.roster.members);
        let (rooms, layout) = (spare_rooms(&members.staying()), self.roster.layout());
        let data_in = |free: fn(&Room) -> u64| {
            (self.store).data_in(&layout, capacity(&layout, rooms.iter().map(free).collect()))
        };
        self.takes_data.store(rooms.len() >= layout.k(), Relaxed);
        (self.room_bytes).store(data_in(|room| room.free_bytes), Relaxed);
        (self.overwrite_room_bytes).store(data_in(|room| room.overwrite_bytes), Relaxed);
        let is_sound = |member| members.sound_link(member).is_some();
        let has_majority = self.roster.mirror.tally(is_sound).is_some();
        self.has_majority.store(has_majority, Relaxed);
    }

    /// What the members hold for commits, and what one of all that is pending could take.
    pub(super) fn slack(&self, state: &State) -> Slack {
        let mut slack = self.roster.mirror.slack(state.tables.pending());
        slack.needed += state.earmarked_pages;
        slack
    }

    /// Returns whether there is now this much slack.
    pub(super) fn grow_slack(
        &self,
        pages: usize,
        coverage: Coverage,
        allowance: impl Fn(&Room) -> u64,
    ) -> bool {
        let rooms = rooms(&self.roster.members.all());
        (self.roster.mirror).grow_slack(pages, coverage, |member, growth| {
            let mut theirs = rooms.iter().filter(|room| room.member == member);
            theirs.any(|room| allowance(room) >= (growth * PAGE) as u64)
        })
    }

    pub(super) fn fits(&self, state: &State, bytes: u64, need: Need) -> bool {
        let room = match need {
            Need::Growth => &self.room_bytes,
            Need::Overwrite => &self.overwrite_room_bytes,
        };
        state.backlog.bytes().saturating_add(bytes) <= room.load(Relaxed)
    }

    pub(super) fn begin_waiting_to_grow(&self) -> Grower<'_> {
        self.plea.lock().growers += 1;
        Grower(self)
    }

    /// Overwrites would take all that is freed, so that a grower got neither room nor a refusal.
    pub(super) fn give_way_to_growers(&self) {
        (self.answered).wait_while_for(&mut self.plea.lock(), |plea| plea.growers > 0, GIVING_WAY);
    }

    /// Returns whether the worker has made progress.
    pub(super) fn plead(&self, need: Need, began: Instant) -> bool {
        let mut plea = self.plea.lock();
        plea.open = plea.open.max(Some(need));
        plea.asked.0 += 1;
        self.store.attention.raise();
        let (ticket, progress) = (plea.asked, plea.progress_count);
        let deadline = plea.last_progress.map_or(began, |it| it.max(began)) + RECLAIM_WAIT;
        let is_awaited = |plea: &mut Plea| {
            plea.answered < ticket
                && plea.progress_count == progress
                && self.background.is_running()
        };
        (self.answered).wait_while_for(&mut plea, is_awaited, deadline - Instant::now());
        plea.progress_count > progress
    }

    /// What a writer is waiting for room for.
    pub fn wanted(&self) -> Option<Need> {
        self.plea.lock().open
    }

    /// To be taken before looking for room. A failure answers no plea that came later.
    pub fn ticket(&self) -> Ticket {
        self.plea.lock().asked
    }

    pub fn answer(&self, ticket: Ticket, made_progress: bool) {
        let mut plea = self.plea.lock();
        plea.answered = plea.answered.max(ticket);
        if made_progress || plea.asked == ticket {
            plea.open = None;
        }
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
