//! What a member's server has been asked for, and how quickly it answers.

use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::sync::Instant;

/// Each try counts, since each is paid for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requests {
    pub get: u64,
    pub put: u64,
    pub list: u64,
    pub delete: u64,
    pub failed: u64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

#[derive(Default)]
pub struct Meter {
    requests: Mutex<Requests>,
    round_trip: Mutex<Duration>,
    read_time: Mutex<Duration>,
    /// When a request was found to have stalled, and for how long it had, unless one has been answered since.
    silence: Mutex<Option<(Instant, Duration)>>,
}

impl Meter {
    pub fn requests(&self) -> Requests {
        *self.requests.lock()
    }

    /// About the least that a request takes.
    pub fn round_trip(&self) -> Duration {
        *self.round_trip.lock()
    }

    /// What a get has lately taken on average, transfer included.
    pub fn read_time(&self) -> Duration {
        *self.read_time.lock()
    }

    /// Zero for a line that is slow and still moves.
    pub fn silent_for(&self) -> Duration {
        (self.silence.lock()).map_or(Duration::ZERO, |(since, before)| before + since.elapsed())
    }

    pub(super) fn note_stall(&self, length: Duration) {
        self.silence.lock().get_or_insert((Instant::now(), length));
    }

    pub(super) fn count(&self, add: impl FnOnce(&mut Requests)) {
        add(&mut self.requests.lock());
    }

    /// It falls at once and rises slowly, since a large or busy request says little of the distance.
    pub(super) fn note_answer(&self, took: Duration) {
        *self.silence.lock() = None;
        let least = &mut *self.round_trip.lock();
        *least = match least.is_zero() {
            true => took,
            false => took.min(*least + *least / 32),
        };
    }

    pub(super) fn note_read(&self, took: Duration) {
        let mean = &mut *self.read_time.lock();
        *mean = (*mean * 7 + took) / 8;
    }
}
