//! Truncation, and the end of unlinked files.
//!
//! Either can have millions of extents to remove. So the visible change is made at once, the inode
//! goes on the orphan list, and its extents are removed in steps that survive a crash.

use std::ops::Range;

use super::transaction::Transaction;
use super::{Filesystem, Result, node_id};
use crate::meta::format::{Inode, InodeId};
use crate::volume::{Effect, Error, Refusal};

const ORPHANS_PER_STEP: usize = 256;

impl Filesystem {
    /// Takes away references that `lookup` and its like have added.
    pub fn forget(&self, id: InodeId, count: u64) {
        self.lookups.subtract(id, count);
        if self.volume.roster.is_read_only() || !node_id::is_live(id) || self.lookups.is_held(id) {
            return;
        }
        // What is left here is found by `reap_orphans`. Waking the worker would cost more than the delete.
        self.volume.admission.admit_if_it_fits(|state| {
            if state.tables.is_orphan(id)? {
                Transaction::new(state, &self.lookups).change(|it| it.trim_step(id))?;
            }
            Result::Ok(())
        });
    }

    /// Does a step of the work that unlinks, truncates and crashes have left. False if there is none.
    pub fn reap_orphans(&self) -> std::result::Result<bool, Error> {
        let (mut next, mut worked) = (0, false);
        loop {
            let orphans = self
                .volume
                .catalog
                .read(|state| match state.tables.timeline.detour {
                    Some(_) => Ok(Vec::new()),
                    None => state.tables.orphans_from(next, ORPHANS_PER_STEP),
                })?;
            let mut after = orphans.last().and_then(|id| id.0.checked_add(1));
            for &id in &orphans {
                let newest = || self.with_timeline(|it| Some(it.newest()?.1.next_inode));
                match self.reap(id) {
                    // There is no room to save it for a snapshot. Later files need none, and free some.
                    Err(error) if error.refusal == Refusal::Full => {
                        after = Some(newest().filter(|&it| it > id.0).ok_or(error)?);
                        break;
                    }
                    outcome => worked |= outcome?,
                }
            }
            match after {
                Some(after) if !worked && after > next => next = after,
                _ => return Ok(worked),
            }
        }
    }

    fn reap(&self, id: InodeId) -> std::result::Result<bool, Error> {
        self.volume.admission.admit_tidying(|state| {
            (Transaction::new(state, &self.lookups).change(|it| it.trim_step(id)))
                .map_err(|errno| Error::other(format!("cannot remove a deleted file: {errno}")))
        })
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
            self.tables.set_orphan(id, true)?;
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
    fn trim_step(&mut self, id: InodeId) -> Result<bool> {
        // A stream may be about to give it a name.
        if self.tables.timeline.detour.is_some() {
            return Ok(false);
        }
        match self.tables.inode(id)? {
            Some(inode) if inode.links == 0 && !self.lookups.is_held(id) => {
                self.dismantle(id, inode).map(|_| true)
            }
            Some(mut inode) if inode.trimming => {
                let beyond = inode.size..u64::MAX;
                inode.trimming = self
                    .unmap(id, &mut inode, &beyond, self.step_extents)?
                    .is_some();
                self.tables.put_inode(id, &inode);
                Ok(true)
            }
            Some(inode) if inode.links == 0 => Ok(false),
            _ => {
                let is_listed_in_vain = self.tables.is_orphan(id)?;
                self.tables.set_orphan(id, false)?;
                Ok(is_listed_in_vain)
            }
        }
    }

    /// Removes a step's worth of an inode that has no name. Returns whether it is gone.
    pub(super) fn dismantle(&mut self, id: InodeId, mut inode: Inode) -> Result<bool> {
        inode.trimming = self
            .unmap(id, &mut inode, &(0..u64::MAX), self.step_extents)?
            .is_some();
        let is_gone = !inode.trimming && self.tables.remove_inode(id, self.step_extents)?;
        match is_gone {
            true => self.tables.set_orphan(id, false)?,
            false => self.tables.put_inode(id, &inode),
        }
        Ok(is_gone)
    }
}
