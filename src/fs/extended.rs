//! Extended attributes, including the ones that mean something: ACLs and file capabilities.

use bytes::Bytes;

use super::acl::Acl;
use super::namespace::{LONGEST_NAME, NAME_ROOM_BYTES};
use super::transaction::Transaction;
use super::{Errno, Filesystem, Result};
use crate::meta::format::{Inode, InodeId};
use crate::meta::key::{Key, Part};
use crate::volume::Effect;

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const CAPABILITIES: &[u8] = b"security.capability";
/// Both are the most that Linux can pass.
const LARGEST_VALUE_BYTES: usize = 64 << 10;
const LARGEST_LIST_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetMode {
    Any,
    Create,
    Replace,
}

fn key(id: InodeId, name: &[u8]) -> Key {
    Key::of_inode(id, Part::ExtendedAttribute).bytes(name)
}

fn check_name(name: &[u8]) -> Result<()> {
    let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match spaces.iter().find_map(|space| name.strip_prefix(*space)) {
        _ if name.len() > LONGEST_NAME => Err(Errno(libc::ERANGE)),
        _ if name.contains(&0) => Err(Errno(libc::EINVAL)),
        Some(b"") => Err(Errno(libc::EINVAL)),
        None if !matches!(name, ACCESS_ACL | DEFAULT_ACL) => Err(Errno(libc::EOPNOTSUPP)),
        _ => Ok(()),
    }
}

/// Returns the ACL, if it is one.
pub(super) fn check_attribute(name: &[u8], value: &[u8]) -> Result<Option<Acl>> {
    check_name(name)?;
    if value.len() > LARGEST_VALUE_BYTES {
        return Err(Errno(libc::E2BIG));
    }
    matches!(name, ACCESS_ACL | DEFAULT_ACL)
        .then(|| Acl::parse(value).ok_or(Errno(libc::EINVAL)))
        .transpose()
}

impl Filesystem {
    pub fn attribute(&self, id: InodeId, name: &[u8]) -> Result<Bytes> {
        check_name(name)?;
        self.query_at(id, |state, id| Ok(state.tables.get(&key(id, name))?))?
            .ok_or(Errno(libc::ENODATA))
    }

    pub fn attribute_names(&self, id: InodeId) -> Result<Vec<Vec<u8>>> {
        self.query_at(id, |state, id| state.attribute_names(id))
    }

    pub fn set_attribute(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        mode: SetMode,
        is_in_group: &dyn Fn(u32) -> bool,
    ) -> Result<()> {
        let acl = check_attribute(name, value)?;
        self.begin_change(&[id])?;
        self.require_room(NAME_ROOM_BYTES + value.len() as u64)?;
        self.transact(Effect::Grows, |state, now| {
            let mut inode = Inode {
                changed: now,
                has_attributes: true,
                ..state.inode(id)?
            };
            match (mode, state.tables.get_raw(&key(id, name))?) {
                (SetMode::Create, Some(_)) => return Err(Errno(libc::EEXIST)),
                (SetMode::Replace, None) => return Err(Errno(libc::ENODATA)),
                (_, Some(_)) => {}
                (_, None) => {
                    if state.listed_bytes(id)? + name.len() + 1 > LARGEST_LIST_BYTES {
                        return Err(Errno(libc::ENOSPC));
                    }
                }
            }
            match acl.as_ref().filter(|_| name == ACCESS_ACL) {
                Some(acl) => {
                    state.put_access_acl(id, &mut inode, acl);
                    if inode.mode & libc::S_ISGID != 0 && !is_in_group(inode.gid) {
                        inode.mode &= !libc::S_ISGID;
                    }
                }
                None => state
                    .tables
                    .put(key(id, name), &Bytes::copy_from_slice(value)),
            }
            state.tables.put_inode(id, &inode);
            Ok(())
        })
    }

    pub fn remove_attribute(&self, id: InodeId, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.begin_change(&[id])?;
        self.transact(Effect::Frees, |state, now| {
            let inode = Inode {
                changed: now,
                ..state.inode(id)?
            };
            if state.tables.get_raw(&key(id, name))?.is_none()
                && !matches!(name, ACCESS_ACL | DEFAULT_ACL)
            {
                return Err(Errno(libc::ENODATA));
            }
            state.tables.remove(key(id, name));
            state.tables.put_inode(id, &inode);
            Ok(())
        })
    }
}

impl Transaction<'_> {
    pub(super) fn listed_bytes(&mut self, id: InodeId) -> Result<usize> {
        Ok(self
            .attribute_names(id)?
            .iter()
            .map(|name| name.len() + 1)
            .sum())
    }

    pub(super) fn attribute_names(&mut self, id: InodeId) -> Result<Vec<Vec<u8>>> {
        Ok(self
            .tables
            .suffixes(&key(id, b""), &key(id, b""), usize::MAX)?)
    }

    fn acl(&mut self, id: InodeId, inode: &Inode, name: &[u8]) -> Result<Option<Acl>> {
        let bytes: Option<Bytes> = if inode.has_attributes {
            self.tables.get(&key(id, name))?
        } else {
            None
        };
        bytes
            .map(|bytes| Acl::parse(&bytes).ok_or(Errno(libc::EIO)))
            .transpose()
    }

    fn put_access_acl(&mut self, id: InodeId, inode: &mut Inode, acl: &Acl) {
        inode.mode = (inode.mode & !0o777) | acl.mode();
        if acl.is_only_a_mode() {
            self.tables.remove(key(id, ACCESS_ACL));
        } else {
            inode.has_attributes = true;
            self.tables
                .put(key(id, ACCESS_ACL), &Bytes::copy_from_slice(acl.bytes()));
        }
    }

    /// Gives a new inode its permissions, from the directory's default ACL or else the umask.
    pub(super) fn inherit_acls(
        &mut self,
        directory: InodeId,
        parent: &Inode,
        id: InodeId,
        inode: &mut Inode,
        umask: u32,
    ) -> Result<()> {
        let Some(mut acl) = self.acl(directory, parent, DEFAULT_ACL)? else {
            inode.mode &= !(umask & 0o777);
            return Ok(());
        };
        if inode.is_directory() {
            inode.has_attributes = true;
            self.tables
                .put(key(id, DEFAULT_ACL), &Bytes::copy_from_slice(acl.bytes()));
        }
        acl.set_mode(acl.mode() & inode.mode);
        self.put_access_acl(id, inode, &acl);
        Ok(())
    }

    pub(super) fn follow_mode_in_acl(&mut self, id: InodeId, inode: &Inode) -> Result<()> {
        if let Some(mut acl) = self.acl(id, inode, ACCESS_ACL)? {
            acl.set_mode(inode.mode);
            self.tables
                .put(key(id, ACCESS_ACL), &Bytes::copy_from_slice(acl.bytes()));
        }
        Ok(())
    }

    /// Changed contents or a new owner must not keep the old privileges.
    pub(super) fn drop_capabilities(&mut self, id: InodeId, inode: &Inode) {
        if inode.has_attributes && self.tables.get_raw(&key(id, CAPABILITIES)) != Ok(None) {
            self.tables.remove(key(id, CAPABILITIES));
        }
    }
}
