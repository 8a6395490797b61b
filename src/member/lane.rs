//! A few threads that take the risk of a hung disk, so that no caller has to.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::Pool;

const MOST_THREADS: usize = 4;

pub struct Lane {
    pub threads: Arc<Pool>,
    /// For each running task, when it last asked the disk for something. `None` is a free place.
    requests: Mutex<Vec<Option<Duration>>>,
}

/// A task that is running on a lane.
pub struct Turn<'a> {
    lane: &'a Lane,
    place: usize,
}

impl Default for Lane {
    fn default() -> Self {
        Self {
            threads: Pool::new("member", MOST_THREADS),
            requests: Mutex::default(),
        }
    }
}

impl Lane {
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
