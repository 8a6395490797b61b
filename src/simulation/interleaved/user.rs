//! One thread that works in its own directory, against its own model, and in the shared one.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::history::{Clock, History};
use super::shared;
use crate::base::sync;
use crate::fs::{Filesystem, RenameMode};
use crate::meta::format::InodeId;
use crate::simulation::model::Model;
use crate::simulation::operation::{Answer, Operation};
use crate::simulation::workload::{Workload, any_scale};

const ACTIONS: usize = 30;

pub struct User {
    fs: Arc<Filesystem>,
    shared: InodeId,
    clock: Arc<Clock>,
    random: Rng,
    history: History,
}

impl User {
    pub fn new(
        fs: &Arc<Filesystem>,
        (home, shared): (InodeId, InodeId),
        clock: &Arc<Clock>,
        random: Rng,
    ) -> Self {
        Self {
            fs: Arc::clone(fs),
            shared,
            clock: Arc::clone(clock),
            random,
            history: History::new(Model::below(home)),
        }
    }

    pub fn work(mut self) -> History {
        for _ in 0..ACTIONS {
            match self.random.u32(..20) {
                0 | 1 => self.sync(),
                2..5 => sync::sleep(Duration::from_millis(
                    any_scale(&mut self.random, 12).into(),
                )),
                5..10 => shared::act(&self.fs, self.shared, &mut self.random),
                _ => self.operate(),
            }
        }
        let model = self.history.last().clone();
        for (&id, node) in &model.nodes {
            (0..node.references).for_each(|_| self.play(Operation::Release(id)));
        }
        self.history
    }

    fn sync(&self) {
        let began = self.clock.tick();
        assert_eq!(self.fs.sync(), Ok(()));
        self.clock.note_sync(began);
    }

    fn operate(&mut self) {
        let (model, random) = (self.history.last(), &mut self.random);
        // The longer runs end in an operation of many steps, which a power cut may leave half done.
        if let Ok([mut operation]) = <[_; 1]>::try_from(Workload { model, random }.operations()) {
            // No answer would give the model the id of a whiteout.
            if let Operation::Rename(_, _, RenameMode::Move { whiteout, .. }) = &mut operation {
                *whiteout = None;
            }
            self.play(operation);
        }
    }

    fn play(&mut self, operation: Operation) {
        let began = self.clock.tick();
        let found = operation.play(&self.fs);
        let ended = self.clock.tick();
        log::debug!("{began} to {ended}: {operation:?}: {found:?}");
        let mut model = self.history.last().clone();
        // The other users take ids too.
        if let Ok(Answer::Inode(id)) = found {
            model.next_inode = id.0;
        }
        match model.after(&operation) {
            Ok((expected, next)) => {
                assert_eq!(found, Ok(expected), "{operation:?}");
                self.history.push((began, ended), next);
            }
            Err(errno) => assert_eq!(found, Err(errno), "{operation:?}"),
        }
    }
}
