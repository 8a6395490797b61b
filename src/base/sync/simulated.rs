//! Locks, threads and the clock that wait through the scheduler, on a thread that has one.

use std::io;
use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::time::Duration;

use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

use super::real;
use super::scheduler::{self, is_active, offer_switch, poll};

fn deadline_in(timeout: Duration) -> Duration {
    scheduler::now().saturating_add(timeout)
}

fn acquire<T>(attempt: impl FnMut() -> Option<T>) -> T {
    offer_switch();
    poll(Duration::MAX, attempt).expect("no deadline")
}

pub fn sleep(duration: Duration) {
    match is_active() {
        true => scheduler::sleep(duration),
        false => std::thread::sleep(duration),
    }
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    if !is_active() {
        return real::spawn(name, work);
    }
    scheduler::spawn(work);
    Ok(())
}

pub fn receive<T>(receiver: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    if !is_active() {
        return real::receive(receiver, timeout);
    }
    let attempt = || match receiver.try_recv() {
        Err(TryRecvError::Empty) => None,
        outcome => Some(outcome.map_err(|_| RecvTimeoutError::Disconnected)),
    };
    poll(deadline_in(timeout), attempt).unwrap_or(Err(RecvTimeoutError::Timeout))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
        Self(match is_active() {
            true => scheduler::now(),
            false => START.elapsed(),
        })
    }

    pub fn elapsed(&self) -> Duration {
        Self::now() - *self
    }

    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration)
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        match is_active() {
            true => acquire(|| self.0.try_lock()),
            false => self.0.lock(),
        }
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.try_lock_for(Duration::ZERO)
    }

    pub fn try_lock_for(&self, timeout: Duration) -> Option<MutexGuard<'_, T>> {
        if !is_active() {
            return self.0.try_lock_for(timeout);
        }
        offer_switch();
        poll(deadline_in(timeout), || self.0.try_lock())
    }

    pub fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

#[derive(Default)]
pub struct RwLock<T> {
    lock: parking_lot::RwLock<T>,
    /// They hold up new readers, as real ones do.
    waiting_writers: AtomicUsize,
}

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self {
            lock: parking_lot::RwLock::new(value),
            waiting_writers: AtomicUsize::new(0),
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        let is_open = || self.waiting_writers.load(Relaxed) == 0;
        match is_active() {
            true => acquire(|| self.lock.try_read().filter(|_| is_open())),
            false => self.lock.read(),
        }
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        if !is_active() {
            return self.lock.write();
        }
        self.waiting_writers.fetch_add(1, Relaxed);
        let guard = acquire(|| self.lock.try_write());
        self.waiting_writers.fetch_sub(1, Relaxed);
        guard
    }
}

#[derive(Default)]
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub fn notify_one(&self) {
        match is_active() {
            true => scheduler::notify(self.address(), 1),
            false => drop(self.0.notify_one()),
        }
    }

    pub fn notify_all(&self) {
        match is_active() {
            true => scheduler::notify(self.address(), usize::MAX),
            false => drop(self.0.notify_all()),
        }
    }

    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) {
        if !is_active() {
            self.0.wait_while_for(guard, condition, timeout);
            return;
        }
        let (mutex, deadline) = (MutexGuard::mutex(guard), deadline_in(timeout));
        while condition(guard) && scheduler::now() < deadline {
            MutexGuard::unlocked(guard, || {
                scheduler::await_notice(self.address(), deadline);
                acquire(|| (!mutex.is_locked()).then_some(()));
            });
        }
    }
}
