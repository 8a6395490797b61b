//! A member made slow on purpose, to measure whether separate disks would work in parallel.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::FairMutex;

use super::{Access, Caching, Directory, Disk, FileName, Presence};

/// Adds a delay to every read, write and sync, and serves one delay at a time as one disk arm does.
pub struct Delayed<T> {
    inner: T,
    delay: FairMutex<Duration>,
}

impl<T> Delayed<T> {
    pub fn new(inner: T, delay: Duration) -> Self {
        Self {
            inner,
            delay: FairMutex::new(delay),
        }
    }

    fn after_delay(&self) -> &T {
        let delay = self.delay.lock();
        std::thread::sleep(*delay);
        &self.inner
    }
}

impl<T: Directory> Directory for Delayed<T> {
    fn path(&self) -> &Path {
        self.inner.path()
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(Delayed::new(
            self.inner.open(access)?,
            *self.delay.lock(),
        )))
    }
}

impl Disk for Delayed<Arc<dyn Disk>> {
    fn read(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize> {
        self.after_delay().read(file, offset, out, caching)
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], caching: Caching) -> io::Result<()> {
        self.after_delay().write(file, offset, data, caching)
    }

    fn sync(&self, file: FileName) -> io::Result<()> {
        self.after_delay().sync(file)
    }

    fn create(&self, file: FileName) -> io::Result<()> {
        self.inner.create(file)
    }

    fn allocate(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        self.inner.allocate(file, range)
    }

    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        self.inner.punch(file, range)
    }

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()> {
        self.inner.truncate(file, length)
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        self.inner.remove(file)
    }

    fn length(&self, file: FileName) -> io::Result<u64> {
        self.inner.length(file)
    }

    fn list_shards(&self) -> io::Result<Vec<u64>> {
        self.inner.list_shards()
    }

    fn is_empty(&self) -> io::Result<bool> {
        self.inner.is_empty()
    }

    fn check(&self) -> io::Result<Presence> {
        self.inner.check()
    }

    fn space(&self) -> io::Result<Presence> {
        self.inner.space()
    }

    fn is_settled(&self) -> bool {
        self.inner.is_settled()
    }

    fn release(&self) {
        self.inner.release();
    }
}
