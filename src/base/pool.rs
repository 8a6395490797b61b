//! Threads that run tasks in the order given. They start when needed, and end when idle.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::sync::{self, Condvar, Mutex};

const IDLE_EXIT: Duration = Duration::from_secs(10);

type Task = Box<dyn FnOnce() + Send>;

pub struct Pool {
    name: &'static str,
    most_threads: usize,
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Task>,
    threads: usize,
    busy_threads: usize,
}

impl Pool {
    pub fn new(name: &'static str, most_threads: usize) -> Arc<Self> {
        Arc::new(Self {
            name,
            most_threads,
            state: Mutex::default(),
            work: Condvar::default(),
        })
    }

    /// If no thread can be had, the task runs on this one.
    pub fn submit(self: &Arc<Self>, task: Task) {
        let mut state = self.state.lock();
        state.queue.push_back(task);
        let wanted = (state.queue.len() + state.busy_threads).min(self.most_threads);
        if state.threads < wanted {
            let pool = Arc::clone(self);
            match sync::spawn(self.name, move || pool.serve()) {
                Ok(()) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(_) => {
                    let task = state.queue.pop_back();
                    drop(state);
                    return task.into_iter().for_each(|task| task());
                }
            }
        }
        drop(state);
        self.work.notify_one();
    }

    pub fn discard_queued(&self) {
        let queued = std::mem::take(&mut self.state.lock().queue);
        drop(queued);
    }

    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            (self.work).wait_while_for(&mut state, |state| state.queue.is_empty(), IDLE_EXIT);
            let Some(task) = state.queue.pop_front() else {
                state.threads -= 1;
                return;
            };
            state.busy_threads += 1;
            drop(state);
            task();
            state = self.state.lock();
            state.busy_threads -= 1;
        }
    }
}
