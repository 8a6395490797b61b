//! Rename, in all its forms.

use super::namespace::check_name;
use super::transaction::Transaction;
use super::{Errno, Filesystem, NewNode, Owner, Result};
use crate::meta::format::{Inode, InodeId, Time};
use crate::volume::Effect;

#[derive(Clone, Copy, Debug)]
pub enum RenameMode {
    Exchange,
    Move {
        may_replace: bool,
        /// Leaves a whiteout with this owner at the old name.
        whiteout: Option<Owner>,
    },
}

impl Filesystem {
    pub fn rename(
        &self,
        (from, old_name): (InodeId, &[u8]),
        (to, new_name): (InodeId, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        check_name(old_name).and(check_name(new_name))?;
        self.begin_change(&[from, to])?;
        self.transact(Effect::Grows, |state, now| {
            state.directory(from).and(state.directory(to))?;
            let source = state.real_entry(from, old_name)?;
            let target = state.tables.entry(to, new_name)?;
            match (mode, target) {
                (RenameMode::Exchange, None) => return Err(Errno(libc::ENOENT)),
                (
                    RenameMode::Move {
                        may_replace: false, ..
                    },
                    Some(_),
                ) => return Err(Errno(libc::EEXIST)),
                (_, Some(target)) if target.inode == source.inode => return Ok(()),
                _ => {}
            }
            let moved = state.prepare_move(source.inode, from, to, now)?;
            match (mode, target) {
                (RenameMode::Exchange, Some(target)) => {
                    let other = state.prepare_move(target.inode, to, from, now)?;
                    state.detach(to, new_name, target, &other, now)?;
                    state.detach(from, old_name, source, &moved, now)?;
                    state.attach(
                        from,
                        old_name,
                        target.inode,
                        &other,
                        Some(source.cookie),
                        now,
                    )?;
                }
                _ => {
                    if let Some(target) = target {
                        state.remove(to, new_name, target, moved.is_directory(), now)?;
                    }
                    state.detach(from, old_name, source, &moved, now)?;
                }
            }
            // Keeping a cookie stops a loop that renames what it lists from meeting it again.
            let is_plain = matches!(mode, RenameMode::Move { whiteout: None, .. });
            let cookie = target
                .or((from == to && is_plain).then_some(source))
                .map(|entry| entry.cookie);
            state.attach(to, new_name, source.inode, &moved, cookie, now)?;
            if let RenameMode::Move {
                whiteout: Some(owner),
                ..
            } = mode
            {
                let whiteout = NewNode {
                    mode: libc::S_IFCHR,
                    owner,
                    ..NewNode::default()
                };
                state.make(
                    from,
                    Some(old_name),
                    &whiteout,
                    self.volume.roster.epoch,
                    now,
                )?;
            }
            Ok(())
        })
    }
}

impl Transaction<'_> {
    /// Refuses to put a directory inside itself, and notes the change in the inode.
    fn prepare_move(
        &mut self,
        id: InodeId,
        from: InodeId,
        to: InodeId,
        now: Time,
    ) -> Result<Inode> {
        let inode = Inode {
            changed: now,
            ..self.named_inode(id)?
        };
        if inode.is_directory()
            && from != to
            && (to == id || self.tables.ancestry(to)?.iter().any(|step| step.0 == id))
        {
            return Err(Errno(libc::EINVAL));
        }
        self.tables.put_inode(id, &inode);
        Ok(inode)
    }
}
