//! Whole runs that have been read ahead. An address never changes its content, so none goes stale.

use std::collections::VecDeque;
use std::sync::Arc;

use super::fetch::Fetch;
use super::{Run, SegmentId};
use crate::base::sync::Mutex;

const MOST_BYTES: usize = 40 << 20;

/// Oldest first. Freeing a fetch can be slow, so none is dropped under the lock.
#[derive(Default)]
pub struct Prefetched(Mutex<VecDeque<Arc<Fetch>>>);

fn is_of(fetch: &Fetch, segment: SegmentId, run: Run) -> bool {
    fetch.segment.id == segment && fetch.run == run
}

impl Prefetched {
    pub fn find(&self, segment: SegmentId, run: Run) -> Option<Arc<Fetch>> {
        let fetches = self.0.lock();
        fetches.iter().find(|it| is_of(it, segment, run)).cloned()
    }

    /// Returns false if its run is here already.
    pub fn insert(&self, fetch: &Arc<Fetch>) -> bool {
        let mut fetches = self.0.lock();
        if (fetches.iter()).any(|it| is_of(it, fetch.segment.id, fetch.run)) {
            return false;
        }
        fetches.push_back(Arc::clone(fetch));
        let mut evicted = Vec::new();
        while fetches
            .iter()
            .map(|it| it.run.bytes as usize)
            .sum::<usize>()
            > MOST_BYTES
        {
            evicted.extend(fetches.pop_front());
        }
        drop(fetches);
        true
    }

    pub fn remove(&self, fetch: &Arc<Fetch>) {
        self.0.lock().retain(|other| !Arc::ptr_eq(other, fetch));
    }

    pub fn clear(&self) {
        let fetches = std::mem::take(&mut *self.0.lock());
        drop(fetches);
    }
}
