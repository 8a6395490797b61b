//! A few threads that take the risk of a hung disk, so that no caller has to.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::sweep::{Spot, Sweep};
use crate::base::{Pool, Task};

pub struct Lane {
    threads: Arc<Pool>,
    sweep: Arc<Mutex<Sweep<Task>>>,
    /// For each running task, when it last asked the disk for something. `None` is a free place.
    requests: Mutex<Vec<Option<Duration>>>,
}

/// A task that is running on a lane.
pub struct Turn<'a> {
    lane: &'a Lane,
    place: usize,
}

impl Lane {
    pub fn new(most_threads: usize) -> Self {
        Self {
            threads: Pool::new("member", most_threads),
            sweep: Arc::default(),
            requests: Mutex::default(),
        }
    }

    pub fn submit(&self, task: Task) {
        self.threads.submit(task);
    }

    /// Such tasks run in the order of their spots, and not in that of their arrival.
    pub fn submit_at(&self, spot: Spot, task: Task) {
        self.sweep.lock().push(spot, task);
        let sweep = Arc::clone(&self.sweep);
        self.submit(Box::new(move || {
            let next = sweep.lock().pop();
            next.into_iter().for_each(|task| task());
        }));
    }

    pub fn discard_queued(&self) {
        self.threads.discard_queued();
        let queued = std::mem::take(&mut *self.sweep.lock());
        drop(queued);
    }

    pub fn begin_turn(&self, now: Duration) -> Turn<'_> {
        let mut requests = self.requests.lock();
        let place = requests.iter().position(Option::is_none);
        let place = place.unwrap_or_else(|| {
            requests.push(None);
            requests.len() - 1
        });
        requests[place] = Some(now);
        Turn { lane: self, place }
    }

    /// When the oldest unanswered request was made.
    pub fn waiting_since(&self) -> Option<Duration> {
        self.requests.lock().iter().flatten().min().copied()
    }
}

impl Turn<'_> {
    /// Called before each request, so that a long task is not taken for a hung disk.
    pub fn note_request(&self, now: Duration) {
        self.lane.requests.lock()[self.place] = Some(now);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.lane.requests.lock()[self.place] = None;
    }
}
