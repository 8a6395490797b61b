//! One attempt at an operation. It changes everything or nothing, and may be run again.

use super::lookups::Lookups;
use super::{Errno, Result};
use crate::meta::format::{Inode, InodeId};
use crate::meta::{self, Tables};
use crate::volume::{Backlog, State};

pub(super) struct Transaction<'a> {
    pub tables: &'a mut Tables,
    pub backlog: &'a mut Backlog,
    /// The most extents that an operation done in steps may take on in this one.
    pub step_extents: usize,
    /// Not taken back with the tables, so a reference is added only after the last read.
    pub lookups: &'a Lookups,
}

impl<'a> Transaction<'a> {
    pub fn new(state: &'a mut State, lookups: &'a Lookups) -> Self {
        Self {
            tables: &mut state.tables,
            backlog: &mut state.backlog,
            step_extents: state.step_extents,
            lookups,
        }
    }

    pub fn inode(&mut self, id: InodeId) -> Result<Inode> {
        self.tables.inode(id)?.ok_or(Errno(libc::ESTALE))
    }

    /// For an inode that a directory entry names.
    pub fn named_inode(&mut self, id: InodeId) -> Result<Inode> {
        let missing = || meta::Error::Invalid("a name has no inode".into());
        Ok(self.tables.inode(id)?.ok_or_else(missing)?)
    }

    pub fn file(&mut self, id: InodeId) -> Result<Inode> {
        match self.inode(id)? {
            inode if inode.is_file() => Ok(inode),
            inode if inode.is_directory() => Err(Errno(libc::EISDIR)),
            _ => Err(Errno(libc::EINVAL)),
        }
    }

    /// A directory that has not been removed.
    pub fn directory(&mut self, id: InodeId) -> Result<Inode> {
        match self.inode(id)? {
            inode if !inode.is_directory() => Err(Errno(libc::ENOTDIR)),
            inode if inode.links == 0 => Err(Errno(libc::ENOENT)),
            inode => Ok(inode),
        }
    }
}
