//! I/O sent to several members at once, with the answers taken as they come.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::{Disk, Link, Traffic};
use crate::base::sync::{self, Instant};

/// How often a waiter looks whether a silent member has been detached.
const POLL: Duration = Duration::from_millis(50);

pub struct Round<T> {
    sender: Sender<(u64, io::Result<T>)>,
    receiver: Receiver<(u64, io::Result<T>)>,
    pending: Vec<Request>,
    started: u64,
}

struct Request {
    serial: u64,
    tag: usize,
    link: Arc<Link>,
}

impl<T: Send + 'static> Default for Round<T> {
    fn default() -> Self {
        let (sender, receiver) = channel();
        Self {
            sender,
            receiver,
            pending: Vec::new(),
            started: 0,
        }
    }
}

impl<T: Send + 'static> Round<T> {
    pub fn start(
        &mut self,
        tag: usize,
        link: &Arc<Link>,
        traffic: Traffic,
        work: impl FnOnce(&Link, &dyn Disk) -> io::Result<T> + Send + 'static,
    ) {
        self.started += 1;
        let (serial, sender) = (self.started, self.sender.clone());
        self.pending.push(Request {
            serial,
            tag,
            link: Arc::clone(link),
        });
        link.submit(traffic, work, move |outcome| {
            drop(sender.send((serial, outcome)))
        });
    }

    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// The next answer and its tag, or `None` when all are in.
    pub fn wait(&mut self) -> Option<(usize, io::Result<T>)> {
        self.wait_until(None)
    }

    /// As `wait`, but also `None` once the deadline has passed.
    pub fn wait_until(&mut self, deadline: Option<Instant>) -> Option<(usize, io::Result<T>)> {
        while !self.pending.is_empty() {
            let left = deadline.map_or(POLL, |end| end.saturating_duration_since(Instant::now()));
            if let Ok((serial, outcome)) = sync::receive(&self.receiver, left.min(POLL)) {
                if let Some(index) = self.pending.iter().position(|asked| asked.serial == serial) {
                    return Some((self.pending.remove(index).tag, outcome));
                }
            } else if let Some(index) = self.pending.iter().position(Request::is_hopeless) {
                let request = self.pending.remove(index);
                return Some((request.tag, Err(request.link.unavailable())));
            } else if left.is_zero() {
                break;
            }
        }
        None
    }
}

impl Request {
    /// The health check fails one hung member much sooner. This limit is for when many are silent
    /// at once, as disks are while they spin up.
    fn is_hopeless(&self) -> bool {
        let waited = self.link.longest_wait();
        if waited > self.link.host.last_deadline() {
            self.link
                .detach(format!("no answer for {} s", waited.as_secs()));
        }
        !self.link.is_readable()
    }
}

/// Runs `work` on every link in parallel. The outcomes are in the order of the links.
pub fn on_each<T: Send + 'static>(
    links: &[Arc<Link>],
    traffic: Traffic,
    work: impl Fn(&Link, &dyn Disk) -> io::Result<T> + Send + Sync + 'static,
) -> Vec<io::Result<T>> {
    let (unfinished, all_finished) = channel::<()>();
    let shared = Arc::new((work, unfinished));
    let mut round = Round::default();
    for (index, link) in links.iter().enumerate() {
        let shared = Arc::clone(&shared);
        round.start(index, link, traffic, move |link, disk| shared.0(link, disk));
    }
    drop(shared);
    // Being woken for each answer would cost as much as a fast disk's work.
    let _ = sync::receive(&all_finished, POLL);
    let mut answers: Vec<_> = std::iter::from_fn(|| round.wait()).collect();
    answers.sort_by_key(|(index, _)| *index);
    answers.into_iter().map(|(_, outcome)| outcome).collect()
}
