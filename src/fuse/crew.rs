//! Decides which of the request threads listen to the kernel.
//!
//! Usually all do, and each request wakes one. That takes longer than serving it. So while a single
//! program sends request after request, one thread polls for them and the others stand by. They
//! come back as soon as there is a second caller, and within two ticks if the one is held up or idle.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A request holds its thread while it waits for a disk, so this is not a count of cores.
pub const THREAD_COUNT: usize = 16;
/// Requests in a row from one caller, after which threads begin to stand by.
const STREAK: u64 = 32;
const TICK: Duration = Duration::from_millis(2);
const LONGEST_POLL: Duration = Duration::from_micros(150);
/// The caller of requests that the kernel makes by itself.
const KERNEL: u32 = 0;

#[derive(Default)]
pub struct Crew {
    device: OnceLock<OwnedFd>,
    state: Mutex<Roll>,
    recalled: Condvar,
}

#[derive(Default)]
struct Roll {
    caller: u32,
    streak: u64,
    busy_threads: usize,
    standby_threads: usize,
    recall_count: u64,
}

/// A request being served. Dropping it may keep the thread from taking the next.
pub struct Shift<'a>(&'a Crew);

impl Crew {
    /// On a single core, polling would only keep the caller from running.
    pub fn connect(&self, device: OwnedFd) {
        if thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let _ = self.device.set(device);
        }
    }

    pub fn begin(&self, caller: u32) -> Shift<'_> {
        let mut state = self.state.lock();
        if caller != KERNEL && std::mem::replace(&mut state.caller, caller) != caller {
            self.recall(&mut state);
        }
        state.streak += 1;
        state.busy_threads += 1;
        Shift(self)
    }

    /// For a request that is one of many which the kernel sends without waiting.
    pub fn expect_more(&self) {
        self.recall(&mut self.state.lock());
    }

    pub fn has_request_waiting(&self) -> bool {
        self.device.get().is_some_and(|device| {
            let mut device = [PollFd::new(device, PollFlags::IN)];
            poll(&mut device, Some(&Timespec::default())) != Ok(0)
        })
    }

    fn recall(&self, state: &mut Roll) {
        (state.streak, state.standby_threads) = (0, 0);
        state.recall_count += 1;
        self.recalled.notify_all();
    }

    /// The first to stand by keeps the time.
    fn stand_by(&self, mut state: MutexGuard<'_, Roll>) {
        state.standby_threads += 1;
        let (keeps_time, recall_count) = (state.standby_threads == 1, state.recall_count);
        let is_off = |state: &mut Roll| state.recall_count == recall_count;
        while keeps_time && is_off(&mut state) {
            let streak = state.streak;
            self.recalled.wait_while_for(&mut state, is_off, TICK);
            if is_off(&mut state) && state.streak == streak {
                self.recall(&mut state);
            }
        }
        self.recalled.wait_while(&mut state, is_off);
    }

    fn await_request(&self) {
        let began = Instant::now();
        while !self.has_request_waiting() && began.elapsed() < LONGEST_POLL {
            thread::yield_now();
        }
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        let crew = self.0;
        let mut state = crew.state.lock();
        state.busy_threads -= 1;
        if state.streak < STREAK || crew.device.get().is_none() {
            return;
        }
        if state.standby_threads + state.busy_threads + 1 < THREAD_COUNT {
            return crew.stand_by(state);
        }
        drop(state);
        crew.await_request();
    }
}
