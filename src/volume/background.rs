//! What operations and the daemon's threads tell each other.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::base::Signal;

#[derive(Default)]
pub struct Background {
    pub flush_wanted: Signal,
    pub commit_wanted: Signal,
    is_running: AtomicBool,
    activity: AtomicU64,
}

impl Background {
    /// Before the threads have started and once they are told to stop, no one may wait for them.
    pub fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    pub fn set_running(&self, is_running: bool) {
        self.is_running.store(is_running, Relaxed);
    }

    pub fn note_activity(&self) {
        self.activity.fetch_add(1, Relaxed);
    }

    /// Grows with each read and change, so that jobs can tell when to give way.
    pub fn activity(&self) -> u64 {
        self.activity.load(Relaxed)
    }
}
