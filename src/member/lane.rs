//! A few threads that take the risk of a hung disk, so that no caller has to.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

const MOST_THREADS: usize = 4;
const IDLE_EXIT: Duration = Duration::from_secs(10);

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Lane {
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Task>,
    threads: usize,
    /// When each running task began, oldest first.
    running: Vec<Instant>,
}

impl Lane {
    pub fn submit(self: &Arc<Self>, task: Task) {
        let mut state = self.state.lock();
        state.queue.push_back(task);
        let wanted = (state.queue.len() + state.running.len()).min(MOST_THREADS);
        if state.threads < wanted {
            let lane = Arc::clone(self);
            match std::thread::Builder::new()
                .name("member".into())
                .spawn(move || lane.serve())
            {
                Ok(_) => state.threads += 1,
                // Running it here forgoes the deadline, which is better than failing the I/O.
                Err(_) => return Self::run_next(&mut state),
            }
        }
        drop(state);
        self.work.notify_one();
    }

    /// How long the oldest running task has taken so far.
    pub fn longest_wait(&self) -> Duration {
        self.state
            .lock()
            .running
            .first()
            .map_or(Duration::ZERO, Instant::elapsed)
    }

    pub fn discard_queued(&self) {
        let queued = std::mem::take(&mut self.state.lock().queue);
        drop(queued);
    }

    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            self.work
                .wait_while_for(&mut state, |state| state.queue.is_empty(), IDLE_EXIT);
            if state.queue.is_empty() {
                state.threads -= 1;
                return;
            }
            Self::run_next(&mut state);
        }
    }

    fn run_next(state: &mut MutexGuard<'_, State>) {
        let Some(task) = state.queue.pop_front() else {
            return;
        };
        let began = Instant::now();
        state.running.push(began);
        MutexGuard::unlocked(state, task);
        if let Some(own) = state.running.iter().position(|&time| time == began) {
            state.running.remove(own);
        }
    }
}
