//! One attempt at an operation. It changes everything or nothing, and may be run again.

use super::lookups::Lookups;
use super::{Errno, Result, node_id};
use crate::meta::format::{Generation, Inode, InodeId};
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

    /// Runs a change, and keeps for the snapshots what it takes away.
    pub fn change<T>(mut self, operation: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let value = operation(&mut self)?;
        self.tables.save_versions()?;
        Ok(value)
    }

    /// Reads from a snapshot, or with `None` from the live records.
    pub fn as_of<T>(
        &mut self,
        snapshot: Option<Generation>,
        look: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let before = std::mem::replace(&mut self.tables.as_of, snapshot);
        let outcome = look(self);
        self.tables.as_of = before;
        outcome
    }

    /// Reads from wherever a node is. `look` gets its inode there.
    pub fn at<T>(
        &mut self,
        node: InodeId,
        look: impl FnOnce(&mut Self, InodeId) -> Result<T>,
    ) -> Result<T> {
        let (snapshot, id) = node_id::resolve(&self.tables.timeline, node)?;
        self.as_of(snapshot, |state| look(state, id))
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
