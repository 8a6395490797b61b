//! One open file, with direct I/O where the filesystem can do that a page at a time.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::{Deref, Range};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{self as sys, Advice, FallocateFlags, FileType, Mode, OFlags, SeekFrom};
use rustix::io::{Errno, ReadWriteFlags};

use crate::base::PAGE;
use crate::member::Caching;
use crate::member::disk::Cached;

/// The kernel caches files in pieces of up to this size, and drops only whole ones.
const LARGEST_FOLIO_BYTES: u64 = 2 << 20;

pub struct Handle {
    file: File,
    caching: Caching,
    /// Direct I/O is wanted and cannot be had, so each read first drops what is cached.
    imitates_direct: AtomicBool,
}

impl Handle {
    pub fn open(folder: &OwnedFd, name: &str, flags: OFlags, caching: Caching) -> io::Result<Self> {
        // Without NONBLOCK, opening a FIFO would wait for ever.
        let safe = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = sys::openat(folder, name, flags | safe, Mode::RUSR | Mode::WUSR)?;
        if FileType::from_raw_mode(sys::fstat(&file)?.st_mode) != FileType::RegularFile {
            return Err(io::Error::other(format!("{name} is not a regular file")));
        }
        let handle = Self {
            file: file.into(),
            caching,
            imitates_direct: AtomicBool::new(false),
        };
        match caching {
            Caching::Cached => drop(handle.set_flags(OFlags::empty())),
            Caching::Direct if handle.set_flags(OFlags::DIRECT) => {}
            Caching::Direct => handle.imitate_direct(),
        }
        Ok(handle)
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.at_any_alignment(|| {
            if self.imitates_direct.load(Relaxed) {
                self.drop_cached(offset..offset + out.len() as u64);
            }
            let mut done = 0;
            while done < out.len() {
                let count = rustix::io::retry_on_intr(|| {
                    rustix::io::pread(&self.file, &mut out[done..], offset + done as u64)
                })?;
                done += count;
                if count == 0 || !done.is_multiple_of(PAGE) {
                    break;
                }
            }
            Ok(done)
        })
    }

    pub fn read_if_cached(&self, offset: u64, out: &mut [u8]) -> Cached {
        let (length, slices) = (out.len(), &mut [IoSliceMut::new(out)]);
        match rustix::io::preadv2(&self.file, slices, offset, ReadWriteFlags::NOWAIT) {
            Ok(count) if count == length => Cached::Hit,
            Ok(1..) | Err(Errno::AGAIN) => Cached::Miss,
            _ => Cached::Unknown,
        }
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.at_any_alignment(|| {
            if self.imitates_direct.load(Relaxed) {
                // Left to find the space for a cached append, XFS takes as much again in advance.
                let range = offset..offset + data.len() as u64;
                let _ = self.fallocate(FallocateFlags::KEEP_SIZE, &range);
            }
            self.file.write_all_at(data, offset)
        })
    }

    pub fn written_from(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let start = match sys::seek(&self.file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(None),
            start => start?,
        };
        Ok(Some(start..sys::seek(&self.file, SeekFrom::Hole(start))?))
    }

    /// Returns whether the filesystem knows how.
    pub fn fallocate(&self, flags: FallocateFlags, range: &Range<u64>) -> io::Result<bool> {
        let length = range.end - range.start;
        match rustix::io::retry_on_intr(|| sys::fallocate(&self.file, flags, range.start, length)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    /// Direct I/O gives EINVAL where sectors are larger than a page.
    fn at_any_alignment<T>(&self, mut transfer: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match transfer() {
            Err(error)
                if self.caching == Caching::Direct
                    && error.kind() == io::ErrorKind::InvalidInput =>
            {
                self.imitate_direct();
                transfer()
            }
            outcome => outcome,
        }
    }

    fn imitate_direct(&self) {
        self.imitates_direct.store(true, Relaxed);
        self.set_flags(OFlags::empty());
        // What the kernel read ahead would be dropped unused.
        let _ = sys::fadvise(&self.file, 0, None, Advice::Random);
    }

    fn drop_cached(&self, range: Range<u64>) {
        let start = range.start - range.start % LARGEST_FOLIO_BYTES;
        let length = NonZeroU64::new(range.end.next_multiple_of(LARGEST_FOLIO_BYTES) - start);
        let _ = sys::fadvise(&self.file, start, length, Advice::DontNeed);
    }

    /// Adds NOATIME if it may, which is for the owner only.
    fn set_flags(&self, flags: OFlags) -> bool {
        let is_set = |flags| sys::fcntl_setfl(&self.file, flags).is_ok();
        is_set(flags | OFlags::NOATIME) || is_set(flags)
    }
}

impl Deref for Handle {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}
