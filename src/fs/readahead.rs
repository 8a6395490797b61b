//! Reads ahead of sequential readers, whole runs at a time, so that every member is busy at once.
//! The kernel's own readahead is less than a stripe unless root raises it.

use std::ops::Range;
use std::sync::Arc;

use crate::base::sync::Mutex;
use crate::meta::format::{InodeId, Place};
use crate::meta::{self, Tables};
use crate::store::{Run, Segment, Store};

/// The kernel gathers sequential reads into requests at least this large.
const SEQUENTIAL_REQUEST_BYTES: u64 = 64 << 10;
/// Its requests can arrive out of order by this much.
const DISORDER_BYTES: u64 = 4 << 20;
/// A shorter streak may be a random read of one large record.
const STREAK_BYTES: u64 = 2 << 20;
/// Shared by all streams.
const WINDOW_BYTES: u64 = 20 << 20;
const MOST_STREAMS: usize = 4;
const MOST_EXTENTS: usize = 64;
/// Health checks with no read. A reader that is waiting for a slow disk has not finished.
const IDLE_CHECKS: u32 = 12;

pub struct Readahead {
    store: Arc<Store>,
    streams: Mutex<Streams>,
}

#[derive(Default)]
struct Streams {
    /// The most recently read last.
    streams: Vec<Stream>,
    reads: u64,
    idle_checks: u32,
}

struct Stream {
    inode: InodeId,
    position: u64,
    streak_bytes: u64,
    prefetched_to: u64,
    last_read: u64,
}

impl Streams {
    /// Notes a read, and returns the part of the file to prefetch now.
    fn advance(&mut self, inode: InodeId, read: &Range<u64>) -> Range<u64> {
        (self.reads, self.idle_checks) = (self.reads + 1, 0);
        let continues = |stream: &Stream| {
            stream.inode == inode && stream.position.abs_diff(read.start) <= DISORDER_BYTES
        };
        let mut stream = match self.streams.iter().position(continues) {
            Some(index) => self.streams.remove(index),
            None => Stream {
                inode,
                position: read.start,
                streak_bytes: 0,
                prefetched_to: 0,
                last_read: 0,
            },
        };
        stream.position = stream.position.max(read.end);
        stream.streak_bytes += read.end - read.start;
        stream.last_read = self.reads;
        self.streams
            .retain(|other| other.last_read + 64 > self.reads);
        let rivals = self
            .streams
            .iter()
            .filter(|other| other.streak_bytes >= STREAK_BYTES)
            .count();
        let mut wanted = 0..0;
        // With more streams than this, they would evict each other's runs.
        if stream.streak_bytes >= STREAK_BYTES && rivals < MOST_STREAMS {
            let window = (2 * stream.streak_bytes).min(WINDOW_BYTES / (rivals as u64 + 1));
            wanted = stream.prefetched_to.max(read.start)..stream.position + window;
            stream.prefetched_to = stream.prefetched_to.max(wanted.end);
        }
        self.streams.push(stream);
        wanted
    }
}

pub(super) fn worthwhile_runs(
    tables: &mut Tables,
    inode: InodeId,
    wanted: &Range<u64>,
) -> meta::Result<Vec<(Arc<Segment>, Run)>> {
    let mut runs = Vec::new();
    for extent in tables.extents(inode, wanted, MOST_EXTENTS)? {
        // A run that is mostly other data is not worth reading whole.
        if let Place::Stored(address) = extent.place
            && extent.length >= address.run.bytes / 4
        {
            runs.push((tables.require_segment(address.segment)?, address.run));
        }
    }
    Ok(runs)
}

impl Readahead {
    pub(super) fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            streams: Mutex::default(),
        }
    }

    /// Returns the part of the file to prefetch now.
    pub(super) fn note_read(&self, inode: InodeId, read: &Range<u64>) -> Range<u64> {
        match read.end - read.start {
            SEQUENTIAL_REQUEST_BYTES.. => self.streams.lock().advance(inode, read),
            _ => 0..0,
        }
    }

    /// To be called with each health check.
    pub fn drop_if_idle(&self) {
        let mut streams = self.streams.lock();
        streams.idle_checks = streams.idle_checks.saturating_add(1);
        if streams.idle_checks == IDLE_CHECKS && !streams.streams.is_empty() {
            streams.streams.clear();
            self.store.forget_prefetched();
        }
    }
}
