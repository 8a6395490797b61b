//! Expanded records of which a part has been read. The next small file is likely to be in the same one.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytes::Bytes;
use lru::LruCache;

use super::lot::Stretch;
use super::{Run, SegmentId};
use crate::base::sync::Mutex;

const MOST_RECORDS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

pub struct RecentRecords {
    by_place: Mutex<LruCache<(SegmentId, Run, u32), Bytes>>,
    /// Since the last one was added.
    age: AtomicU32,
}

impl Default for RecentRecords {
    fn default() -> Self {
        Self {
            by_place: Mutex::new(LruCache::new(MOST_RECORDS)),
            age: AtomicU32::new(0),
        }
    }
}

impl RecentRecords {
    pub fn get(&self, stored: &Stretch) -> Option<Bytes> {
        self.by_place.lock().get(&stored.place()).cloned()
    }

    pub fn insert(&self, stored: &Stretch, content: Bytes) {
        // What it displaces is freed after the lock.
        let _displaced = self.by_place.lock().push(stored.place(), content);
        self.age.store(0, Relaxed);
    }

    pub fn age(&self, most_age: u32) {
        if self.age.fetch_add(1, Relaxed) >= most_age {
            self.by_place.lock().clear();
        }
    }
}
