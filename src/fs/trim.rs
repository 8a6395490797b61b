//! Truncation, and the end of unlinked files.
//!
//! Either can have millions of extents to remove. So the visible change is made at once, the inode
//! goes on the orphan list, and its extents are removed in steps that survive a crash.

use std::ops::Range;

use super::transaction::Transaction;
use super::{Errno, Filesystem, Result};
use crate::meta::format::{Inode, InodeId};
use crate::meta::key::{Key, Kind};
use crate::volume::{Effect, Error};

const ORPHANS_PER_STEP: usize = 256;

fn orphan_key(id: InodeId) -> Key {
    Key::of(Kind::Orphan).number(id.0)
}

impl Filesystem {
    /// Takes away references that `lookup` and its like have added.
    pub fn forget(&self, id: InodeId, count: u64) {
        self.lookups.subtract(id, count);
        if self.volume.roster.is_read_only() || self.lookups.is_held(id) {
            return;
        }
        // What is left here is found by `reap_orphans`. Waking the worker would cost more than the delete.
        self.volume.admission.admit_if_it_fits(|state| {
            if state.tables.get_raw(&orphan_key(id))?.is_some() {
                Transaction::new(state, &self.lookups).trim_step(id)?;
            }
            Result::Ok(())
        });
    }

    /// Does a step of the work that unlinks, truncates and crashes have left. False if there is none.
    pub fn reap_orphans(&self) -> std::result::Result<bool, Error> {
        let prefix = Key::of(Kind::Orphan);
        let (mut next, mut worked) = (0, false);
        loop {
            let orphans = self.volume.catalog.read(|state| {
                state
                    .tables
                    .records::<1, ()>(&prefix, &orphan_key(InodeId(next)), ORPHANS_PER_STEP)
            })?;
            for &([id], ()) in &orphans {
                worked |= self.volume.admission.admit_tidying(|state| {
                    Transaction::new(state, &self.lookups)
                        .trim_step(InodeId(id))
                        .map_err(|errno| {
                            Error::other(format!("cannot remove a deleted file: {errno}"))
                        })
                })?;
            }
            match orphans.last().and_then(|([id], ())| id.checked_add(1)) {
                Some(after) if !worked && after > next => next = after,
                _ => return Ok(worked),
            }
        }
    }

    pub(super) fn finish_trimming(&self, id: InodeId) -> Result<()> {
        while self.transact(Effect::Frees, |state, _| state.trim_step(id))? {}
        Ok(())
    }
}

impl Transaction<'_> {
    /// The caller saves the inode.
    pub(super) fn resize(&mut self, id: InodeId, inode: &mut Inode, size: u64) -> Result<()> {
        if size >= inode.size {
            return self.grow(id, inode, size);
        }
        inode.size = size;
        inode.trimming = self
            .unmap(id, inode, &(size..u64::MAX), self.step_extents)?
            .is_some();
        if inode.trimming {
            self.tables.put(orphan_key(id), &());
        }
        Ok(())
    }

    /// Makes the file at least this long. The caller saves the inode.
    pub(super) fn grow(&mut self, id: InodeId, inode: &mut Inode, size: u64) -> Result<()> {
        if inode.trimming && size > inode.size {
            // What was cut off must not show again.
            self.unmap(id, inode, &(inode.size..u64::MAX), usize::MAX)?;
            inode.trimming = false;
        }
        inode.size = inode.size.max(size);
        Ok(())
    }

    /// Makes a hole of the range, or of its first `limit` extents. Then it returns where it got to.
    pub(super) fn unmap(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Option<u64>> {
        let extents = self.tables.extents(id, range, limit)?;
        for extent in &extents {
            inode.mapped_bytes = inode
                .mapped_bytes
                .saturating_sub(self.tables.unmap(id, extent, range)?.into());
        }
        Ok(extents
            .last()
            .map(|last| last.end())
            .filter(|&end| extents.len() == limit && end < range.end))
    }

    /// Returns whether it changed anything.
    fn trim_step(&mut self, id: InodeId) -> std::result::Result<bool, Errno> {
        let inode = self.tables.inode(id)?;
        let dying = inode.is_some_and(|inode| inode.links == 0) && !self.lookups.is_held(id);
        let Some(mut inode) = inode.filter(|inode| dying || inode.trimming) else {
            let listed_in_vain = inode.is_none_or(|inode| inode.links > 0)
                && self.tables.get_raw(&orphan_key(id))?.is_some();
            if listed_in_vain {
                self.tables.remove(orphan_key(id));
            }
            return Ok(listed_in_vain);
        };
        let kept = if dying { 0 } else { inode.size };
        inode.trimming = self
            .unmap(id, &mut inode, &(kept..u64::MAX), self.step_extents)?
            .is_some();
        if dying && !inode.trimming && self.tables.remove_inode(id, self.step_extents)? {
            self.tables.remove(orphan_key(id));
        } else {
            self.tables.put_inode(id, &inode);
        }
        Ok(true)
    }
}
