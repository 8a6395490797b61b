//! What operations and the daemon's threads tell each other.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::base::Signal;
use crate::base::sync::Mutex;
use crate::meta::format::InodeId;

/// A piece of a file that is shorter takes a hard disk far longer to find than to read.
pub const FRAGMENT_BYTES: usize = 512 << 10;
pub const MOST_SCATTERED_FILES: usize = 4096;

#[derive(Default)]
pub struct Background {
    pub flush_wanted: Signal,
    pub commit_wanted: Signal,
    is_running: AtomicBool,
    activity: AtomicU64,
    scattered: Mutex<BTreeMap<InodeId, u64>>,
}

impl Background {
    /// Before the threads have started and once they are told to stop, no one may wait for them.
    pub fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    pub fn set_running(&self, is_running: bool) {
        self.is_running.store(is_running, Relaxed);
    }

    /// Tells the worker that so much of a file is in fragments. Only speed depends on it.
    pub fn note_scattered(&self, inode: InodeId, bytes: u64) {
        let mut scattered = self.scattered.lock();
        if scattered.len() < MOST_SCATTERED_FILES {
            let total = scattered.entry(inode).or_default();
            *total = total.saturating_add(bytes);
        }
    }

    pub fn take_scattered(&self) -> BTreeMap<InodeId, u64> {
        std::mem::take(&mut self.scattered.lock())
    }

    pub fn note_activity(&self) {
        self.activity.fetch_add(1, Relaxed);
    }

    /// Grows with each read and change, so that jobs can tell when to give way.
    pub fn activity(&self) -> u64 {
        self.activity.load(Relaxed)
    }
}
