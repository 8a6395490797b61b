//! The files that a member keeps open, within one budget for the process.
//!
//! Each member gets an equal share and closes only its own files, since a close can hang.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lru::LruCache;
use rustix::process::{Resource, getrlimit};

use super::handle::Handle;
use crate::member::{Caching, FileName, is_short_of_resources};

const LARGEST_SHARE: u64 = 1024;

static SHARERS: AtomicU64 = AtomicU64::new(0);

pub struct OpenFiles(LruCache<(FileName, Caching), Arc<Handle>>);

/// Half of the limit is left for requests under way, and for the rest of the process.
fn share() -> usize {
    if is_short_of_resources() {
        return 0;
    }
    let budget = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
    let with_directory = budget / SHARERS.load(Relaxed).max(1);
    with_directory.saturating_sub(1).min(LARGEST_SHARE) as usize
}

/// What is taken out is returned, so that the caller can close it with no mutex held.
impl OpenFiles {
    pub fn new() -> Self {
        SHARERS.fetch_add(1, Relaxed);
        Self(LruCache::unbounded())
    }

    pub fn get(&mut self, file: FileName, caching: Caching) -> Option<Arc<Handle>> {
        self.0.get(&(file, caching)).cloned()
    }

    pub fn insert(
        &mut self,
        file: FileName,
        caching: Caching,
        handle: Arc<Handle>,
    ) -> Vec<Arc<Handle>> {
        let replaced = self.0.put((file, caching), handle);
        self.take_excess().into_iter().chain(replaced).collect()
    }

    pub fn take(&mut self, file: FileName) -> Vec<Arc<Handle>> {
        let both = [Caching::Cached, Caching::Direct].into_iter();
        both.filter_map(|caching| self.0.pop(&(file, caching)))
            .collect()
    }

    pub fn take_excess(&mut self) -> Vec<Arc<Handle>> {
        self.take_oldest(self.0.len().saturating_sub(share()))
    }

    pub fn take_all(&mut self) -> Vec<Arc<Handle>> {
        self.take_oldest(self.0.len())
    }

    fn take_oldest(&mut self, count: usize) -> Vec<Arc<Handle>> {
        let oldest = std::iter::from_fn(|| self.0.pop_lru()).take(count);
        oldest.map(|(_, handle)| handle).collect()
    }
}

impl Drop for OpenFiles {
    fn drop(&mut self) {
        SHARERS.fetch_sub(1, Relaxed);
    }
}
