//! The threads that turn an append's data into shards, a few runs ahead of the members.

use std::collections::VecDeque;
use std::iter::Peekable;
use std::sync::Arc;

use super::Error;
use super::coder::Coder;
use super::frames::Frames;
use super::geometry::Geometry;
use super::source::Source;
use super::stripe::encode_run;
use crate::base::{Buffer, PAGE, Pending, Pool};

/// With the runs that are on their way to the disks, this about fills the slots of `Buffer`.
const AHEAD_BYTES: usize = 32 << 20;

type Shards = Result<Vec<Buffer>, Error>;

pub struct Encoders(pub Arc<Pool>);

/// One run to encode.
pub struct Task {
    pub coder: Arc<Coder>,
    pub frames: Frames,
    pub source: Source,
    pub run_bytes: usize,
}

/// Yields the shards of each run, in order, with the note that came with its task.
pub struct Encoding<'a, T, I: Iterator<Item = (T, Task)>> {
    pool: &'a Arc<Pool>,
    runs_ahead: usize,
    started: VecDeque<(T, Pending<Shards>)>,
    unstarted: Peekable<I>,
}

impl Default for Encoders {
    fn default() -> Self {
        Self(Pool::for_computing("encoder"))
    }
}

impl Encoders {
    pub fn start<T, I>(&self, geometry: Geometry, tasks: I) -> Encoding<'_, T, I>
    where
        I: Iterator<Item = (T, Task)>,
    {
        let run_bytes = geometry.pages(geometry.full_run()) * PAGE * geometry.width;
        Encoding {
            pool: &self.0,
            runs_ahead: (AHEAD_BYTES / run_bytes).clamp(1, self.0.most_threads()),
            started: VecDeque::new(),
            unstarted: tasks.peekable(),
        }
    }
}

impl Task {
    fn perform(self) -> Shards {
        encode_run(&self.coder, &self.frames, &self.source, self.run_bytes)
    }
}

impl<T, I: Iterator<Item = (T, Task)>> Encoding<'_, T, I> {
    fn hand_over(&mut self, (note, task): (T, Task)) {
        (self.started).push_back((note, self.pool.compute(|| task.perform())));
    }

    fn work_ahead(&mut self) {
        while self.started.len() < self.runs_ahead
            && let Some(next) = self.unstarted.next()
        {
            self.hand_over(next);
        }
    }
}

impl<T, I: Iterator<Item = (T, Task)>> Iterator for Encoding<'_, T, I> {
    type Item = (T, Shards);

    fn next(&mut self) -> Option<Self::Item> {
        if self.started.is_empty() {
            let (note, task) = self.unstarted.next()?;
            // Nothing could overlap with it, so a hand-over would only add to an fsync's wait.
            if self.unstarted.peek().is_none() {
                return Some((note, task.perform()));
            }
            self.hand_over((note, task));
            self.work_ahead();
        }
        let (note, pending) = self.started.pop_front()?;
        let shards = pending.wait();
        self.work_ahead();
        Some((note, shards))
    }
}

impl<T, I: Iterator<Item = (T, Task)>> Drop for Encoding<'_, T, I> {
    /// Appends that fail again and again must not pile up work and memory.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.started.drain(..).for_each(|it| drop(it.1.wait()));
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

    /// How many runs are on the pool after each one that is taken.
    fn runs_on_the_pool(k: usize, m: usize, runs: usize) -> Vec<usize> {
        let layout = Layout::new(&Code::auto(k, m).unwrap(), 64 << 10).unwrap();
        let coder = Coders::default().get(&layout, false).unwrap();
        let segment = Segment::new(SegmentId(1), layout, Vec::new(), 1);
        let task = |number| {
            let task = Task {
                coder: Arc::clone(&coder),
                frames: Frames::new(VolumeId([1, 2]), None, &segment, Run { page: 0, bytes: 1 }),
                source: Source::new(vec![Bytes::from_static(b"x")]),
                run_bytes: 1,
            };
            (number, task)
        };
        let encoders = Encoders::default();
        let mut encoding = encoders.start(coder.geometry, (0..runs).map(task));
        let mut counts = Vec::new();
        while encoding.next().is_some() {
            counts.push(encoding.started.len());
        }
        counts
    }

    #[test]
    fn work_ahead_is_bounded_by_the_threads_and_by_memory() {
        assert_eq!(runs_on_the_pool(4, 2, 5), [3, 3, 2, 1, 0]);
        assert_eq!(runs_on_the_pool(10, 4, 4), [2, 2, 1, 0]);
    }
}
