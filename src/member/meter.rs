//! What a member's server has been asked for, and how quickly it answers.

use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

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
    /// The length of each `Silence` that has begun.
    silences: Mutex<Vec<Duration>>,
}

/// For how long the tries of one request have stalled. Answers to other requests do not end it.
pub(super) struct Silence<'a> {
    meter: &'a Meter,
    pub length: Duration,
}

impl Silence<'_> {
    pub fn lengthen(&mut self, by: Duration) {
        self.meter.silences.lock().push(self.length + by);
        self.withdraw();
        self.length += by;
    }

    fn withdraw(&self) {
        let silences = &mut *self.meter.silences.lock();
        let own = silences.iter().position(|&it| it == self.length);
        own.map(|index| silences.swap_remove(index));
    }
}

impl Drop for Silence<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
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

    /// The longest that a request which is still being tried has stalled. It does not grow while
    /// bytes move, however slowly.
    pub fn silent_for(&self) -> Duration {
        (self.silences.lock().iter().copied().max()).unwrap_or_default()
    }

    pub(super) fn silence(&self) -> Silence<'_> {
        Silence {
            meter: self,
            length: Duration::ZERO,
        }
    }

    pub(super) fn count(&self, add: impl FnOnce(&mut Requests)) {
        add(&mut self.requests.lock());
    }

    /// It falls at once and rises slowly, since a large or busy request says little of the distance.
    pub(super) fn note_answer(&self, took: Duration) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silence_lasts_until_its_own_request_ends() {
        let (meter, second) = (Meter::default(), Duration::from_secs(1));
        let (mut one, mut other) = (meter.silence(), meter.silence());
        one.lengthen(second);
        one.lengthen(second);
        other.lengthen(second);
        meter.note_answer(second);
        drop(meter.silence());
        assert_eq!(meter.silent_for(), 2 * second);
        drop(one);
        assert_eq!(meter.silent_for(), second);
        drop(other);
        assert_eq!(meter.silent_for(), Duration::ZERO);
    }
}
