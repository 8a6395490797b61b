//! Threads, time and randomness: all that a simulation must replace to be repeatable.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex};

pub struct Host {
    /// Past this, a read is also sent to other members.
    pub slow_deadline: Duration,
    /// Past this, a member is failed.
    pub fail_deadline: Duration,
    random: Mutex<fastrand::Rng>,
    /// Set in a simulation, where all member I/O also runs on the calling thread.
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
            simulated_nanoseconds: None,
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn simulated(seed: u64) -> Self {
        let never = Duration::from_secs(3600);
        Self {
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            simulated_nanoseconds: Some(AtomicU64::new(1 << 60)),
            ..Self::real(never, never)
        }
    }

    pub fn is_threaded(&self) -> bool {
        self.simulated_nanoseconds.is_none()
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

    /// Runs work that may hang for good. The channel closes if no thread can be had.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Receiver<T> {
        let (sender, receiver) = channel();
        let task = move || drop(sender.send(work()));
        if !self.is_threaded() {
            task();
        } else if let Err(error) = std::thread::Builder::new().name("probe".into()).spawn(task) {
            log::warn!("cannot start a thread: {error}");
        }
        receiver
    }
}

/// Wakes one background thread early.
#[derive(Default)]
pub struct Signal {
    raised: Mutex<bool>,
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
