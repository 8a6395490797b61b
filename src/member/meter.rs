//! What a member's server has been asked for, and how it answers.

use std::sync::Arc;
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

/// Over all openings of the member.
#[derive(Default)]
struct Readings {
    requests: Requests,
    round_trip: Duration,
    read_time: Duration,
    was_taken_over: bool,
}

#[derive(Default)]
pub struct Meter {
    readings: Arc<Mutex<Readings>>,
    /// The length of each `Silence` that has begun, and until when it counts.
    silences: Mutex<Vec<(Duration, Instant)>>,
}

/// For how long the tries of one request have stalled. Answers to other requests do not end it.
pub(super) struct Silence<'a> {
    meter: &'a Meter,
    pub length: Duration,
    counts_until: Instant,
}

impl Silence<'_> {
    pub fn lengthen(&mut self, by: Duration, counts_for: Duration) {
        let longer = (self.length + by, Instant::now() + counts_for);
        self.meter.silences.lock().push(longer);
        self.withdraw();
        (self.length, self.counts_until) = longer;
    }

    fn withdraw(&self) {
        let silences = &mut *self.meter.silences.lock();
        let own = (silences.iter()).position(|&it| it == (self.length, self.counts_until));
        own.map(|index| silences.swap_remove(index));
    }
}

impl Drop for Silence<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl Meter {
    /// It goes on counting, and is not to blame for a request of an earlier opening that still hangs.
    pub(super) fn for_new_opening(&self) -> Self {
        Self {
            readings: Arc::clone(&self.readings),
            silences: Mutex::default(),
        }
    }

    pub fn requests(&self) -> Requests {
        self.readings.lock().requests
    }

    /// About the least that a request takes.
    pub fn round_trip(&self) -> Duration {
        self.readings.lock().round_trip
    }

    /// What a get has lately taken on average, transfer included.
    pub fn read_time(&self) -> Duration {
        self.readings.lock().read_time
    }

    /// The longest that a request which is still being tried has stalled, unless its bytes have
    /// begun to move, however slowly.
    pub fn silent_for(&self) -> Duration {
        let (silences, now) = (self.silences.lock(), Instant::now());
        let present = silences.iter().filter(|it| now < it.1);
        present.map(|it| it.0).max().unwrap_or_default()
    }

    /// Another daemon has claimed the member while it was ours.
    pub fn was_taken_over(&self) -> bool {
        self.readings.lock().was_taken_over
    }

    pub(super) fn note_takeover(&self) {
        self.readings.lock().was_taken_over = true;
    }

    pub(super) fn silence(&self) -> Silence<'_> {
        Silence {
            meter: self,
            length: Duration::ZERO,
            counts_until: Instant::now(),
        }
    }

    pub(super) fn count(&self, add: impl FnOnce(&mut Requests)) {
        add(&mut self.readings.lock().requests);
    }

    /// It falls at once and rises slowly, since a large or busy request says little of the distance.
    pub(super) fn note_answer(&self, took: Duration) {
        let least = &mut self.readings.lock().round_trip;
        *least = match least.is_zero() {
            true => took,
            false => took.min(*least + *least / 32),
        };
    }

    pub(super) fn note_read(&self, took: Duration) {
        let mean = &mut self.readings.lock().read_time;
        *mean = (*mean * 7 + took) / 8;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_silence_counts_neither_once_bytes_move_nor_against_the_next_opening() {
        let meter = Meter::default();
        let mut silence = meter.silence();
        silence.lengthen(HOUR, HOUR);
        let next = meter.for_new_opening();
        meter.count(|it| it.get += 1);
        assert_eq!(meter.silent_for(), HOUR);
        assert_eq!(
            (next.silent_for(), next.requests().get),
            (Duration::ZERO, 1)
        );
        silence.lengthen(HOUR, Duration::ZERO);
        assert_eq!(meter.silent_for(), Duration::ZERO);
    }

    #[test]
    fn a_silence_lasts_until_its_own_request_ends() {
        let (meter, second) = (Meter::default(), Duration::from_secs(1));
        let (mut one, mut other) = (meter.silence(), meter.silence());
        one.lengthen(second, HOUR);
        one.lengthen(second, HOUR);
        other.lengthen(second, HOUR);
        meter.note_answer(second);
        drop(meter.silence());
        assert_eq!(meter.silent_for(), 2 * second);
        drop(one);
        assert_eq!(meter.silent_for(), second);
        drop(other);
        assert_eq!(meter.silent_for(), Duration::ZERO);
    }
}
