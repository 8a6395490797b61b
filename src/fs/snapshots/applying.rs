//! Carries out one edit. It sets no time but those that it is given.
//!
//! An inode with no name is an orphan until it gets one. A directory then counts one link less.

use std::ops::Range;

use bytes::Bytes;

use super::edit::{Action, Description, Edit};
use super::import::Import;
use crate::fs::attributes::LARGEST_FILE_BYTES;
use crate::fs::extended::check_attribute;
use crate::fs::namespace::{LONGEST_TARGET, MOST_LINKS, NAME_ROOM_BYTES, check_name};
use crate::fs::transaction::Transaction;
use crate::fs::{Errno, Result};
use crate::meta::format::{Inode, InodeId, Position};
use crate::meta::key::{Key, Part};
use crate::volume::{Effect, Need};

const KINDS: [u32; 7] = [
    libc::S_IFREG,
    libc::S_IFDIR,
    libc::S_IFLNK,
    libc::S_IFCHR,
    libc::S_IFBLK,
    libc::S_IFIFO,
    libc::S_IFSOCK,
];
/// Twice what Linux can list, since new ones may come before old ones go.
const LARGEST_LIST_BYTES: usize = 128 << 10;

fn require(condition: bool) -> Result<()> {
    condition.then_some(()).ok_or(Errno(libc::EINVAL))
}

impl Import<'_> {
    /// The position is saved with the last step. Those before it can be repeated.
    pub(super) fn carry_out(&self, edit: &Edit, data: Bytes, position: &Position) -> Result<()> {
        let id = edit.inode;
        let conclude = |step: &dyn Fn(&mut Transaction<'_>) -> Result<()>| {
            self.fs.require_room(NAME_ROOM_BYTES)?;
            self.change(Effect::Grows, |state| {
                step(state).map(|()| state.tables.set_received(position))
            })
        };
        match &edit.action {
            Action::Describe(new) => {
                let old = self.fs.query(|state| Ok(state.tables.inode(id)?))?;
                if let Some(old) = old
                    .filter(|it| !new.is_new && it.is_file() && (it.trimming || it.size > new.size))
                {
                    self.punch(id, old.size.min(new.size)..u64::MAX)?;
                }
                conclude(&|state| state.describe(id, new, self.fs.volume.roster.epoch))
            }
            Action::Attribute { name, value } => {
                conclude(&|state| state.set_raw_attribute(id, name, value.as_ref()))
            }
            &Action::Write { offset, length } => {
                require(length > 0 && data.len() == length as usize)?;
                let write = self.changing(|state| {
                    let (mut inode, range) = state.within_file(id, offset, length.into())?;
                    state.unmap(id, &mut inode, &range, usize::MAX)?;
                    state.buffer(id, &mut inode, offset, data.clone())?;
                    state.tables.put_inode(id, &inode);
                    state.tables.set_received(position);
                    Ok(())
                });
                (self.fs.volume.admission).admit_data(
                    (length.into(), length.into()),
                    || Ok(Need::Growth),
                    write,
                )
            }
            &Action::Punch { offset, length } => {
                self.punch(
                    id,
                    self.fs.query(|it| it.within_file(id, offset, length))?.1,
                )?;
                conclude(&|_| Ok(()))
            }
            &Action::Clone {
                offset,
                length,
                source,
                source_offset,
                is_from_base,
            } => {
                let is_apart =
                    is_from_base || source != id || offset.abs_diff(source_offset) >= length;
                require(is_apart && source_offset.checked_add(length).is_some())?;
                self.fs.require_room(NAME_ROOM_BYTES)?;
                let mut done = 0;
                while done < length {
                    let step = self.change(Effect::Grows, |state| {
                        let (mut inode, _) = state.within_file(id, offset, length)?;
                        let as_of = state.tables.timeline.anchor().filter(|_| is_from_base);
                        let from = (as_of, source, source_offset + done);
                        let bytes = state.share(
                            from,
                            (id, &mut inode, offset + done),
                            (length - done, 0),
                        )?;
                        state.tables.put_inode(id, &inode);
                        Ok(bytes)
                    })?;
                    match step {
                        Some(bytes) => done += require(bytes > 0).map(|()| bytes)?,
                        // Only what is stored can be shared.
                        None => self.fs.volume.buffer.flush()?,
                    }
                }
                conclude(&|_| Ok(()))
            }
            Action::Unlink { name } => conclude(&|state| state.take_name(id, name)),
            Action::Link { name, child } => conclude(&|state| state.give_name(id, name, *child)),
        }
    }

    fn punch(&self, id: InodeId, mut range: Range<u64>) -> Result<()> {
        while let Some(next) = self.change(Effect::Frees, |state| {
            let mut inode = state.file(id)?;
            let stopped = state.unmap(id, &mut inode, &range, state.step_extents)?;
            state.tables.put_inode(id, &inode);
            Ok(stopped)
        })? {
            range.start = next;
        }
        Ok(())
    }
}

impl Transaction<'_> {
    fn within_file(
        &mut self,
        id: InodeId,
        offset: u64,
        length: u64,
    ) -> Result<(Inode, Range<u64>)> {
        let (inode, end) = (self.file(id)?, offset.saturating_add(length));
        require(end <= inode.size).map(|()| (inode, offset..end))
    }

    fn describe(&mut self, id: InodeId, new: &Description, epoch: u32) -> Result<()> {
        let (kind, times) = (
            new.mode & libc::S_IFMT,
            [new.accessed, new.modified, new.changed],
        );
        require(KINDS.contains(&kind) && new.mode & !libc::S_IFMT <= 0o7777)?;
        require(times.iter().all(|time| time.nanoseconds < 1_000_000_000))?;
        let old = match self.tables.inode(id)? {
            Some(old) if new.is_new && old.links == 0 && self.lookups.is_held(id) => {
                return Err(Errno(libc::EBUSY));
            }
            Some(old) => require(!new.is_new && old.kind() == kind).map(|()| old)?,
            None => self.add_nameless(id, new, epoch)?,
        };
        require(if old.is_file() {
            new.size <= LARGEST_FILE_BYTES
        } else {
            new.size == old.size
        })?;
        if old.trimming && old.links > 0 {
            self.tables.set_orphan(id, false)?;
        }
        let inode = Inode {
            mode: new.mode,
            uid: new.uid,
            gid: new.gid,
            device: new.device,
            size: new.size,
            accessed: new.accessed,
            modified: new.modified,
            changed: new.changed,
            trimming: false,
            ..old
        };
        self.tables.put_inode(id, &inode);
        Ok(())
    }

    fn add_nameless(&mut self, id: InodeId, new: &Description, epoch: u32) -> Result<Inode> {
        require(new.is_new && id > InodeId::ROOT && id.0 < self.tables.counters()?.next_inode)?;
        let mut inode = Inode {
            mode: new.mode,
            generation: epoch,
            ..Inode::default()
        };
        inode.links = inode.is_directory().into();
        if inode.kind() == libc::S_IFLNK {
            require(new.target.len() <= LONGEST_TARGET)?;
            inode.size = new.target.len() as u64;
            self.tables
                .put(Key::of_inode(id, Part::Target), &new.target);
        }
        self.tables.count_inodes(1)?;
        self.tables.set_orphan(id, true)?;
        Ok(inode)
    }

    fn set_raw_attribute(&mut self, id: InodeId, name: &[u8], value: Option<&Bytes>) -> Result<()> {
        let inode = Inode {
            has_attributes: true,
            ..self.inode(id)?
        };
        let key = Key::of_inode(id, Part::ExtendedAttribute).bytes(name);
        match value {
            Some(value) => {
                check_attribute(name, value)?;
                require(self.listed_bytes(id)? + name.len() < LARGEST_LIST_BYTES)?;
                self.tables.put(key, value);
            }
            None => {
                require(self.tables.get_raw(&key)?.is_some())?;
                self.tables.remove(key);
            }
        }
        self.tables.put_inode(id, &inode);
        Ok(())
    }

    fn take_name(&mut self, directory: InodeId, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let entry = self
            .tables
            .entry(directory, name)?
            .ok_or(Errno(libc::ENOENT))?;
        self.tables.remove_entry(directory, name, entry);
        self.relink(directory, entry.inode, -1)
    }

    fn give_name(&mut self, directory: InodeId, name: &[u8], child: InodeId) -> Result<()> {
        check_name(name)?;
        self.require_vacant(directory, name)?;
        let inode = self.inode(child)?;
        if inode.is_directory() {
            let is_above = child == directory
                || self
                    .tables
                    .ancestry(directory)?
                    .iter()
                    .any(|it| it.0 == child);
            let is_nameless = inode.links > 0
                && child != InodeId::ROOT
                && self.tables.links(child, 1)?.is_empty();
            require(is_nameless && !is_above)?;
        } else {
            require(inode.links < MOST_LINKS)?;
        }
        self.tables
            .add_entry(directory, name, child, inode.mode, None)?;
        self.relink(directory, child, 1)
    }

    /// For a child that has gained or lost a name in the directory.
    fn relink(&mut self, directory: InodeId, child: InodeId, more: i32) -> Result<()> {
        let mut count = |id| {
            let mut inode = self.named_inode(id)?;
            inode.links = inode
                .links
                .checked_add_signed(more)
                .ok_or(Errno(libc::EMLINK))?;
            self.tables.put_inode(id, &inode);
            Result::Ok(inode)
        };
        let inode = count(child)?;
        let is_nameless = match inode.is_directory() {
            true => count(directory).map(|_| more < 0)?,
            false => inode.links == 0,
        };
        Ok(self
            .tables
            .set_orphan(child, is_nameless || inode.trimming)?)
    }
}
