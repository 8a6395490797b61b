//! The threads that turn an append's data into shards, a few runs ahead of the members.
//!
//! All the computing that a run needs before it is written belongs in `Task::perform`.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::Error;
use super::coder::Coder;
use super::geometry::{Geometry, Salt};
use super::stripe::{Source, encode_run};
use crate::base::{Buffer, PAGE, Pending, Pool};

/// With the runs that are on their way to the disks, this about fills the slots of `Buffer`.
const AHEAD_BYTES: usize = 32 << 20;

type Shards = Result<Vec<Buffer>, Error>;

pub struct Encoders(Arc<Pool>);

/// One run to encode.
pub struct Task {
    pub coder: Arc<Coder>,
    pub source: Arc<Source>,
    pub data: Range<usize>,
    pub salt: Salt,
}

/// Yields the shards of each run, in the order of the tasks.
pub struct Encoding<'a> {
    pool: &'a Arc<Pool>,
    runs_ahead: usize,
    started: VecDeque<Pending<Shards>>,
    unstarted: VecDeque<Task>,
}

impl Default for Encoders {
    fn default() -> Self {
        Self(Pool::for_computing("encoder"))
    }
}

impl Encoders {
    pub fn start(&self, geometry: Geometry, tasks: VecDeque<Task>) -> Encoding<'_> {
        let run_bytes = geometry.pages(geometry.full_run()) * PAGE * geometry.width;
        let runs_ahead = match tasks.len() {
            // Nothing could overlap with it, so a hand-over would only add to an fsync's wait.
            1 => 0,
            _ => (AHEAD_BYTES / run_bytes).clamp(1, self.0.most_threads()),
        };
        let mut encoding = Encoding {
            pool: &self.0,
            runs_ahead,
            started: VecDeque::new(),
            unstarted: tasks,
        };
        encoding.work_ahead();
        encoding
    }
}

impl Task {
    fn perform(self) -> Shards {
        encode_run(&self.coder, self.salt, &self.source, self.data)
    }
}

impl Encoding<'_> {
    fn work_ahead(&mut self) {
        while self.started.len() < self.runs_ahead
            && let Some(task) = self.unstarted.pop_front()
        {
            self.started.push_back(self.pool.compute(|| task.perform()));
        }
    }
}

impl Iterator for Encoding<'_> {
    type Item = Shards;

    fn next(&mut self) -> Option<Shards> {
        let shards = match self.started.pop_front() {
            Some(pending) => pending.wait(),
            None => self.unstarted.pop_front()?.perform(),
        };
        self.work_ahead();
        Some(shards)
    }
}

impl Drop for Encoding<'_> {
    /// Appends that fail again and again must not pile up work and memory.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.started.drain(..).for_each(|it| drop(it.wait()));
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::codec::Code;
    use crate::member::VolumeId;
    use crate::store::coder::Coders;
    use crate::store::{Layout, Run, Segment, SegmentId};

    /// How many runs are on the pool at first, and after each one that is taken.
    fn runs_on_the_pool(k: usize, m: usize, runs: usize) -> Vec<usize> {
        let layout = Layout::new(&Code::auto(k, m).unwrap(), 64 << 10).unwrap();
        let coder = Coders::default().get(&layout).unwrap();
        let segment = Segment {
            id: SegmentId(1),
            layout,
            members: Vec::new(),
            owed: 0,
            pages: 0,
            end_page: 0,
            dead_bytes: 0,
            trimmed: false,
            salt: 1,
            donors: Vec::new(),
        };
        let task = |_| Task {
            coder: Arc::clone(&coder),
            source: Arc::new(Source::new(&[Bytes::from_static(b"x")])),
            data: 0..1,
            salt: Salt::new(VolumeId([1, 2]), &segment, Run { page: 0, bytes: 1 }),
        };
        let encoders = Encoders::default();
        let mut encoding = encoders.start(coder.geometry, (0..runs).map(task).collect());
        let mut counts = vec![encoding.started.len()];
        while encoding.next().is_some() {
            counts.push(encoding.started.len());
        }
        counts
    }

    #[test]
    fn a_single_run_is_not_handed_over() {
        assert_eq!(runs_on_the_pool(4, 2, 1), [0, 0]);
    }

    #[test]
    fn work_ahead_is_bounded_by_the_threads_and_by_memory() {
        assert_eq!(runs_on_the_pool(4, 2, 5), [3, 3, 3, 2, 1, 0]);
        assert_eq!(runs_on_the_pool(10, 4, 4), [2, 2, 2, 1, 0]);
    }
}
