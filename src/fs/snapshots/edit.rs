//! The steps that lead from one snapshot to another, as a stream has them.
//!
//! A replica has the inode numbers of its source. So a rename is an `Unlink` and a `Link`, and no
//! edit has a path in it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::meta::format::{InodeId, Position, Time};

const DATA_STEP: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edit {
    pub inode: InodeId,
    pub action: Action,
}

/// The first pass goes through the inodes with all but `Link`, and the second with that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Describe(Description),
    Attribute {
        name: Bytes,
        value: Option<Bytes>,
    },
    /// The data follows the record.
    Write {
        offset: u64,
        length: u32,
    },
    Punch {
        offset: u64,
        length: u64,
    },
    Clone {
        offset: u64,
        length: u64,
        source: InodeId,
        source_offset: u64,
        /// The source is as the base snapshot has it, and not as the stream has left it.
        is_from_base: bool,
    },
    Unlink {
        name: Bytes,
    },
    Link {
        name: Bytes,
        child: InodeId,
    },
}

/// An inode, apart from what follows from its names and extents.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub is_new: bool,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub size: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// Of a new symlink.
    pub target: Bytes,
}

/// Where a sender is to begin: with all of an inode's edits, but for its data before the offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Resumption {
    pub pass: u8,
    pub inode: u64,
    pub offset: u64,
}

impl Edit {
    pub(super) fn position(&self) -> Position {
        let end = |offset: &u64, length: u64| offset.saturating_add(length);
        let (pass, step, name, offset): (_, _, &[u8], _) = match &self.action {
            Action::Describe(_) => (0, 0, b"", 0),
            Action::Attribute { name, .. } => (0, 1, name, 0),
            Action::Write { offset, length } => (0, DATA_STEP, b"", end(offset, (*length).into())),
            Action::Punch { offset, length } | Action::Clone { offset, length, .. } => {
                (0, DATA_STEP, b"", end(offset, *length))
            }
            Action::Unlink { name } => (0, DATA_STEP + 1, name, 0),
            Action::Link { name, .. } => (1, 0, name, 0),
        };
        Position {
            pass,
            inode: self.inode.0,
            step,
            name: name.into(),
            offset,
        }
    }
}

impl From<&Position> for Resumption {
    fn from(applied: &Position) -> Self {
        Self {
            pass: applied.pass,
            inode: applied.inode,
            offset: applied.offset,
        }
    }
}
