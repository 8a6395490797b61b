//! Accepts a change only if there is room for it: for its data in the log, and for its records in
//! the next commit.
//!
//! A change is made first and priced afterwards. If the slack does not cover all that is pending,
//! the change is taken back, and tried again once there is more slack or less pending. So commits
//! get smaller as room runs out, and at the very end hold one delete each.

use std::sync::Arc;

use super::buffer::WriteBuffer;
use super::catalog::State;
use super::commit::Committer;
use super::shrink::Shrinker;
use super::space::{Need, Space};
use super::{Errno, Error};
use crate::base::sync::Instant;
use crate::meta::{self, Coverage, Slack};
use crate::store::Room;

/// The worker's own small records cannot be held, and may always be pending.
const MOST_COMMITS_FOR_ROOM: u32 = 4;

pub struct Admission {
    space: Arc<Space>,
    buffer: Arc<WriteBuffer>,
    committer: Arc<Committer>,
    shrinker: Arc<Shrinker>,
}

/// What a change does to the space in use, in the long run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Grows,
    /// Grows, by file data that a commit has to flush first.
    Buffers,
    /// Never refused for lack of room.
    Frees,
}

/// Why a change was taken back.
enum Rejection<E> {
    Failed(E),
    Shortfall {
        /// A delete frees nothing if a snapshot keeps what it deletes.
        effect: Effect,
        slack: Slack,
        /// Nothing else was pending.
        was_alone: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    Ordinary,
    /// It waits for no hold, and makes no room.
    Passing,
    /// The other changes are being held for this one.
    Sole,
    /// As `Sole`, and it stays even if it does not fit.
    LastResort,
}

impl Effect {
    /// The slack that it must leave, so that deleting can always go on.
    fn wanted_pages(self, slack: Slack) -> usize {
        slack.needed + slack.resting / if self == Self::Frees { 4 } else { 2 }
    }

    /// What it may allocate just to spare itself a commit.
    fn comfortable_bytes(self, room: &Room) -> u64 {
        match self {
            Self::Frees => room.metadata_bytes() / 2,
            Self::Grows | Self::Buffers => room.metadata_bytes().min(room.free_bytes / 2),
        }
    }
}

impl Admission {
    pub(super) fn new(
        space: &Arc<Space>,
        buffer: &Arc<WriteBuffer>,
        committer: &Arc<Committer>,
        shrinker: &Arc<Shrinker>,
    ) -> Self {
        Self {
            space: Arc::clone(space),
            buffer: Arc::clone(buffer),
            committer: Arc::clone(committer),
            shrinker: Arc::clone(shrinker),
        }
    }

    /// Runs a user's change. `on_kept` runs in the same hold, once the change is sure to stay.
    pub fn admit<T>(
        &self,
        effect: Effect,
        mut change: impl FnMut(&mut State) -> Result<T, Errno>,
        on_kept: impl Fn(&T),
    ) -> Result<T, Errno> {
        self.space.background.note_activity();
        if !self.space.is_writable() {
            return Err(Errno(libc::EROFS));
        }
        let unless_closed = |state: &mut State| match state.is_closed {
            true => Err(Errno(libc::EROFS)),
            false => change(state),
        };
        self.price(effect, unless_closed, |state, value| {
            state.user_version = state.tables.version() + u64::from(state.tables.is_changing());
            on_kept(value);
        })
    }

    /// Runs a user's change that buffers up to `buffered_bytes` of data, and takes `bytes` of room.
    pub fn admit_data<T>(
        &self,
        (buffered_bytes, bytes): (u64, u64),
        need: impl Fn() -> Result<Need, Errno>,
        mut change: impl FnMut(&mut State) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        if !self.space.is_writable() {
            return Err(Errno(libc::EROFS));
        }
        loop {
            self.buffer.await_vacancy(buffered_bytes)?;
            let need = self.require_room(bytes, &need)?;
            // Others may have taken either since, so both are checked in the hold that uses them.
            let mut is_reserved = true;
            let if_it_fits = |state: &mut State| {
                is_reserved = self.buffer.is_reserved(state, buffered_bytes);
                let fits = is_reserved && self.space.fits(state, bytes, need);
                fits.then(|| change(state)).transpose()
            };
            match self.admit(Effect::Buffers, if_it_fits, |_| ())? {
                Some(value) => return Ok(value),
                None if is_reserved => {}
                None => self.buffer.reserve_for(buffered_bytes)?,
            }
        }
    }

    /// Runs a user's change at a moment when no data is buffered.
    pub fn admit_after_flush<T>(
        &self,
        mut change: impl FnMut(&mut State) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        loop {
            // Most of the data goes out before the writers are held up. A commit can end the hold.
            self.buffer.flush()?;
            let _intake = self.space.catalog.hold_intake();
            self.buffer.flush()?;
            let if_flushed = |state: &mut State| {
                (!state.tables.has_buffered_data())
                    .then(|| change(state))
                    .transpose()
            };
            if let Some(value) = self.admit(Effect::Grows, if_flushed, |_| ())? {
                return Ok(value);
            }
        }
    }

    /// Runs a job's change, which frees space in the long run.
    pub fn admit_tidying<T>(
        &self,
        change: impl FnMut(&mut State) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.price(Effect::Frees, change, |_, _| ())
    }

    /// For a change that cannot wait for room, and can be left to a job.
    pub fn admit_if_it_fits<T, E>(&self, mut change: impl FnMut(&mut State) -> Result<T, E>) {
        let _ = self.attempt(Effect::Frees, Claim::Passing, &mut change, &|_, _| ());
    }

    /// For one that is worth no room which a user's change could need. Returns whether it is made.
    pub(super) fn admit_at_ease<E>(
        &self,
        mut change: impl FnMut(&mut State) -> Result<(), E>,
    ) -> bool {
        let mut attempt = || self.attempt(Effect::Grows, Claim::Passing, &mut change, &|_, _| ());
        match attempt() {
            Err(Rejection::Shortfall { slack, .. }) => {
                self.grow_slack_at_ease(Effect::Grows, slack) && attempt().is_ok()
            }
            outcome => outcome.is_ok(),
        }
    }

    /// Fails unless the volume has room for this much more. Returns which room that is.
    pub fn require_room(
        &self,
        bytes: u64,
        need: impl FnOnce() -> Result<Need, Errno>,
    ) -> Result<Need, Errno> {
        let space = &self.space;
        let fits = |need| (space.catalog).in_memory(|state| space.fits(state, bytes, need));
        if fits(Need::Growth) {
            return Ok(Need::Growth);
        }
        let (began, need) = (Instant::now(), need()?);
        if need == Need::Overwrite {
            space.give_way_to_growers();
        }
        if fits(need) {
            return Ok(need);
        }
        if !space.is_writable() {
            return Err(Errno(libc::EROFS));
        }
        if !space.takes_data() {
            return Err(Errno(libc::EIO));
        }
        self.buffer.flush()?;
        self.buffer.shrink_reserves();
        let _grower = (need == Need::Growth).then(|| space.begin_waiting_to_grow());
        // The worker may have freed space just before it found no more to free.
        let mut is_hopeful = true;
        loop {
            space.store.refresh_members();
            space.update();
            if fits(need) {
                return Ok(need);
            }
            if !is_hopeful {
                return Err(Errno(libc::ENOSPC));
            }
            is_hopeful = space.plead(need, began);
        }
    }

    fn attempt<T, E>(
        &self,
        effect: Effect,
        claim: Claim,
        change: &mut impl FnMut(&mut State) -> Result<T, E>,
        on_kept: &impl Fn(&mut State, &T),
    ) -> Result<T, Rejection<E>> {
        let must_wait = |state: &State| {
            (claim == Claim::Ordinary && state.are_changes_held)
                || (effect == Effect::Buffers && state.intake_holds > 0)
        };
        self.space.catalog.amend_after(must_wait, |state| {
            let was_alone = state.tables.pending().keys == 0;
            let value = change(state).map_err(Rejection::Failed)?;
            let effect = match effect {
                Effect::Frees if state.tables.has_saved => Effect::Grows,
                effect => effect,
            };
            let slack = (state.tables.is_changing()).then(|| self.space.slack(state));
            match slack.filter(|&slack| effect.wanted_pages(slack) > slack.held) {
                Some(slack) if claim != Claim::LastResort => {
                    return Err(Rejection::Shortfall {
                        effect,
                        slack,
                        was_alone,
                    });
                }
                _ if state.tables.footing.has_missed() => {}
                _ => on_kept(state, &value),
            }
            Ok(value)
        })
    }

    fn price<T, E: From<Error>>(
        &self,
        effect: Effect,
        mut change: impl FnMut(&mut State) -> Result<T, E>,
        on_kept: impl Fn(&mut State, &T),
    ) -> Result<T, E> {
        self.committer.limit_uncommitted()?;
        let catalog = &self.space.catalog;
        let (mut claim, mut _hold) = (Claim::Ordinary, None);
        // Even with nothing pending, a commit under way has slots to give back.
        let mut commits = 0;
        loop {
            let (effect, slack, was_alone) =
                match self.attempt(effect, claim, &mut change, &on_kept) {
                    Ok(value) => return Ok(value),
                    Err(Rejection::Failed(error)) => return Err(error),
                    Err(Rejection::Shortfall {
                        effect,
                        slack,
                        was_alone,
                    }) => (effect, slack, was_alone),
                };
            if self.grow_slack_at_ease(effect, slack) {
                catalog.in_memory(State::lengthen_steps);
            } else if claim == Claim::Ordinary {
                // The disks are nearly full, and others would take whatever it gains.
                (_hold, claim) = (Some(catalog.hold_changes()), Claim::Sole);
            } else if commits == 0 || (!was_alone && commits < MOST_COMMITS_FOR_ROOM) {
                self.committer.commit()?;
                commits += 1;
                // One that buffers data has just had them grown for it, and would begin again.
                if effect != Effect::Buffers {
                    self.buffer.shrink_reserves();
                }
            } else if !catalog.in_memory(State::shorten_steps)
                && !self.grow_slack_at_need(effect.wanted_pages(slack))
                && !self.shrinker.release_if_grown()?
            {
                if effect != Effect::Frees {
                    return Err(Error::from(meta::Error::Full).into());
                }
                // One step takes far less than its worst case, and the slack has kept room for it.
                claim = Claim::LastResort;
            }
        }
    }

    /// For a job that makes many small changes which are not priced: call it between them.
    pub fn commit_if_short_of_slack(&self) -> Result<(), Error> {
        let slack = (self.space.catalog).in_memory(|state| self.space.slack(state));
        let fits = Effect::Frees.wanted_pages(slack) <= slack.held;
        if !self.space.is_writable() {
            Ok(())
        } else if fits || self.grow_slack_at_ease(Effect::Frees, slack) {
            self.committer.limit_uncommitted()
        } else {
            self.committer.commit()
        }
    }

    fn grow_slack_at_need(&self, pages: usize) -> bool {
        (self.space).grow_slack(pages, Coverage::Majority, Room::metadata_bytes)
    }

    /// Grows by much at a time, since each time costs a sync.
    fn grow_slack_at_ease(&self, effect: Effect, slack: Slack) -> bool {
        let (wanted, everyone) = (effect.wanted_pages(slack), Coverage::EveryHolder);
        let grow =
            |pages| (self.space).grow_slack(pages, everyone, |room| effect.comfortable_bytes(room));
        grow(wanted + wanted / 2 + slack.resting)
            || grow(wanted + wanted / 8)
            || (wanted <= slack.resting
                && (self.space).grow_slack(slack.resting, everyone, Room::metadata_bytes))
    }
}
