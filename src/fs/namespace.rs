//! Names: looking up, making, linking, removing and listing them.

use bytes::Bytes;

use super::snapshots::directory_entry;
use super::transaction::Transaction;
use super::{Errno, Filesystem, Node, Result, node_id};
use crate::meta::FIRST_COOKIE;
use crate::meta::format::{Entry, Inode, InodeId, Listed, Time};
use crate::meta::key::{Key, Part};
use crate::volume::Effect;

pub const LONGEST_NAME: usize = 255;
pub(super) const LONGEST_TARGET: usize = 4095;
pub(super) const MOST_LINKS: u32 = 65_000;
/// The free space that making a name asks for.
pub(super) const NAME_ROOM_BYTES: u64 = 4096;
const ENTRIES_PER_HOLD: usize = 128;

#[derive(Clone, Copy, Debug, Default)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct NewNode<'a> {
    /// With the file type.
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub device: u32,
    pub owner: Owner,
    /// For a symlink.
    pub target: &'a [u8],
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > LONGEST_NAME => Err(Errno(libc::ENAMETOOLONG)),
        b"" | b"." | b".." => Err(Errno(libc::EINVAL)),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno(libc::EINVAL)),
        _ => Ok(()),
    }
}

/// Every function here that returns a `Node` adds a reference to it, which `forget` takes away.
impl Filesystem {
    /// `.` and `..` serve to resolve file handles.
    pub fn lookup(&self, directory: InodeId, name: &[u8]) -> Result<Option<Node>> {
        self.query(|state| {
            let id = match name {
                b"." => directory,
                b".." => state.parent(directory)?,
                _ => match check_name(name).and_then(|()| state.child(directory, name))? {
                    Some(child) => child,
                    None => return Ok(None),
                },
            };
            let node = state.node(id)?;
            if node.inode.links == 0 && !state.lookups.is_held(id) {
                return Err(Errno(libc::ESTALE));
            }
            state.lookups.add(id);
            Ok(Some(node))
        })
    }

    /// With no name, makes an unlinked file.
    pub fn make(&self, directory: InodeId, name: Option<&[u8]>, new: &NewNode<'_>) -> Result<Node> {
        name.map_or(Ok(()), check_name)?;
        self.begin_change(&[directory])?;
        if new.target.len() > LONGEST_TARGET {
            return Err(Errno(libc::ENAMETOOLONG));
        }
        self.require_room(NAME_ROOM_BYTES)?;
        self.transact_for_node(|state, now| {
            state.make(directory, name, new, self.volume.roster.epoch, now)
        })
    }

    pub fn link(&self, id: InodeId, directory: InodeId, name: &[u8]) -> Result<Node> {
        check_name(name)?;
        self.begin_change(&[id, directory])?;
        self.require_room(NAME_ROOM_BYTES)?;
        self.transact_for_node(|state, now| {
            let mut inode = state.inode(id)?;
            state.require_vacant(directory, name)?;
            match inode.links {
                _ if inode.is_directory() => return Err(Errno(libc::EPERM)),
                0 if !state.lookups.is_held(id) => return Err(Errno(libc::ENOENT)),
                0 if !inode.trimming => state.tables.set_orphan(id, false)?,
                MOST_LINKS.. => return Err(Errno(libc::EMLINK)),
                _ => {}
            }
            (inode.links, inode.changed) = (inode.links + 1, now);
            state.tables.put_inode(id, &inode);
            state.attach(directory, name, id, &inode, None, now)?;
            Ok((id, inode))
        })
    }

    /// `unlink`, or `rmdir` if `is_directory`.
    pub fn remove(&self, directory: InodeId, name: &[u8], is_directory: bool) -> Result<()> {
        check_name(name)?;
        self.begin_change(&[directory])?;
        self.transact(Effect::Frees, |state, now| {
            state.directory(directory)?;
            let entry = state.real_entry(directory, name)?;
            state.remove(directory, name, entry, is_directory, now)
        })
    }

    pub fn read_link(&self, id: InodeId) -> Result<Bytes> {
        self.query_at(id, |state, id| {
            let target: Option<Bytes> = state.tables.get(&Key::of_inode(id, Part::Target))?;
            target.ok_or(Errno(libc::EINVAL))
        })
    }

    /// Offers the entries after a cookie, `.` and `..` first, until `accept` returns false.
    /// An entry that exists throughout a listing is offered exactly once.
    pub fn list(
        &self,
        directory: InodeId,
        after: u64,
        mut accept: impl FnMut(u64, &Listed) -> bool,
    ) -> Result<()> {
        self.visit_entries(directory, after, |_, cookie, listed| {
            Ok(accept(cookie, listed))
        })
    }

    /// As `list`, with a reference to each node accepted, other than `.` and `..`.
    pub fn list_nodes(
        &self,
        directory: InodeId,
        after: u64,
        mut accept: impl FnMut(u64, &[u8], &Node) -> bool,
    ) -> Result<()> {
        self.visit_entries(directory, after, |state, cookie, listed| {
            // A name with no inode is damage.
            let node = state.node(listed.inode).map_err(|_| Errno(libc::EIO))?;
            let accepted = accept(cookie, &listed.name, &node);
            if accepted && cookie >= FIRST_COOKIE {
                state.lookups.add(node.id);
            }
            Ok(accepted)
        })
    }

    fn visit_entries(
        &self,
        directory: InodeId,
        mut after: u64,
        mut visit: impl FnMut(&mut Transaction<'_>, u64, &Listed) -> Result<bool>,
    ) -> Result<()> {
        // `after` moves with each entry, so an attempt that is run again goes on where it stopped.
        let mut hold = |state: &mut Transaction<'_>| {
            state.require_directory(directory)?;
            let entries = match after {
                0 => vec![(1, directory_entry(directory, "."))],
                1 => vec![(2, directory_entry(state.parent(directory)?, ".."))],
                _ => state.entries(directory, after, ENTRIES_PER_HOLD)?,
            };
            for (cookie, listed) in &entries {
                if !visit(state, *cookie, listed)? {
                    return Ok(false);
                }
                after = *cookie;
            }
            Result::Ok(!entries.is_empty())
        };
        while self.query(&mut hold)? {}
        Ok(())
    }
}

impl Transaction<'_> {
    /// For a name that is to be taken away.
    pub(super) fn real_entry(&mut self, directory: InodeId, name: &[u8]) -> Result<Entry> {
        match self.tables.entry(directory, name)? {
            Some(entry) => Ok(entry),
            None if self.child(directory, name)?.is_some() => Err(Errno(libc::EROFS)),
            None => Err(Errno(libc::ENOENT)),
        }
    }

    pub(super) fn require_vacant(&mut self, directory: InodeId, name: &[u8]) -> Result<()> {
        self.directory(directory)?;
        self.tables
            .entry(directory, name)?
            .map_or(Ok(()), |_| Err(Errno(libc::EEXIST)))
    }

    pub(super) fn make(
        &mut self,
        directory: InodeId,
        name: Option<&[u8]>,
        new: &NewNode<'_>,
        epoch: u32,
        now: Time,
    ) -> Result<(InodeId, Inode)> {
        let parent = self.directory(directory)?;
        name.map_or(Ok(()), |name| self.require_vacant(directory, name))?;
        let mut inode = Inode {
            mode: new.mode,
            uid: new.owner.uid,
            gid: new.owner.gid,
            links: name.is_some().into(),
            device: new.device,
            generation: epoch,
            size: new.target.len() as u64,
            accessed: now,
            modified: now,
            changed: now,
            ..Inode::default()
        };
        inode.links += u32::from(inode.is_directory());
        if parent.mode & libc::S_ISGID != 0 {
            inode.gid = parent.gid;
            inode.mode |= if inode.is_directory() {
                libc::S_ISGID
            } else {
                0
            };
        }
        let id = self.tables.add_inode(&inode)?;
        if !node_id::is_live(id) {
            return Err(Errno(libc::ENOSPC));
        }
        if inode.kind() == libc::S_IFLNK {
            self.tables.put(
                Key::of_inode(id, Part::Target),
                &Bytes::copy_from_slice(new.target),
            );
        } else {
            self.inherit_acls(directory, &parent, id, &mut inode, new.umask)?;
            self.tables.put_inode(id, &inode);
        }
        match name {
            Some(name) => self.attach(directory, name, id, &inode, None, now)?,
            None => self.tables.set_orphan(id, true)?,
        }
        Ok((id, inode))
    }

    /// Takes a name away, and the inode with it if that was the last.
    pub(super) fn remove(
        &mut self,
        directory: InodeId,
        name: &[u8],
        entry: Entry,
        is_directory: bool,
        now: Time,
    ) -> Result<()> {
        let mut inode = self.named_inode(entry.inode)?;
        match (is_directory, inode.is_directory()) {
            (true, false) => return Err(Errno(libc::ENOTDIR)),
            (false, true) => return Err(Errno(libc::EISDIR)),
            (true, true) if !self.tables.list(entry.inode, 0, 1)?.is_empty() => {
                return Err(Errno(libc::ENOTEMPTY));
            }
            _ => {}
        }
        self.detach(directory, name, entry, &inode, now)?;
        inode.links = if is_directory {
            0
        } else {
            inode.links.saturating_sub(1)
        };
        inode.changed = now;
        self.tables.put_inode(entry.inode, &inode);
        if inode.links == 0 {
            self.tables.set_orphan(entry.inode, true)?;
        }
        Ok(())
    }

    pub(super) fn attach(
        &mut self,
        directory: InodeId,
        name: &[u8],
        id: InodeId,
        inode: &Inode,
        cookie: Option<u64>,
        now: Time,
    ) -> Result<()> {
        self.tables
            .add_entry(directory, name, id, inode.mode, cookie)?;
        self.touch_directory(directory, inode.is_directory().into(), now)
    }

    pub(super) fn detach(
        &mut self,
        directory: InodeId,
        name: &[u8],
        entry: Entry,
        inode: &Inode,
        now: Time,
    ) -> Result<()> {
        self.tables.remove_entry(directory, name, entry);
        self.touch_directory(directory, -i32::from(inode.is_directory()), now)
    }

    fn touch_directory(&mut self, id: InodeId, more_subdirectories: i32, now: Time) -> Result<()> {
        let inode = self.inode(id)?;
        let links = inode
            .links
            .checked_add_signed(more_subdirectories)
            .ok_or(Errno(libc::EMLINK))?;
        self.tables.put_inode(
            id,
            &Inode {
                links,
                modified: now,
                changed: now,
                ..inode
            },
        );
        Ok(())
    }
}
