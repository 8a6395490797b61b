//! An extent, as seen from its file and as seen from its segment.

use std::ops::Range;

use super::format::{Extent, Generation, InodeId, Place, Referenced};
use super::key::{Key, Kind};
use super::{Error, Result};
use crate::store::Address;

/// An extent at its place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub start: u64,
    pub length: u32,
    pub place: Place,
    pub born: Generation,
}

/// A stored extent, seen from its segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub inode: InodeId,
    pub start: u64,
    pub length: u32,
    pub address: Address,
    pub born: Generation,
    /// The last snapshot that has it, once the live file no longer does.
    pub until: Option<Generation>,
}

pub(super) fn invalid() -> Error {
    Error::Invalid("an extent is malformed".into())
}

impl Mapping {
    pub(super) fn checked(end: u64, extent: Extent) -> Result<Self> {
        let Extent {
            length,
            place,
            born,
        } = extent;
        let fits = match place {
            Place::Stored(address) => address.holds(length),
            Place::Buffered { position } => position < 1 << 62,
        };
        let start = end
            .checked_sub(length.into())
            .filter(|_| fits && length > 0 && end < 1 << 63);
        Ok(Self {
            start: start.ok_or_else(invalid)?,
            length,
            place,
            born,
        })
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.length)
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.end()
    }

    pub fn stored(&self, inode: InodeId) -> Option<Reference> {
        match self.place {
            Place::Stored(address) => Some(Reference {
                inode,
                start: self.start,
                length: self.length,
                address,
                born: self.born,
                until: None,
            }),
            Place::Buffered { .. } => None,
        }
    }

    /// The part within `range`, if there is one.
    pub fn clipped(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        let length = end.checked_sub(start).filter(|&length| length > 0)? as u32;
        Some(Self {
            start,
            length,
            place: self.place.advanced((start - self.start) as u32),
            born: self.born,
        })
    }

    pub fn record(&self) -> Extent {
        Extent {
            length: self.length,
            place: self.place,
            born: self.born,
        }
    }
}

impl Reference {
    /// Within its run's content.
    pub fn data(&self) -> Range<u32> {
        self.address.offset..self.address.offset + self.length
    }

    pub fn mapping(&self) -> Mapping {
        Mapping {
            start: self.start,
            length: self.length,
            place: Place::Stored(self.address),
            born: self.born,
        }
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.length)
    }

    /// The part within a range of the file, if there is one.
    pub fn clipped(&self, range: &Range<u64>) -> Option<Self> {
        let part = self.mapping().clipped(range)?.stored(self.inode)?;
        Some(Self {
            until: self.until,
            ..part
        })
    }

    /// Whether a snapshot has it. `None` stands for the live files.
    pub fn is_in(&self, snapshot: Option<Generation>) -> bool {
        match snapshot {
            Some(it) => self.born <= it && self.until.is_none_or(|until| it <= until),
            None => self.until.is_none(),
        }
    }

    /// Of the extent and of its back reference.
    pub fn keys(&self) -> [Key; 2] {
        let extent = Key::extent(self.inode, self.end());
        let reference = Key::reference(self.address, self.inode, self.end());
        match self.until {
            None => [extent, reference],
            Some(until) => [
                extent.saved(until),
                (reference.as_kind(Kind::SavedReference)).number(until.0.into()),
            ],
        }
    }

    pub fn record(&self) -> Referenced {
        Referenced {
            run_bytes: self.address.run.bytes,
            length: self.length,
            born: self.born,
        }
    }
}
