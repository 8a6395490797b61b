//! The current metadata, and the one lock on it.
//!
//! An operation is one hold of the lock, and changes everything or nothing. No member is waited for
//! under it: an operation that needs a page which is not in memory is taken back, and run again
//! once that has been fetched. So an operation may be run many times, and must have no other effect
//! until it has read all that it needs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backlog::Backlog;
use crate::base::sync::{Condvar, Mutex};
use crate::member::Members;
use crate::meta::{self, Changes, Tables, Totals};

pub const EXTENTS_PER_STEP: usize = 256;

pub struct Catalog {
    state: Mutex<State>,
    /// A hold has ended, or a flush has begun or ended.
    eased: Condvar,
    members: Arc<Members>,
}

pub struct State {
    pub tables: Tables,
    pub backlog: Backlog,
    /// The most extents that an operation done in steps may take on in this one.
    pub step_extents: usize,
    /// The last commit has begun, so a change would be lost.
    pub(super) is_closed: bool,
    /// The version of the tables after the last change by a user, as opposed to a job.
    pub(super) user_version: u64,
    /// Of the slack, for the commit under way to shrink the metadata with.
    pub(super) earmarked_pages: usize,
    /// One change is making room for itself, and the others wait.
    pub(super) are_changes_held: bool,
    /// How many want no more data to be buffered until the next freeze.
    pub(super) intake_holds: usize,
    freeze_count: u64,
}

/// Keeps new data out of the buffer, until the tables are frozen or this is dropped.
pub(super) struct IntakeHold<'a> {
    catalog: &'a Catalog,
    freeze_count: u64,
}

/// Keeps every change waiting but those of its owner.
pub(super) struct ChangeHold<'a>(&'a Catalog);

impl Catalog {
    pub fn new(tables: Tables, members: Arc<Members>) -> Self {
        Self {
            state: Mutex::new(State {
                tables,
                backlog: Backlog::default(),
                step_extents: EXTENTS_PER_STEP,
                is_closed: false,
                user_version: 0,
                earmarked_pages: 0,
                are_changes_held: false,
                intake_holds: 0,
                freeze_count: 0,
            }),
            eased: Condvar::default(),
            members,
        }
    }

    pub fn replay(&self, journal: &[meta::Change]) -> meta::Result<()> {
        for change in journal {
            self.amend(|state| {
                state.tables.replay(change);
                meta::Result::Ok(())
            })?;
        }
        Ok(())
    }

    /// Runs an operation that changes nothing.
    pub fn read<T, E>(&self, mut look: impl FnMut(&mut State) -> Result<T, E>) -> Result<T, E> {
        self.amend(|state| {
            let outcome = look(state);
            debug_assert!(!state.tables.is_changing(), "a read has made a change");
            state.tables.revert();
            outcome
        })
    }

    /// Runs a change that is not priced, being small or paid for already. `Admission` has the others.
    pub(super) fn amend<T, E>(
        &self,
        change: impl FnMut(&mut State) -> Result<T, E>,
    ) -> Result<T, E> {
        self.amend_after(|_| false, change)
    }

    /// As `amend`, once `must_wait` no longer holds.
    pub(super) fn amend_after<T, E>(
        &self,
        must_wait: impl Fn(&State) -> bool,
        mut change: impl FnMut(&mut State) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut at_hand = None;
        loop {
            let mut guard = self.state.lock();
            while must_wait(&guard) {
                (self.eased).wait_while_for(&mut guard, |state| must_wait(state), Duration::MAX);
            }
            let state = &mut *guard;
            let backlog = state.backlog;
            (at_hand.take().into_iter()).for_each(|it| state.tables.footing.resume(it));
            let outcome = change(state);
            let wait = state.tables.footing.take_wait();
            if outcome.is_err() || wait.is_some() {
                state.tables.revert();
                state.backlog = backlog;
            } else if state.tables.keep() {
                self.publish(state.tables.totals());
            }
            drop(guard);
            match wait {
                Some(wait) => at_hand = Some(wait.finish()),
                None => return outcome,
            }
        }
    }

    /// For what reads no record, and so runs once and cannot fail.
    pub(super) fn in_memory<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let value = work(state);
        debug_assert!(!state.tables.footing.has_missed(), "it has read a record");
        state.tables.keep();
        value
    }

    /// As `in_memory`, for what others may be waiting for.
    pub(super) fn ease<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let value = self.in_memory(work);
        self.eased.notify_all();
        value
    }

    /// Returns whether the condition has stopped holding in time.
    pub(super) fn wait_while(&self, holds: impl Fn(&State) -> bool, patience: Duration) -> bool {
        let mut state = self.state.lock();
        (self.eased).wait_while_for(&mut state, |state| holds(state), patience);
        !holds(&state)
    }

    pub(super) fn version(&self) -> u64 {
        self.state.lock().tables.version()
    }

    pub(super) fn backlog(&self) -> Backlog {
        self.state.lock().backlog
    }

    pub(super) fn totals(&self) -> Arc<Totals> {
        Arc::clone(self.state.lock().tables.totals())
    }

    /// Tells the members how much they hold, which placement goes by.
    pub(super) fn publish(&self, totals: &Totals) {
        for member in self.members.all() {
            let holding = totals.on(member.id);
            member.used_bytes.store(holding.bytes, Relaxed);
            member.owed_bytes.store(holding.owed_bytes, Relaxed);
        }
    }

    pub(super) fn hold_intake(&self) -> IntakeHold<'_> {
        let mut state = self.state.lock();
        state.intake_holds += 1;
        IntakeHold {
            catalog: self,
            freeze_count: state.freeze_count,
        }
    }

    /// Hands over the changes so far and their version, and ends every hold on the intake.
    pub(super) fn freeze(&self, _: IntakeHold<'_>) -> meta::Result<(Arc<Changes>, u64)> {
        self.ease(|state| {
            let changes = state.tables.freeze()?;
            (state.intake_holds, state.freeze_count) = (0, state.freeze_count + 1);
            Ok((changes, state.tables.version()))
        })
    }

    pub(super) fn hold_changes(&self) -> ChangeHold<'_> {
        let hold = |state: &mut State| {
            state.are_changes_held = true;
            Ok::<_, std::convert::Infallible>(())
        };
        let Ok(()) = self.amend_after(|state| state.are_changes_held, hold);
        ChangeHold(self)
    }
}

impl State {
    /// There may be room for long steps again. Finding out costs a few that are taken back.
    pub(super) fn lengthen_steps(&mut self) {
        self.step_extents = EXTENTS_PER_STEP;
    }

    /// False if they are as short as can be.
    pub(super) fn shorten_steps(&mut self) -> bool {
        let shorter = (self.step_extents / 2).max(1);
        std::mem::replace(&mut self.step_extents, shorter) > 1
    }
}

impl Drop for IntakeHold<'_> {
    fn drop(&mut self) {
        self.catalog.ease(|state| {
            state.intake_holds -= usize::from(state.freeze_count == self.freeze_count)
        });
    }
}

impl Drop for ChangeHold<'_> {
    fn drop(&mut self) {
        self.0.ease(|state| state.are_changes_held = false);
    }
}
