//! Accepts a change only if the next commit has room for it.
//!
//! A change is made first and priced afterwards. If the slack does not cover all that is pending,
//! the change is taken back, and tried again once there is more slack or less pending. So commits
//! get smaller as room runs out, and at the very end hold one delete each.

use super::{Error, State, Volume};
use crate::base::PAGE;
use crate::meta::{self, Coverage, Slack};
use crate::store::{Room, rooms};

pub(super) const EXTENTS_PER_STEP: usize = 256;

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
struct Shortfall {
    slack: Slack,
    /// Nothing else was pending.
    was_alone: bool,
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

impl Volume {
    /// Runs a job's change once a commit is sure to have room for it. It may be run many times.
    pub fn transact<T>(
        &self,
        effect: Effect,
        operation: impl FnMut(&mut State) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.limit_uncommitted()?;
        self.transact_then(effect, operation, |_, value| value)
    }

    pub(super) fn transact_then<T, U, E: From<Error>>(
        &self,
        effect: Effect,
        mut operation: impl FnMut(&mut State) -> Result<T, E>,
        finish: impl Fn(&mut State, T) -> U,
    ) -> Result<U, E> {
        let mut attempt = |is_last_resort: bool| {
            let _intake = (effect == Effect::Buffers).then(|| self.intake.read());
            self.with(|state| {
                let was_alone = state.tables.pending().keys == 0;
                let backlog = state.backlog;
                let value = operation(state)?;
                match self.shortfall(state, effect) {
                    Some(slack) if !(is_last_resort && was_alone) => {
                        state.tables.revert();
                        state.backlog = backlog;
                        Ok::<_, E>(Err(Shortfall { slack, was_alone }))
                    }
                    _ => Ok(Ok(finish(state, value))),
                }
            })
        };
        let shared = self.budget.read();
        if let Ok(value) = attempt(false)? {
            return Ok(value);
        }
        drop(shared);

        let _alone = self.budget.write();
        let mut is_last_resort = false;
        // Even with nothing pending, a commit under way has slots to give back.
        let mut has_committed = false;
        loop {
            let Shortfall { slack, was_alone } = match attempt(is_last_resort)? {
                Ok(value) => return Ok(value),
                Err(shortfall) => shortfall,
            };
            if self.grow_slack_at_ease(effect, slack) {
                self.lengthen_steps();
                continue;
            }
            if !was_alone || !has_committed {
                self.commit()?;
                has_committed = true;
                // One that buffers data has just had them grown for it, and would begin again.
                if effect != Effect::Buffers {
                    self.shrink_reserves();
                }
            } else if self.shorten_steps() {
                continue;
            } else if !self.grow_slack_at_need(effect.wanted_pages(slack))
                && !self.release_metadata_if_grown()?
            {
                if effect != Effect::Frees {
                    return Err(Error::from(meta::Error::Full).into());
                }
                // One step takes far less than its worst case, and the slack has kept room for it.
                is_last_resort = true;
            }
        }
    }

    /// False if they are as short as can be.
    fn shorten_steps(&self) -> bool {
        let step_extents = &mut self.state.lock().step_extents;
        let before = std::mem::replace(step_extents, (*step_extents / 2).max(1));
        before > 1
    }

    /// There may be room for long steps again. Finding out costs a few that are taken back.
    pub(super) fn lengthen_steps(&self) {
        self.state.lock().step_extents = EXTENTS_PER_STEP;
    }

    /// For a change that cannot wait for room, and can be left to a job.
    pub(super) fn revert_unless_it_fits(&self, state: &mut State) {
        if self.shortfall(state, Effect::Frees).is_some() {
            state.tables.revert();
        }
    }

    /// For a job that makes many small changes which cannot be taken back: call it between them.
    pub fn commit_if_short_of_slack(&self) -> Result<(), Error> {
        let slack = self.view(|state| self.mirror.slack(state.tables.pending()));
        let fits = Effect::Frees.wanted_pages(slack) <= slack.held;
        if fits || !self.is_writable() || self.grow_slack_at_ease(Effect::Frees, slack) {
            return Ok(());
        }
        self.commit()
    }

    /// Finds the slack that the last mount left, which needs no free space.
    pub(super) fn recover_slack(&self) {
        let resting = self.mirror.slack(meta::Pending::default()).resting;
        let grow =
            |share| (self.mirror).grow_slack(resting / share, Coverage::Majority, |_, _| true);
        let _ = [1, 2, 4].into_iter().any(grow);
    }

    /// Returns whether there is now this much slack.
    pub(super) fn grow_slack_at_need(&self, pages: usize) -> bool {
        self.grow_slack(pages, Coverage::Majority, Room::metadata_bytes)
    }

    pub(super) fn grow_slack(
        &self,
        pages: usize,
        coverage: Coverage,
        allowance: impl Fn(&Room) -> u64,
    ) -> bool {
        let rooms = rooms(&self.members.all());
        self.mirror.grow_slack(pages, coverage, |member, growth| {
            let mut theirs = rooms.iter().filter(|room| room.member == member);
            theirs.any(|room| allowance(room) >= (growth * PAGE) as u64)
        })
    }

    fn shortfall(&self, state: &State, effect: Effect) -> Option<Slack> {
        let slack = (state.tables.is_changing()).then(|| self.mirror.slack(state.tables.pending()));
        slack.filter(|&slack| effect.wanted_pages(slack) > slack.held)
    }

    /// Grows by much at a time, since each time costs a sync.
    fn grow_slack_at_ease(&self, effect: Effect, slack: Slack) -> bool {
        let (wanted, everyone) = (effect.wanted_pages(slack), Coverage::EveryHolder);
        let comfortable = |room: &Room| effect.comfortable_bytes(room);
        self.grow_slack(wanted + wanted / 2 + slack.resting, everyone, comfortable)
            || self.grow_slack(wanted + wanted / 8, everyone, comfortable)
            || (wanted <= slack.resting
                && self.grow_slack(slack.resting, everyone, Room::metadata_bytes))
    }
}
