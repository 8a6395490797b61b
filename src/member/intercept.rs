//! A member with something done before each request: to see its progress, or to slow it on purpose.

use std::io;
use std::ops::{Deref, Range};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::FairMutex;

use super::Meter;
use super::{Access, Caching, Directory, Disk, FileName, Glance, Home, Presence};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Read { bytes: usize },
    Write { bytes: usize },
    Sync,
    Other,
}

pub struct Intercepted<D, F> {
    pub disk: D,
    pub before: F,
}

/// Adds a delay to every transfer, and serves one delay at a time as one disk arm does.
pub struct Delayed<T> {
    pub directory: T,
    pub delay: Duration,
}

impl<T: Directory> Directory for Delayed<T> {
    fn path(&self) -> &Path {
        self.directory.path()
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        let arm = FairMutex::new(self.delay);
        Ok(Arc::new(Intercepted {
            disk: self.directory.open(access)?,
            before: move |request| {
                if request != Request::Other {
                    let delay = arm.lock();
                    std::thread::sleep(*delay);
                }
            },
        }))
    }

    fn glance(&self, access: Access) -> Option<Glance> {
        self.directory.glance(access)
    }
}

impl<D: Deref<Target = dyn Disk>, F: Fn(Request)> Intercepted<D, F> {
    fn after(&self, request: Request) -> &dyn Disk {
        (self.before)(request);
        &*self.disk
    }

    fn other(&self) -> &dyn Disk {
        self.after(Request::Other)
    }
}

impl<D, F> Disk for Intercepted<D, F>
where
    D: Deref<Target = dyn Disk> + Send + Sync,
    F: Fn(Request) + Send + Sync,
{
    fn read(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize> {
        let bytes = out.len();
        self.after(Request::Read { bytes })
            .read(file, offset, out, caching)
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], caching: Caching) -> io::Result<()> {
        let bytes = data.len();
        self.after(Request::Write { bytes })
            .write(file, offset, data, caching)
    }

    fn sync(&self, file: FileName) -> io::Result<()> {
        self.after(Request::Sync).sync(file)
    }

    fn create(&self, file: FileName) -> io::Result<()> {
        self.other().create(file)
    }

    fn prepare(&self, file: FileName) -> io::Result<()> {
        self.other().prepare(file)
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        self.other().rename(from, to)
    }

    fn allocate(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        self.other().allocate(file, range)
    }

    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<bool> {
        self.other().punch(file, range)
    }

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()> {
        self.other().truncate(file, length)
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        self.other().remove(file)
    }

    fn length(&self, file: FileName) -> io::Result<u64> {
        self.other().length(file)
    }

    fn written_from(&self, file: FileName, offset: u64) -> io::Result<Option<Range<u64>>> {
        self.other().written_from(file, offset)
    }

    fn list_shards(&self, groups: Range<u16>) -> io::Result<Vec<u64>> {
        self.other().list_shards(groups)
    }

    fn is_empty(&self) -> io::Result<bool> {
        self.other().is_empty()
    }

    fn check(&self) -> io::Result<Presence> {
        self.other().check()
    }

    fn space(&self) -> io::Result<Presence> {
        self.other().space()
    }

    fn confirm(&self) {
        self.other().confirm();
    }

    fn meter(&self) -> Option<Arc<Meter>> {
        self.disk.meter()
    }

    fn home(&self) -> Home {
        self.disk.home()
    }

    fn is_settled(&self) -> bool {
        self.other().is_settled()
    }

    fn release(&self) {
        self.other().release();
    }
}
