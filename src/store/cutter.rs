//! Cuts an append's data into runs, and has it compressed a little ahead of them.
//!
//! Records take no notice of files, so small ones are compressed together.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Compression;
use super::compression::Shrinker;
use super::records::RECORD_BYTES;
use super::source::Source;
use crate::base::{Buffer, Pending, Pool};

const RECORD: usize = RECORD_BYTES as usize;
const BYTES_PER_TASK: usize = 8 * RECORD;
const TASKS_PER_THREAD: usize = 3;
/// Of data that does not shrink, one record in so many tasks is tried however it looks.
const TASKS_PER_RETRY: usize = 8;
/// The mover holds a run's content in memory.
const MOST_RECORDS_PER_RUN: usize = 128;
pub const FULL_PACKED_RUN_BYTES: u64 = (MOST_RECORDS_PER_RUN * RECORD) as u64;

/// The stored form of each record, or `None` if that is the content itself.
type Shrunk = VecDeque<Option<Bytes>>;

pub struct Cutter<'a> {
    pool: &'a Arc<Pool>,
    source: Arc<Source>,
    compression: Compression,
    /// What has gone into runs, and what has gone into tasks.
    cut_to: usize,
    asked_to: usize,
    started: VecDeque<Pending<(Shrunk, Option<usize>)>>,
    ready: Shrunk,
    /// As the last task has left it.
    vain_skew: Option<usize>,
}

/// The data of one run.
pub struct Cut {
    pub stored: Source,
    pub content_bytes: usize,
    /// What each record takes. Empty if the run is not packed.
    pub lengths: Vec<u32>,
}

fn shrink(
    source: &Source,
    range: Range<usize>,
    (compression, vain_skew): (Compression, Option<usize>),
) -> (Shrunk, Option<usize>) {
    let (mut shrinker, mut spare) = (Shrinker::new(compression, vain_skew), Vec::new());
    let record = |start: usize| {
        let content = source.joined(start..range.end.min(start + RECORD), &mut spare);
        shrinker.shrink(content).map(|stored| match stored {
            [] => Bytes::new(),
            _ => Bytes::from_owner(Buffer::copy_of(stored)),
        })
    };
    let shrunk = range.clone().step_by(RECORD).map(record).collect();
    (shrunk, shrinker.vain_skew)
}

impl<'a> Cutter<'a> {
    pub fn new(pool: &'a Arc<Pool>, pieces: &[Bytes], compression: Compression) -> Self {
        Self {
            pool,
            source: Arc::new(Source::new(pieces.to_vec())),
            compression,
            cut_to: 0,
            asked_to: 0,
            started: VecDeque::new(),
            ready: Shrunk::new(),
            vain_skew: None,
        }
    }

    pub fn left_bytes(&self) -> usize {
        self.source.length() - self.cut_to
    }

    /// The next run. It stores no more than `longest` bytes, unless a single record does.
    pub fn cut(&mut self, longest: usize) -> Cut {
        let (start, mut pieces, mut lengths) = (self.cut_to, Vec::new(), Vec::new());
        if self.compression == Compression::Off {
            self.cut_to += longest.min(self.left_bytes());
            pieces.extend(self.source.slices(start..self.cut_to));
        } else {
            let mut room = longest;
            while self.left_bytes() > 0 && lengths.len() < MOST_RECORDS_PER_RUN {
                let content = self.cut_to..self.cut_to + RECORD.min(self.left_bytes());
                let shrunk = self.next_record();
                let length = shrunk.as_ref().map_or(content.len(), Bytes::len);
                if length > room && !lengths.is_empty() {
                    self.ready.push_front(shrunk);
                    break;
                }
                (self.cut_to, room) = (content.end, room.saturating_sub(length));
                lengths.push(length as u32);
                match shrunk {
                    Some(stored) => pieces.push(stored),
                    None => pieces.extend(self.source.slices(content)),
                }
            }
        }
        let (stored, content_bytes) = (Source::new(pieces), self.cut_to - start);
        lengths.retain(|_| stored.length() < content_bytes);
        Cut {
            stored,
            content_bytes,
            lengths,
        }
    }

    fn next_record(&mut self) -> Option<Bytes> {
        let (length, compression) = (self.source.length(), self.compression);
        if length <= RECORD && self.asked_to == 0 {
            // A hand-over would only add to the wait.
            self.ready = shrink(&self.source, 0..length, (compression, None)).0;
            self.asked_to = length;
        }
        while self.asked_to < length
            && self.started.len() < TASKS_PER_THREAD * self.pool.most_threads()
        {
            let range = self.asked_to..length.min(self.asked_to + BYTES_PER_TASK);
            let source = Arc::clone(&self.source);
            self.asked_to = range.end;
            let is_retry = (range.start / BYTES_PER_TASK).is_multiple_of(TASKS_PER_RETRY);
            let vain_skew = self.vain_skew.filter(|_| !is_retry);
            let task = move || shrink(&source, range, (compression, vain_skew));
            self.started.push_back(self.pool.compute(task));
        }
        if self.ready.is_empty() {
            (self.ready, self.vain_skew) = self.started.pop_front()?.wait();
        }
        self.ready.pop_front()?
    }
}

impl Drop for Cutter<'_> {
    /// Appends that fail again and again must not pile up work and memory.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.started.drain(..).for_each(|it| drop(it.wait()));
        }
    }
}
