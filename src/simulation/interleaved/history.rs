//! What each user did and when, and which states a power cut may therefore leave.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::fs::Filesystem;
use crate::simulation::compare::compare;
use crate::simulation::model::Model;

/// Puts the events of all threads in one order.
#[derive(Default)]
pub struct Clock {
    ticks: AtomicU64,
    /// When the latest sync that has returned began.
    synced: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct Moment {
    now: u64,
    synced: u64,
}

struct Step {
    began: u64,
    ended: u64,
    after: Model,
}

pub struct History(Vec<Step>);

impl Clock {
    pub fn tick(&self) -> u64 {
        self.ticks.fetch_add(1, Relaxed) + 1
    }

    pub fn note_sync(&self, began: u64) {
        self.synced.fetch_max(began, Relaxed);
    }

    pub fn moment(&self) -> Moment {
        Moment {
            now: self.tick(),
            synced: self.synced.load(Relaxed),
        }
    }
}

impl Moment {
    /// For a snapshot that was asked for at this moment, and was there at the other.
    pub fn until(self, later: Self) -> Self {
        Self {
            now: later.now,
            synced: self.now,
        }
    }
}

impl History {
    pub fn new(first: Model) -> Self {
        let mut history = Self(Vec::new());
        history.push((0, 0), first);
        history
    }

    pub fn push(&mut self, (began, ended): (u64, u64), after: Model) {
        self.0.push(Step {
            began,
            ended,
            after,
        });
    }

    pub fn last(&self) -> &Model {
        &self.0[self.0.len() - 1].after
    }

    fn last_ended_by(&self, tick: u64) -> usize {
        self.0.partition_point(|step| step.ended <= tick) - 1
    }

    /// The first and the last step after which the user's directory was as it is on the volume.
    fn recovered(&self, fs: &Filesystem, cut: Moment) -> (usize, usize) {
        let possible =
            self.last_ended_by(cut.synced)..self.0.partition_point(|it| it.began < cut.now);
        let difference = |step: usize| compare(fs, &self.0[step].after.remounted()).err();
        let Some(first) = possible.clone().find(|&step| difference(step).is_none()) else {
            let differences: Vec<_> = possible.map(difference).collect();
            panic!("a user's files are in no state that they may come back to: {differences:#?}");
        };
        let last = (first + 1..possible.end).rfind(|&step| difference(step).is_none());
        (first, last.unwrap_or(first))
    }

    /// Whatever was synced has to be there, and with each change all that had ended before it began.
    /// Returns whether any change was lost.
    pub fn check_recovery(all: &[Self], fs: &Filesystem, cut: Moment) -> bool {
        let recovered: Vec<_> = all.iter().map(|it| (it, it.recovered(fs, cut))).collect();
        let surely_kept = recovered.iter().map(|(it, (first, _))| it.0[*first].began);
        let latest = surely_kept.max().unwrap_or(0);
        for (history, (_, last)) in &recovered {
            assert!(
                history.last_ended_by(latest) <= *last,
                "a change has outlived an earlier one"
            );
        }
        (recovered.iter()).any(|(history, (_, last))| history.last_ended_by(cut.now) > *last)
    }
}
