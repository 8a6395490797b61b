//! What an open store holds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::coder::{Coder, Coders};
use super::counters::Counters;
use super::encoding::Encoders;
use super::fetch::Origin;
use super::prefetched::Prefetched;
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
    pub(super) volume: VolumeId,
    pub(super) next_segment: AtomicU64,
    pub(super) encoders: Encoders,
    pub(super) origin: Arc<Origin>,
    pub(super) prefetched: Prefetched,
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
            slow_deadline: host.slow_deadline,
        });
        Self {
            members,
            counters,
            attention: Signal::default(),
            next_segment: AtomicU64::new(SegmentId::first(epoch, host.random()).0),
            host,
            volume,
            encoders: Encoders::default(),
            origin,
            prefetched: Prefetched::default(),
            coders: Coders::default(),
            suspects: Mutex::default(),
        }
    }

    /// Checks a layout that was read from disk, and compiles it.
    pub fn coder(&self, layout: &Layout) -> Result<Arc<Coder>, Error> {
        self.coders.get(layout)
    }

    pub fn compiled_decoders(&self) -> u64 {
        self.coders.compiled_decoders()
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
