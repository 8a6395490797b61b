//! A read that returns whatever can be had, for callers that check every block anyway.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::{Buffer, Caching, Disk, FileName, Link, PAGE};

/// Not zeros, which could be just what an unreadable page should hold.
const FILLER: u8 = 0xb7;
/// After this many unreadable pages in a row, the rest of a read is not tried.
const MOST_BAD_PAGES: usize = 16;

pub struct Unverified {
    /// Filler stands in for whatever is missing from the file or unreadable.
    pub bytes: Buffer,
    /// Some pages gave errors, and might be read another time.
    pub had_errors: bool,
}

impl Unverified {
    /// One bad sector fails a whole read, so then the pages are tried one by one.
    pub fn read(
        link: &Link,
        disk: &dyn Disk,
        file: FileName,
        offset: u64,
        mut bytes: Buffer,
        caching: Caching,
    ) -> io::Result<Self> {
        let count = match disk.read(file, offset, &mut bytes, caching) {
            Ok(count) => count,
            Err(error) if error.kind() == io::ErrorKind::NotConnected => return Err(error),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                // The whole member may be what is gone.
                link.refresh(disk)?;
                link.needs_audit.store(true, Relaxed);
                0
            }
            Err(_) => {
                link.errors.read.fetch_add(1, Relaxed);
                read_page_by_page(disk, file, offset, &mut bytes);
                return Ok(Self {
                    bytes,
                    had_errors: true,
                });
            }
        };
        bytes[count..].fill(FILLER);
        Ok(Self {
            bytes,
            had_errors: false,
        })
    }
}

fn read_page_by_page(disk: &dyn Disk, file: FileName, offset: u64, bytes: &mut [u8]) {
    let mut bad_in_a_row = 0;
    for (page, offset) in bytes.chunks_mut(PAGE).zip((offset..).step_by(PAGE)) {
        if bad_in_a_row < MOST_BAD_PAGES
            && disk.read(file, offset, page, Caching::Direct).ok() == Some(PAGE)
        {
            bad_in_a_row = 0;
        } else {
            page.fill(FILLER);
            bad_in_a_row += 1;
        }
    }
}
