//! Beside each damaged file goes one that says which of its bytes are lost.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self as sys, Mode, OFlags};
use rustix::io::Errno;

use crate::text;

pub const MARK_SUFFIX: &str = ".twillfs-lost";
/// Leaves room in a name for the suffix and a number.
const LONGEST_STEM_BYTES: usize = 230;

/// In order, and apart.
#[derive(Clone, Default)]
pub struct LostRanges(Vec<Range<u64>>);

impl LostRanges {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, range: Range<u64>) {
        match self.0.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.0.push(range),
        }
    }

    /// To be called once the folder has all its own files, so that none finds its name taken.
    pub fn mark(&self, folder: &OwnedFd, name: &OsStr) -> io::Result<()> {
        let mut out = BufWriter::new(create_beside(folder, name.as_bytes())?);
        let name = text::plain(name.display());
        writeln!(
            out,
            "# These bytes of {name} are lost, and read as zeros.\n# offset length"
        )?;
        for range in &self.0 {
            writeln!(out, "{} {}", range.start, range.end - range.start)?;
        }
        out.flush()
    }
}

fn create_beside(folder: &OwnedFd, name: &[u8]) -> io::Result<File> {
    let stem = &name[..name.len().min(LONGEST_STEM_BYTES)];
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    for number in 0..u32::MAX {
        let number = if number == 0 {
            String::new()
        } else {
            format!(".{number}")
        };
        let name = [stem, number.as_bytes(), MARK_SUFFIX.as_bytes()].concat();
        match sys::openat(folder, name, flags, Mode::from_raw_mode(0o644)) {
            Err(Errno::EXIST) => {}
            created => return Ok(created?.into()),
        }
    }
    Err(Errno::EXIST.into())
}
