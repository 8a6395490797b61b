//! Makes the live files those of a snapshot from elsewhere, all at once or not at all.
//!
//! The edits are not trusted. Whatever they say, the result is a tree with the right link counts.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::comparison::{Comparison, Subject};
use super::edit::{Edit, Resumption};
use super::taking::{add, explain, require_vacancy};
use crate::fs::transaction::Transaction;
use crate::fs::{self, Errno, Filesystem, node_id};
use crate::meta::format::{Detour, Generation, InodeId, Position, SnapshotKind, Transfer};
use crate::meta::key::{Key, Part};
use crate::volume::{Effect, Error, State};

/// Leaves the volume half of its inode numbers.
const MOST_INODES: u64 = node_id::SHELF.0 / 2;
const ORPHANS_PER_HOLD: usize = 256;

/// The right to receive. The volume takes no other change once that has begun.
pub struct Import<'a> {
    pub(super) fs: &'a Filesystem,
    /// Of the last edit that has been applied.
    pub(super) position: Position,
}

/// What the kernel must forget.
pub enum Renewed<'a> {
    /// One that was answered before may still be on its way, and would bring the old inode back.
    LookupsIn(InodeId),
    Inode(InodeId),
    Entry(InodeId, &'a [u8]),
}

impl Filesystem {
    /// `None` while another is running.
    pub fn import(&self) -> Option<Import<'_>> {
        let is_free = !self.claims.is_receiving.swap(true, SeqCst);
        is_free.then(|| Import {
            fs: self,
            position: Position::default(),
        })
    }

    pub fn is_receiving(&self) -> bool {
        self.claims.is_receiving.load(SeqCst)
    }

    /// What is being received, or was when its stream ended, and how far that has got.
    pub fn unfinished_transfer(&self) -> fs::Result<Option<(Transfer, Resumption)>> {
        self.query(|state| {
            let detour = state.tables.timeline.detour.clone();
            let transfer = detour.and_then(|it| it.transfer);
            transfer
                .map(|it| Ok((it, (&state.tables.received()?).into())))
                .transpose()
        })
    }
}

impl Drop for Import<'_> {
    fn drop(&mut self) {
        self.fs.claims.is_switching.store(false, SeqCst);
        self.fs.claims.is_receiving.store(false, SeqCst);
        self.fs.volume.store.attention.raise();
    }
}

impl Import<'_> {
    /// Goes on with the unfinished transfer.
    pub fn resume(&mut self) -> fs::Result<()> {
        self.position = self.fs.query(|state| Ok(state.tables.received()?))?;
        Ok(())
    }

    /// Gives up the transfer, if there is one.
    pub fn undo(&self) -> Result<(), Error> {
        self.fs.turn_back(|| true).map_err(explain)?;
        while self.fs.step_back(|| true)? {}
        Ok(())
    }

    /// Holds the files still, so that they can be checked. Returns the snapshot that has them.
    pub fn anchor(&self, name: &str) -> Result<Generation, Error> {
        self.undo()?;
        while self.fs.reap_orphans()? {}
        self.fs.add_snapshot(|tables| {
            require_vacancy(&tables.timeline, name)?;
            self.fs.claims.is_settled.store(false, SeqCst);
            let anchor = add(tables, ("", SnapshotKind::Anchor), Default::default())?;
            tables.set_detour(Some(Detour {
                anchor,
                transfer: None,
            }));
            Ok(anchor)
        })
    }

    /// To follow `anchor`.
    pub fn begin(&mut self, transfer: &Transfer) -> fs::Result<()> {
        if transfer.next_inode > MOST_INODES {
            return Err(Errno(libc::EINVAL));
        }
        self.position = Position::default();
        self.change(Effect::Grows, |state| {
            let anchor = state.tables.timeline.anchor().ok_or(Errno(libc::EINVAL))?;
            state.tables.set_detour(Some(Detour {
                anchor,
                transfer: Some(transfer.clone()),
            }));
            state.tables.reserve_inodes(transfer.next_inode)?;
            if transfer.base.is_none() {
                // A full stream has no edit that removes them.
                for name in state.attribute_names(InodeId::ROOT)? {
                    state
                        .tables
                        .remove(Key::of_inode(InodeId::ROOT, Part::ExtendedAttribute).bytes(&name));
                }
            }
            Ok(())
        })
    }

    /// Passes over an edit that has been applied already. `data` is that of a write.
    pub fn apply(&mut self, edit: &Edit, data: bytes::Bytes) -> fs::Result<()> {
        let position = edit.position();
        if position > self.position {
            self.carry_out(edit, data, &position)?;
            self.position = position;
        }
        Ok(())
    }

    pub(super) fn changing<T>(
        &self,
        mut operation: impl FnMut(&mut Transaction<'_>) -> fs::Result<T>,
    ) -> impl FnMut(&mut State) -> fs::Result<T> {
        move |state| Transaction::new(state, &self.fs.lookups).change(&mut operation)
    }

    pub(super) fn change<T>(
        &self,
        effect: Effect,
        operation: impl FnMut(&mut Transaction<'_>) -> fs::Result<T>,
    ) -> fs::Result<T> {
        (self.fs.volume.admission).admit(effect, self.changing(operation), |_| ())
    }

    /// Removes the inodes that the stream has left with no name, so that its snapshot does not keep them.
    pub fn remove_nameless(&mut self) -> fs::Result<()> {
        self.position = Position {
            pass: 2,
            ..Position::default()
        };
        self.change(Effect::Grows, |state| {
            state.tables.set_received(&self.position);
            Ok(())
        })?;
        let mut from = 0;
        loop {
            let orphans = self
                .fs
                .query(|it| Ok(it.tables.orphans_from(from, ORPHANS_PER_HOLD)?))?;
            for &id in &orphans {
                while !self.change(Effect::Frees, |state| state.remove_if_unlinked(id))? {}
            }
            match orphans.last().and_then(|last| last.0.checked_add(1)) {
                Some(next) => from = next,
                None => return Ok(()),
            }
        }
    }

    /// To follow `remove_nameless`. The files become the new ones, and so does a new snapshot.
    pub fn finish(
        self,
        transfer: &Transfer,
        renew: &mut dyn FnMut(Renewed<'_>),
    ) -> Result<(), Error> {
        let fs = self.fs;
        let anchor = fs.with_timeline(|it| it.anchor());
        // It keeps the anchor from being deleted before the two have been compared.
        let _claim = fs.compare((anchor, anchor)).map_err(explain)?;
        fs.claims.is_switching.store(true, SeqCst);
        fs.add_snapshot(|tables| {
            require_vacancy(&tables.timeline, &transfer.name)?;
            tables.set_detour(None);
            let origin = (transfer.identity, transfer.created_unix_seconds);
            Ok(add(tables, (&transfer.name, SnapshotKind::Manual), origin)?)
        })?;
        let renewed = fs.compare((anchor, None)).and_then(|changes| {
            changes.each_inode(0, |subject| renew_if_held(fs, &changes, subject, renew))
        });
        renewed.map_err(|errno| {
            Error::other(format!("the stream has been received, but programs may see old files until you remount: {errno}"))
        })
    }
}

fn renew_if_held(
    fs: &Filesystem,
    changes: &Comparison<'_>,
    subject: &Subject,
    renew: &mut dyn FnMut(Renewed<'_>),
) -> fs::Result<()> {
    if subject.id != InodeId::ROOT && !fs.lookups.is_held(subject.id) {
        return Ok(());
    }
    let names = changes.names(changes.old, subject.id, usize::MAX)?;
    for directory in BTreeSet::from_iter(names.into_iter().map(|it| it.0)) {
        renew(Renewed::LookupsIn(directory));
    }
    renew(Renewed::Inode(subject.id));
    changes.each_entry(subject, |name, _| {
        renew(Renewed::Entry(subject.id, name));
        Ok(())
    })
}

impl Transaction<'_> {
    /// Returns whether it is done with the orphan.
    fn remove_if_unlinked(&mut self, id: InodeId) -> fs::Result<bool> {
        let anchor = self.tables.timeline.anchor();
        let was_unlinked = self
            .as_of(anchor, |it| Ok(it.tables.inode(id)?))?
            .is_some_and(|it| it.links == 0);
        // One that was unlinked before is still open.
        let inode = self
            .tables
            .inode(id)?
            .filter(|_| !was_unlinked && id != InodeId::ROOT);
        let Some(inode) = inode else {
            return Ok(true);
        };
        if !self.tables.links(id, 1)?.is_empty() {
            return Ok(true);
        }
        if inode.is_directory() && !self.tables.list(id, 0, 1)?.is_empty() {
            return Err(Errno(libc::ENOTEMPTY));
        }
        self.dismantle(id, inode)
    }
}
