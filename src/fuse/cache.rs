//! Takes out of the kernel's caches what a failed request has left there, or a `receive` has outdated.
//!
//! The kernel puts a write in its cache before it asks, and keeps it there if we refuse.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::base::Pool;
use crate::fs::snapshots::Renewed;
use crate::meta::format::InodeId;

/// A read that waits for a disk may hold one of the pages locked.
const PATIENCE: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct KernelCache {
    notifier: Arc<OnceLock<Notifier>>,
    pool: Arc<Pool>,
    /// The files that are queued on the pool.
    doomed: Arc<Mutex<HashSet<InodeId>>>,
}

impl Default for KernelCache {
    fn default() -> Self {
        Self {
            notifier: Arc::default(),
            pool: Pool::new("cache", 2),
            doomed: Arc::default(),
        }
    }
}

impl KernelCache {
    pub fn connect(&self, notifier: Notifier) {
        let _ = self.notifier.set(notifier);
    }

    /// It may wait for requests to be answered, so it is not for the thread of one. If the daemon
    /// is killed meanwhile, it waits until `MountEntry::abort`.
    pub fn renew(&self, renewed: Renewed<'_>) {
        // It fails if the kernel has nothing cached.
        let _ = self.notifier.get().map(|kernel| match renewed {
            // This takes the lock that each of them holds, and then finds nothing to forget.
            Renewed::LookupsIn(id) => kernel.inval_entry(INodeNo(id.0), OsStr::new(".")),
            Renewed::Inode(id) => kernel.inval_inode(INodeNo(id.0), 0, 0),
            Renewed::Entry(id, name) => kernel.inval_entry(INodeNo(id.0), OsStr::from_bytes(name)),
        });
    }

    /// Drops all the pages of a file, once the request that holds some has been answered.
    pub fn forget_later(&self, id: InodeId) {
        if self.doomed.lock().insert(id) {
            let cache = self.clone();
            self.pool.submit(Box::new(move || {
                cache.doomed.lock().remove(&id);
                cache.renew(Renewed::Inode(id));
            }));
        }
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
            let _ = cache
                .notifier
                .get()
                .map(|it| it.inval_inode(node, offset, length));
            drop(done);
        };
        if thread::Builder::new().spawn(forget).is_ok() {
            let _ = is_done.recv_timeout(PATIENCE);
        }
    }
}
