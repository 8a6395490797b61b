//! A read that returns whatever can be had, for callers that check every block anyway.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::{Caching, Disk, FileName, Link, is_shortage};
use crate::base::{Buffer, PAGE};

/// Not zeros, which could be just what an unreadable page should hold.
const FILLER: u8 = 0xb7;
/// After this many unreadable pages in a row, the rest of a read is not tried.
const MOST_BAD_PAGES: usize = 16;

pub struct Unverified {
    /// Filler stands in for whatever is missing from the file or unreadable.
    pub bytes: Buffer,
    /// How many of them lie within the file. `None` if there is no file.
    pub present_bytes: Option<usize>,
    /// Some pages gave errors, and might be read another time.
    pub had_errors: bool,
}

impl Unverified {
    /// Reads through a link, and tells it what was met.
    pub fn read(
        link: &Link,
        disk: &dyn Disk,
        file: FileName,
        offset: u64,
        bytes: Buffer,
        caching: Caching,
    ) -> io::Result<Self> {
        let found = Self::read_if_present(link, disk, (file, offset), bytes, caching)?;
        (link.needs_audit).fetch_or(found.present_bytes.is_none(), Relaxed);
        Ok(found)
    }

    /// The same for a file that the member is not known to have.
    pub fn read_if_present(
        link: &Link,
        disk: &dyn Disk,
        (file, offset): (FileName, u64),
        bytes: Buffer,
        caching: Caching,
    ) -> io::Result<Self> {
        let found = Self::read_from(disk, file, offset, bytes, caching)?;
        if found.had_errors {
            link.note_read_error();
        } else if found.present_bytes.is_none() {
            // The whole member may be what is gone.
            link.refresh(disk)?;
        }
        Ok(found)
    }

    /// One bad sector fails a whole read, so then the pages are tried one by one.
    pub fn read_from(
        disk: &dyn Disk,
        file: FileName,
        offset: u64,
        mut bytes: Buffer,
        caching: Caching,
    ) -> io::Result<Self> {
        let (present_bytes, had_errors) = match disk.read(file, offset, &mut bytes, caching) {
            Ok(count) => (Some(count), false),
            Err(error) if error.kind() == io::ErrorKind::NotConnected => return Err(error),
            Err(error) if is_shortage(&error) => return Err(error),
            Err(error) if error.kind() == io::ErrorKind::NotFound => (None, false),
            Err(_) => {
                read_page_by_page(disk, file, offset, &mut bytes);
                (Some(bytes.len()), true)
            }
        };
        bytes[present_bytes.unwrap_or(0)..].fill(FILLER);
        Ok(Self {
            bytes,
            present_bytes,
            had_errors,
        })
    }

    pub fn whole(bytes: Buffer) -> Self {
        Self {
            present_bytes: Some(bytes.len()),
            had_errors: false,
            bytes,
        }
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
