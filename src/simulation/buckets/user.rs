//! One thread that works on a daemon until that fails it, and remembers what it was promised.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::base::sync;
use crate::fs::{Filesystem, RenameMode};
use crate::simulation::compare::compare;
use crate::simulation::model::Model;
use crate::simulation::operation::{Answer, Operation};
use crate::simulation::workload::{Workload, any_scale};

#[derive(Default)]
pub struct Diary {
    /// After each operation, the one under way included.
    states: Mutex<Vec<Model>>,
    /// The last of those that a sync has covered.
    synced: Mutex<usize>,
    /// From now on, an operation may fail.
    pub is_doomed: AtomicBool,
}

impl Diary {
    pub fn new(first: Model) -> Arc<Self> {
        Arc::new(Self {
            states: Mutex::new(vec![first]),
            ..Self::default()
        })
    }

    pub fn last(&self) -> Model {
        self.states.lock().last().expect("a state").clone()
    }

    /// The last state that a sync has covered, if it is after that one.
    pub fn synced_after(&self, number: usize) -> Option<Model> {
        let synced = *self.synced.lock();
        (synced > number).then(|| self.states.lock()[synced].remounted())
    }

    pub fn note_durable(&self) {
        *self.synced.lock() = self.states.lock().len() - 1;
    }

    /// The latest state that the next daemon can be said to have come back to, and its number.
    pub fn recovered(&self, fs: &Filesystem) -> (usize, Model) {
        let states = self.states.lock().clone();
        let synced = *self.synced.lock();
        let mut differences = Vec::new();
        for (number, state) in states.iter().enumerate().skip(synced).rev() {
            match compare(fs, &state.remounted()) {
                Ok(()) => return (number, state.remounted()),
                Err(difference) => differences.push(difference),
            }
        }
        panic!("the files are in no state that they may come back to: {differences:#?}");
    }

    pub fn work(&self, fs: &Filesystem, mut random: Rng, actions: usize) {
        let sync_odds = [2, 5][random.usize(..2)];
        let mut act = || match random.u32(..8) {
            0 => {
                sync::sleep(Duration::from_millis(any_scale(&mut random, 12).into()));
                true
            }
            _ => self.operate(fs, &mut random) && (random.u32(..sync_odds) > 0 || self.sync(fs)),
        };
        let has_failed = !(0..actions).all(|_| act());
        assert!(
            !has_failed || self.is_doomed.load(Relaxed),
            "an operation has failed"
        );
    }

    fn sync(&self, fs: &Filesystem) -> bool {
        fs.sync().inspect(|()| self.note_durable()).is_ok()
    }

    /// Returns whether the answer was the model's.
    fn operate(&self, fs: &Filesystem, random: &mut Rng) -> bool {
        let mut model = self.last();
        let operations = Workload {
            model: &model,
            random,
        }
        .operations();
        let Ok([mut operation]) = <[_; 1]>::try_from(operations) else {
            return true;
        };
        // No answer would give the model the id of a whiteout.
        if let Operation::Rename(_, _, RenameMode::Move { whiteout, .. }) = &mut operation {
            *whiteout = None;
        }
        let guess = model.after(&operation).map_or(model.clone(), |it| it.1);
        self.states.lock().push(guess);
        let found = operation.play(fs);
        log::debug!("{operation:?}: {found:?}");
        // A mount may skip some ids.
        if let Ok(Answer::Inode(id)) = found {
            model.next_inode = id.0;
        }
        let (expected, next) = match model.after(&operation) {
            Ok((answer, next)) => (Ok(answer), next),
            Err(errno) => (Err(errno), model),
        };
        *self.states.lock().last_mut().expect("the guess") = next;
        assert!(
            found == expected || found.is_err(),
            "{operation:?}: {found:?}"
        );
        found == expected
    }
}
