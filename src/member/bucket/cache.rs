//! Blocks of data objects, in memory. An object never changes, so nothing here goes stale.

use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::format::{Folder, ObjectId};

/// Fetching this much takes little longer than fetching a page.
pub const BLOCK_BYTES: u32 = 256 << 10;
/// 192 MiB, for all members together: enough for the metadata of a million files.
const MOST_BLOCKS: NonZeroUsize = NonZeroUsize::new(768).unwrap();

pub type BlockId = (Folder, ObjectId, u32);

pub struct Cache(Mutex<LruCache<BlockId, Bytes>>);

impl Default for Cache {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MOST_BLOCKS)))
    }
}

impl Cache {
    pub fn get(&self, id: BlockId) -> Option<Bytes> {
        self.0.lock().get(&id).cloned()
    }

    pub fn insert(&self, id: BlockId, block: Bytes) {
        // What it displaces is freed after the lock.
        let _displaced = self.0.lock().push(id, block);
    }
}
