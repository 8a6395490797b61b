//! Finds the sequential readers, and shares out the memory for reading ahead among them.

use std::ops::Range;
use std::sync::Arc;

use crate::base::sync::Mutex;
use crate::meta::format::InodeId;
use crate::store::Store;

/// The kernel has up to this much on its way, which the threads get to in any order.
const DISORDER_BYTES: u64 = 16 << 20;
/// A shorter streak may be a random read of one large record.
const STREAK_BYTES: u64 = 2 << 20;
/// Enough to keep the members busy for a file that lies in order.
const WINDOW_IN_ORDER_BYTES: u64 = 24 << 20;
/// Up to so many streams get their next batch while they still read the last. More of them keep the
/// disks busy between them.
const MOST_OVERLAPPING_STREAMS: u64 = 3;
/// The kernel asks for this many at once, so no stream needs less.
const LEAST_REQUESTS_PER_BATCH: u64 = 4;
const MOST_STREAMS: usize = 256;
/// Health checks with no read under way, after which a stream has ended.
const IDLE_CHECKS: u32 = 12;

pub struct Streams {
    store: Arc<Store>,
    /// The most recently read last.
    streams: Mutex<Vec<Stream>>,
}

struct Stream {
    inode: InodeId,
    covered: Range<u64>,
    streak_bytes: u64,
    idle_checks: u32,
    is_at_end: bool,
    /// Held while a batch is planned, or the stream's other requests would read it too.
    front: Arc<Mutex<Front>>,
}

pub struct Front {
    /// How far the file has been asked of the members.
    pub asked_to: u64,
    /// The last batch was in short pieces, which take a longer window to make long reads of.
    pub is_scattered: bool,
}

/// What a stream may do at one of its reads.
pub struct Allowance {
    pub front: Arc<Mutex<Front>>,
    share_bytes: u64,
    /// `None` while it may not be sequential after all.
    credit_bytes: Option<u64>,
    overlaps: bool,
}

impl Allowance {
    /// How much to ask for at a time, and how long before it is needed.
    pub fn batch_and_lead_bytes(&self, is_scattered: bool, is_remote: bool) -> Option<(u64, u64)> {
        let growth = if is_scattered || is_remote { 16 } else { 4 };
        let window = self.share_bytes.min(growth * self.credit_bytes?);
        // A server answers late, so more has to be on its way.
        let third = window.min(WINDOW_IN_ORDER_BYTES * if is_remote { 3 } else { 1 }) / 3;
        Some(match (self.overlaps, is_scattered) {
            (false, _) => (window, 0),
            // All of a scattered batch stays until its end has been read.
            (true, true) => (window / 2, window / 4),
            (true, false) => (third, 2 * third),
        })
    }
}

impl Stream {
    /// Whoever begins at the start of a file is likely to go on.
    fn credit_bytes(&self) -> u64 {
        self.streak_bytes * if self.covered.start == 0 { 4 } else { 1 }
    }

    fn is_sequential(&self) -> bool {
        self.credit_bytes() >= STREAK_BYTES && self.streak_bytes >= self.covered_bytes() / 2
    }

    fn has_begun_again(&self) -> bool {
        self.streak_bytes > self.covered_bytes() + STREAK_BYTES
    }

    fn covered_bytes(&self) -> u64 {
        self.covered.end - self.covered.start
    }
}

impl Streams {
    pub(super) fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Arc::clone(store),
            streams: Mutex::default(),
        }
    }

    pub(super) fn note_read(
        &self,
        inode: InodeId,
        (read, size): (&Range<u64>, u64),
        budget_bytes: u64,
    ) -> Allowance {
        let streams = &mut *self.streams.lock();
        let continues = |it: &Stream| {
            it.inode == inode && it.covered.end.abs_diff(read.start) <= DISORDER_BYTES
        };
        let found = streams.iter().rposition(continues);
        let found = found.map(|index| streams.remove(index));
        let mut stream = match found.filter(|it| !it.has_begun_again()) {
            Some(stream) => stream,
            None => Stream {
                inode,
                covered: read.clone(),
                streak_bytes: 0,
                idle_checks: 0,
                is_at_end: false,
                front: Arc::new(Mutex::new(Front {
                    asked_to: read.start,
                    is_scattered: false,
                })),
            },
        };
        let bytes = read.end - read.start;
        stream.covered = stream.covered.start.min(read.start)..stream.covered.end.max(read.end);
        (stream.streak_bytes, stream.idle_checks) = (stream.streak_bytes + bytes, 0);
        stream.is_at_end = stream.covered.end >= size;
        let is_rival = |it: &&Stream| it.is_sequential() && !it.is_at_end;
        let count = 1 + streams.iter().filter(is_rival).count() as u64;
        let overlaps = count <= MOST_OVERLAPPING_STREAMS;
        let share = (budget_bytes / count).max(LEAST_REQUESTS_PER_BATCH * bytes);
        let allowance = Allowance {
            front: Arc::clone(&stream.front),
            share_bytes: share,
            credit_bytes: stream.is_sequential().then(|| stream.credit_bytes()),
            overlaps,
        };
        if streams.len() == MOST_STREAMS {
            streams.remove(0);
        }
        streams.push(stream);
        allowance
    }

    /// To be called with each health check.
    pub fn age(&self) {
        self.streams.lock().retain_mut(|stream| {
            stream.idle_checks += u32::from(Arc::strong_count(&stream.front) == 1);
            stream.idle_checks < IDLE_CHECKS
        });
        self.store.age_prefetched(IDLE_CHECKS);
    }
}
