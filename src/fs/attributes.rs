//! Modes, owners, times and sizes.

use super::transaction::Transaction;
use super::{Errno, Filesystem, Node, Result};
use crate::meta::format::{Inode, InodeId, Time};
use crate::volume::Effect;

pub const LARGEST_FILE_BYTES: u64 = 1 << 60;

#[derive(Clone, Copy, Debug)]
pub enum NewTime {
    Now,
    At(Time),
}

/// What a change does to the set-user-id and set-group-id bits.
#[derive(Clone, Copy, Default)]
pub enum Privileges<'a> {
    #[default]
    Keep,
    /// Clears them. Set-group-id without group execute stays if the caller is in the file's group.
    Drop {
        is_in_group: &'a dyn Fn(u32) -> bool,
    },
}

#[derive(Clone, Copy, Default)]
pub struct NewAttributes<'a> {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<NewTime>,
    pub modified: Option<NewTime>,
    pub privileges: Privileges<'a>,
}

impl Filesystem {
    pub fn attributes(&self, id: InodeId) -> Result<Node> {
        self.query(|state| state.node(id))
    }

    pub fn set_attributes(&self, id: InodeId, new: &NewAttributes<'_>) -> Result<Node> {
        if new.size.is_some_and(|size| size > LARGEST_FILE_BYTES) {
            return Err(Errno(libc::EFBIG));
        }
        self.begin_change(&[id])?;
        let effect = match new.size {
            Some(size) if self.has_data_from(id, size)? => Effect::Frees,
            _ => Effect::Grows,
        };
        let inode = self.transact(effect, |state, now| {
            let mut inode = if new.size.is_some() {
                state.file(id)?
            } else {
                state.inode(id)?
            };
            if !inode.is_directory()
                && (new.size.is_some() || new.uid.is_some() || new.gid.is_some())
            {
                state.drop_capabilities(id, &inode);
            }
            new.privileges.apply(&mut inode);
            if let Some(size) = new.size {
                state.resize(id, &mut inode, size)?;
                inode.modified = now;
            }
            if let Some(mode) = new.mode {
                inode.mode = inode.kind() | (mode & 0o7777);
                state.follow_mode_in_acl(id, &inode)?;
            }
            let time = |new: Option<NewTime>, old| match new {
                Some(NewTime::Now) => now,
                Some(NewTime::At(time)) => time,
                None => old,
            };
            (inode.uid, inode.gid) = (new.uid.unwrap_or(inode.uid), new.gid.unwrap_or(inode.gid));
            (inode.accessed, inode.modified) = (
                time(new.accessed, inode.accessed),
                time(new.modified, inode.modified),
            );
            inode.changed = now;
            state.tables.put_inode(id, &inode);
            Ok(inode)
        })?;
        if !inode.trimming {
            return Ok(Node { id, inode });
        }
        // The file has its new size, so this is no reason to fail. The worker removes what is left.
        let _ = self.finish_trimming(id);
        self.attributes(id)
    }

    fn has_data_from(&self, id: InodeId, offset: u64) -> Result<bool> {
        let first = self.query(|state| Ok(state.tables.extents(id, &(offset..u64::MAX), 1)?))?;
        Ok(!first.is_empty())
    }
}

impl Node {
    pub fn is_set_id_file(&self) -> bool {
        self.inode.is_file() && self.inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0
    }
}

impl Privileges<'_> {
    pub(super) fn apply(&self, inode: &mut Inode) {
        let Self::Drop { is_in_group } = self else {
            return;
        };
        if inode.is_directory() {
            return;
        }
        inode.mode &= !libc::S_ISUID;
        if inode.mode & libc::S_ISGID != 0
            && (inode.mode & libc::S_IXGRP != 0 || !is_in_group(inode.gid))
        {
            inode.mode &= !libc::S_ISGID;
        }
    }
}

impl Transaction<'_> {
    /// Notes in the inode that its data has changed, and saves it.
    pub(super) fn save_modified(&mut self, id: InodeId, inode: &mut Inode, now: Time) {
        self.drop_capabilities(id, inode);
        (inode.modified, inode.changed) = (now, now);
        self.tables.put_inode(id, inode);
    }
}
