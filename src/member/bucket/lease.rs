//! For how long a put that succeeds shows that the member is still ours.
//!
//! A daemon that takes over leaves a record in our way. That goes when the member is emptied, and
//! our puts then succeed again. So nobody empties a member within a lease of claiming it, and a
//! writer that has not heard from the log for that long looks at it after its put.

use std::time::{Duration, SystemTime};

use crate::base::Host;
use crate::base::sync::{self, Instant};

/// Longer than the time between two commits, so that a busy writer never has to look.
const LENGTH: Duration = Duration::from_secs(3);
/// For clocks that run at different rates.
const MARGIN: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub struct Lease {
    began: Instant,
    /// The other clock stands still while the machine is suspended.
    time_of_day: SystemTime,
}

impl Lease {
    pub fn begin(host: &Host) -> Self {
        Self {
            began: Instant::now(),
            time_of_day: host.now(),
        }
    }

    pub fn has_lapsed(&self, host: &Host) -> bool {
        let passed = host.now().duration_since(self.time_of_day);
        self.began.elapsed() >= LENGTH || !passed.is_ok_and(|it| it < LENGTH)
    }

    /// Waits until any that began before this one has lapsed.
    pub fn wait_out(&self) {
        sync::sleep((LENGTH + MARGIN).saturating_sub(self.began.elapsed()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_lapses_while_the_machine_is_suspended_or_when_the_clock_is_set_back() {
        let host = Host::simulated(1);
        let lease = Lease::begin(&host);
        assert!(!lease.has_lapsed(&host));
        for time_of_day in [lease.time_of_day - LENGTH, lease.time_of_day + LENGTH] {
            let moved = Lease {
                time_of_day,
                ..lease
            };
            assert!(moved.has_lapsed(&host));
        }
    }
}
