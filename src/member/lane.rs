//! A few threads that take the risk of a hung disk, so that no caller has to.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Duration;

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
    /// The threads that run a task, each with the time at which it last asked the disk for something.
    running: Vec<(ThreadId, Option<Duration>)>,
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
                Err(_) if state.threads > 0 => {}
                // Running it here forgoes the deadline, which is better than failing the I/O.
                Err(_) => return Self::run_next(&mut state),
            }
        }
        drop(state);
        self.work.notify_one();
    }

    /// Called by a task before each request, so that a long task is not taken for a hung disk.
    pub fn note_request(&self, now: Duration) {
        let (own, running) = (std::thread::current().id(), &mut self.state.lock().running);
        if let Some((_, asked)) = running.iter_mut().find(|task| task.0 == own) {
            *asked = Some(now);
        }
    }

    /// When the oldest unanswered request was made.
    pub fn waiting_since(&self) -> Option<Duration> {
        let state = self.state.lock();
        state.running.iter().filter_map(|task| task.1).min()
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
        let own = std::thread::current().id();
        state.running.push((own, None));
        MutexGuard::unlocked(state, task);
        state.running.retain(|task| task.0 != own);
    }
}
