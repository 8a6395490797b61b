//! Takes out of the kernel's page cache what a failed request has left there.
//!
//! The kernel puts a write in its cache before it asks, and keeps it there if we refuse.

use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use fuser::{INodeNo, Notifier};

/// A read that waits for a disk may hold one of the pages locked.
const PATIENCE: Duration = Duration::from_millis(20);

#[derive(Clone, Default)]
pub struct PageCache(Arc<OnceLock<Notifier>>);

impl PageCache {
    pub fn connect(&self, notifier: Notifier) {
        let _ = self.0.set(notifier);
    }

    /// Drops the pages that lie wholly in the range. The request may hold the others locked, and a
    /// thread that waited for it could not be killed.
    pub fn forget(&self, node: INodeNo, offset: u64, length: u64) {
        let (cache, (done, is_done)) = (self.clone(), mpsc::channel::<()>());
        let page = rustix::param::page_size() as u64;
        let [start, end] = [offset, offset.saturating_add(length)].map(|it| it.min(1 << 62));
        let (start, end) = (start.next_multiple_of(page), end - end % page);
        if start >= end {
            return;
        }
        let (offset, length) = (start as i64, (end - start) as i64);
        let forget = move || {
            // It fails if the kernel has forgotten the file, and then nothing is cached.
            let _ = cache.0.get().map(|it| it.inval_inode(node, offset, length));
            drop(done);
        };
        if thread::Builder::new().spawn(forget).is_ok() {
            let _ = is_done.recv_timeout(PATIENCE);
        }
    }
}
