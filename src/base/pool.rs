//! Threads that run tasks in the order given. They start when needed, and end when idle.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use super::sync::{self, Condvar, Mutex};

const IDLE_EXIT: Duration = Duration::from_secs(10);
const MOST_COMPUTING_THREADS: usize = 8;
/// Fixed, so that a seed runs the same way on every machine.
const SIMULATED_CORES: usize = 3;

pub type Task = Box<dyn FnOnce() + Send>;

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

/// The outcome of work on a pool.
pub struct Pending<T>(Receiver<std::thread::Result<T>>);

impl<T> Pending<T> {
    /// If the work has panicked, so does this, as if the work had run here.
    pub fn wait(self) -> T {
        loop {
            match sync::receive(&self.0, IDLE_EXIT) {
                Ok(outcome) => return outcome.unwrap_or_else(|panic| resume_unwind(panic)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => panic!("awaited work was discarded"),
            }
        }
    }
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

    /// For work that never waits: a thread for each core.
    pub fn for_computing(name: &'static str) -> Arc<Self> {
        let cores = match cfg!(any(test, fuzzing)) {
            true => SIMULATED_CORES,
            false => std::thread::available_parallelism().map_or(1, usize::from),
        };
        Self::new(name, cores.min(MOST_COMPUTING_THREADS))
    }

    pub fn most_threads(&self) -> usize {
        self.most_threads
    }

    /// Not for a pool whose queue may be discarded.
    pub fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        let (sender, receiver) = channel();
        self.submit(Box::new(move || {
            drop(sender.send(catch_unwind(AssertUnwindSafe(work))));
        }));
        Pending(receiver)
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
            unless_it_panics(task);
            state = self.state.lock();
            state.busy_threads -= 1;
        }
    }
}

/// The thread outlives a panic, which the panic hook has reported by now.
pub fn unless_it_panics<T>(work: impl FnOnce() -> T) -> Option<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work));
    // An assertion in a simulated disk has to fail its test.
    #[cfg(test)]
    if sync::scheduler::is_active() {
        return Some(outcome.unwrap_or_else(|panic| resume_unwind(panic)));
    }
    outcome.ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_reaches_whoever_waits_and_costs_no_thread() {
        let pool = Pool::new("test", 1);
        pool.submit(Box::new(|| panic!("unawaited")));
        let failing = pool.compute(|| panic!("awaited"));
        let later = pool.compute(|| 7);
        let later = sync::receive(&later.0, IDLE_EXIT).expect("a thread is left");
        assert_eq!(later.unwrap(), 7);
        let panic = catch_unwind(AssertUnwindSafe(|| failing.wait())).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"awaited"));
    }
}
