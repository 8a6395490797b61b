//! What an open store holds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::coder::{Coder, Coders};
use super::counters::Counters;
use super::encoding::Encoders;
use super::fetch::Origin;
use super::geometry::Geometry;
use super::prefetched::Prefetched;
use super::recent::RecentRecords;
use super::{Error, Layout, SegmentId};
use crate::base::sync::Mutex;
use crate::base::{Host, Signal};
use crate::member::{Members, VolumeId};

pub struct Store {
    pub members: Arc<Members>,
    pub counters: Arc<Counters>,
    /// Raised when there is work for the background jobs.
    pub attention: Signal,
    pub(super) host: Arc<Host>,
    pub(super) next_segment: AtomicU64,
    /// From this segment on, no append has left more in a file than its record says.
    pub(super) clean_from: AtomicU64,
    pub(super) encoders: Encoders,
    pub(super) origin: Arc<Origin>,
    pub(super) prefetched: Prefetched,
    pub(super) recent: RecentRecords,
    coders: Coders,
    /// Segments in which a read has met a bad block.
    suspects: Mutex<BTreeSet<SegmentId>>,
}

impl Store {
    pub fn new(volume: VolumeId, epoch: u32, members: Arc<Members>, host: Arc<Host>) -> Self {
        let counters = Arc::default();
        let origin = Arc::new(Origin {
            volume,
            members: Arc::clone(&members),
            counters: Arc::clone(&counters),
            asked_bytes: Default::default(),
        });
        let first = SegmentId::first(epoch, host.random());
        Self {
            members,
            counters,
            attention: Signal::default(),
            next_segment: AtomicU64::new(first.0),
            clean_from: AtomicU64::new(first.0),
            host,
            encoders: Encoders::default(),
            origin,
            prefetched: Prefetched::default(),
            recent: RecentRecords::default(),
            coders: Coders::default(),
            suspects: Mutex::default(),
        }
    }

    /// Checks a layout that was read from disk, and compiles it.
    pub fn coder(&self, layout: &Layout) -> Result<Arc<Coder>, Error> {
        self.coders.get(layout, self.is_encrypted())
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.members.keys.is_some()
    }

    /// The data that fits in this much room. Trailers and padding take the rest.
    pub fn data_in(&self, layout: &Layout, room_bytes: u64) -> u64 {
        let seal_bytes = Geometry::of(layout, self.is_encrypted()).seal_bytes(room_bytes);
        room_bytes - room_bytes / 200 - seal_bytes
    }

    pub fn compiled_decoders(&self) -> u64 {
        self.coders.compiled_decoders()
    }

    /// Every segment made so far has a lower id.
    pub fn next_segment(&self) -> SegmentId {
        SegmentId(self.next_segment.load(Relaxed))
    }

    /// Whether nothing can lie beyond the end that a sealed segment has on record.
    pub fn ends_cleanly(&self, segment: SegmentId) -> bool {
        segment.0 >= self.clean_from.load(Relaxed)
    }

    /// What reads have taken of the memory that they share with the write buffer.
    pub fn fetched_bytes(&self) -> u64 {
        self.origin.asked_bytes.load(Relaxed) as u64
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
