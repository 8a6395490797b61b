//! Deadlines, the time of day and randomness, which a simulation replaces to be repeatable.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::sync::{self, Condvar, Instant};

/// Whoever waits for a member looks at the clock more often than this, unless we are not running.
const LONGEST_TICK: Duration = Duration::from_millis(500);
const USUAL_LAST_DEADLINE: Duration = Duration::from_secs(60);

pub struct Host {
    /// Past this, a read is also sent to other members.
    pub slow_deadline: Duration,
    /// Past this, a member is failed.
    pub fail_deadline: Duration,
    random: Mutex<fastrand::Rng>,
    /// When the running time was last asked for, and what it was.
    running: Mutex<(Instant, Duration)>,
    simulated_nanoseconds: Option<AtomicU64>,
}

impl Host {
    pub fn real(slow_deadline: Duration, fail_deadline: Duration) -> Self {
        // The standard library keys each hasher from the kernel's random source.
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        let random = Mutex::new(fastrand::Rng::with_seed(seed));
        Self {
            slow_deadline,
            fail_deadline,
            random,
            running: Mutex::new((Instant::now(), Duration::ZERO)),
            simulated_nanoseconds: None,
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn simulated(seed: u64) -> Self {
        #[cfg(test)]
        sync::scheduler::activate();
        Self {
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            simulated_nanoseconds: Some(AtomicU64::new(1 << 60)),
            ..Self::real(Duration::from_millis(500), Duration::from_secs(25))
        }
    }

    /// Past this a member is failed whatever its excuse, such as that the others are silent too.
    pub fn last_deadline(&self) -> Duration {
        let times = |factor| self.fail_deadline.saturating_mul(factor);
        USUAL_LAST_DEADLINE.clamp(times(2), times(6))
    }

    pub fn random(&self) -> u64 {
        self.random.lock().u64(..)
    }

    pub fn now(&self) -> SystemTime {
        match &self.simulated_nanoseconds {
            Some(clock) => {
                SystemTime::UNIX_EPOCH + Duration::from_nanos(clock.fetch_add(1, Relaxed))
            }
            None => SystemTime::now(),
        }
    }

    /// The clock for deadlines. It stands still while this process is stopped or the machine is
    /// paused, since a member is not to blame for that.
    pub fn running_time(&self) -> Duration {
        let (last, total) = &mut *self.running.lock();
        let now = Instant::now();
        let passed = now - std::mem::replace(last, now);
        if passed <= LONGEST_TICK {
            *total += passed;
        }
        *total
    }

    /// The answer of spawned work, unless the running time reaches `deadline` first.
    pub fn await_answer<T>(&self, answer: &Receiver<T>, deadline: Duration) -> Option<T> {
        loop {
            let left = deadline.saturating_sub(self.running_time());
            match sync::receive(answer, left.min(LONGEST_TICK / 10)) {
                Err(RecvTimeoutError::Timeout) if !left.is_zero() => {}
                outcome => return outcome.ok(),
            }
        }
    }

    /// Runs work that may hang for good. If no thread can be had it runs on this one, since no
    /// answer would be held against the disk.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Receiver<T> {
        let (sender, receiver) = channel();
        let task = Arc::new(Mutex::new(Some(move || drop(sender.send(work())))));
        let run = move || {
            let task = task.lock().take();
            task.into_iter().for_each(|task| task());
        };
        if self.try_spawn(run.clone()).is_none() {
            run();
        }
        receiver
    }

    /// For callers who must never hang, and can do without the work.
    pub fn try_spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<Receiver<T>> {
        let (sender, receiver) = channel();
        let task = move || drop(sender.send(work()));
        sync::spawn("probe", task).ok()?;
        Some(receiver)
    }
}

/// Wakes one background thread early.
#[derive(Default)]
pub struct Signal {
    raised: sync::Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.changed.notify_one();
    }

    /// Returns whether it was raised.
    pub fn wait(&self, timeout: Duration) -> bool {
        let mut raised = self.raised.lock();
        self.changed
            .wait_while_for(&mut raised, |raised| !*raised, timeout);
        std::mem::take(&mut raised)
    }
}
