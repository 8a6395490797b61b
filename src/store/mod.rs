//! The erasure-coded log: append runs of stripes, read ranges, verify, decode.
//!
//! Invariants:
//! - An address is written with one content only, ever. A block that passes its checksum is
//!   therefore right, whichever member it came from and however stale that member is. Only the
//!   segments of format 1 can have twins in another history.
//! - `Writer::append` returns only once what it wrote is durable.
//! - A run starts on a page of its own, so no write can tear an older run.

mod delete;
mod error;
mod fetch;
mod format;
mod geometry;
mod mend;
mod placement;
mod read;
mod reserve;
mod room;
mod stripe;
mod writer;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use error::Error;
pub use format::{Address, Donor, Layout, Run, Segment, SegmentId};
pub use mend::{Mended, Mending, merged};
pub use placement::choose;
pub use read::Piece;
pub use room::{BASE_RESERVE_BYTES, Room, capacity, rooms, spare_rooms};
pub use writer::{Appended, Purpose, Writer};

use crate::base::sync::Mutex;
use crate::base::{Host, Signal};
use crate::codec::Codec;
use crate::member::{Members, VolumeId};
use geometry::Geometry;

#[derive(Default)]
pub struct Counters {
    pub data_bytes_read: AtomicU64,
    pub parity_bytes_read: AtomicU64,
    pub shard_bytes_written: AtomicU64,
    pub decoded_blocks: AtomicU64,
    pub repaired_blocks: AtomicU64,
}

/// A layout that has been checked and compiled.
pub struct Coder {
    codec: Codec,
    geometry: Geometry,
}

pub struct Store {
    pub members: Arc<Members>,
    pub counters: Counters,
    /// Raised when there is work for the background jobs.
    pub attention: Signal,
    host: Arc<Host>,
    volume: VolumeId,
    next_segment: AtomicU64,
    coders: Mutex<HashMap<Layout, Arc<Coder>>>,
    prefetched: Mutex<read::Prefetched>,
    /// Segments in which a read has met a bad block.
    suspects: Mutex<BTreeSet<SegmentId>>,
}

impl Store {
    pub fn new(volume: VolumeId, epoch: u32, members: Arc<Members>, host: Arc<Host>) -> Self {
        Self {
            members,
            counters: Counters::default(),
            attention: Signal::default(),
            next_segment: AtomicU64::new(SegmentId::first(epoch, host.random()).0),
            host,
            volume,
            coders: Mutex::default(),
            prefetched: Mutex::default(),
            suspects: Mutex::default(),
        }
    }

    /// Checks a layout that was read from disk, and compiles it.
    pub fn coder(&self, layout: &Layout) -> Result<Arc<Coder>, Error> {
        let mut coders = self.coders.lock();
        if let Some(coder) = coders.get(layout) {
            return Ok(Arc::clone(coder));
        }
        let codec = Codec::new(layout.code()?).map_err(|error| Error::Layout(error.to_string()))?;
        let coder = Arc::new(Coder {
            codec,
            geometry: Geometry::of(layout),
        });
        coders.insert(layout.clone(), Arc::clone(&coder));
        Ok(coder)
    }

    pub fn compiled_decoders(&self) -> u64 {
        self.coders
            .lock()
            .values()
            .map(|coder| coder.codec.compiled_decoders())
            .sum()
    }

    /// Every segment made so far has a lower id.
    pub fn next_segment(&self) -> SegmentId {
        SegmentId(self.next_segment.load(Relaxed))
    }

    pub fn suspect(&self, segment: SegmentId) {
        if self.suspects.lock().insert(segment) {
            self.attention.raise();
        }
    }

    pub fn take_suspect(&self) -> Option<SegmentId> {
        self.suspects.lock().pop_first()
    }
}

/// The indexes of the bits set in a mask of shards.
pub fn shards_in(mask: u64) -> impl Iterator<Item = usize> {
    let without_lowest = |&mask: &u64| Some(mask & mask.wrapping_sub(1));
    let masks = std::iter::successors(Some(mask), without_lowest).take_while(|&mask| mask != 0);
    masks.map(|mask| mask.trailing_zeros() as usize)
}
