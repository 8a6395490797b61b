//! Empties the index of a deleted snapshot. What the one before it needs is handed to that, and the
//! rest is dropped. Every other snapshot reads the same after each step.

use std::ops::Range;

use super::index::Changed;
use super::records::snapshot_key;
use crate::meta::format::{Generation, InodeId};
use crate::meta::key::Key;
use crate::meta::{Result, Tables};

impl Tables {
    /// Does about `limit` records. Returns the bytes of the extents that it has dropped.
    pub fn sweep(&mut self, deleted: Generation, limit: usize) -> Result<u64> {
        let changes = self.first_changes(deleted, limit)?;
        if changes.is_empty() {
            self.remove(snapshot_key(deleted));
        }
        let (mut left, mut bytes) = (limit, 0);
        for change in changes {
            let count = match change {
                _ if left == 0 => break,
                Changed::Record(key) => self.sweep_record(deleted, &key).map(|()| 1)?,
                Changed::Range(inode, range) => {
                    self.sweep_range(deleted, (inode, range), left, &mut bytes)?
                }
            };
            left = left.saturating_sub(count);
        }
        Ok(bytes)
    }

    /// The snapshot before the deleted one, if it could have the record.
    fn heir(&self, deleted: Generation, key: &Key) -> Result<Option<Generation>> {
        match self.timeline.kept(..deleted).next_back() {
            Some((heir, snapshot)) if !snapshot.predates(key.tail())? => Ok(Some(heir)),
            _ => Ok(None),
        }
    }

    fn sweep_record(&mut self, deleted: Generation, key: &Key) -> Result<()> {
        if let Some(heir) = self.heir(deleted, key)?
            && let Some((until, value)) = self.versions(key, heir, 1)?.pop()
            && until == deleted
        {
            self.put_version(key, heir, &value);
        }
        self.remove_version(key, deleted);
        Ok(())
    }

    /// Returns how many records that took.
    fn sweep_range(
        &mut self,
        deleted: Generation,
        (inode, range): (InodeId, Range<u64>),
        limit: usize,
        dropped_bytes: &mut u64,
    ) -> Result<usize> {
        let heir = self.heir(deleted, &Key::extent(inode, range.end))?;
        let theirs = heir.map(|heir| self.changed_ranges(heir, inode, &range, limit));
        let theirs = theirs.transpose()?.unwrap_or_default();
        // Each of the heir's ranges that this one joins is a record to remove.
        let end = theirs
            .get(limit - 1)
            .map_or(range.end, |it| it.end.min(range.end));
        let (extents, reached) = self.saved_extents(deleted, inode, &(range.start..end), limit)?;
        let reached = extents.last().map_or(reached, |it| it.end().max(reached));
        for extent in &extents {
            let first_since = self.timeline.kept(extent.born..).next();
            if first_since.is_none_or(|(it, _)| !extent.is_in(Some(it))) {
                self.discard_stored(extent, &(0..u64::MAX))?;
                *dropped_bytes += u64::from(extent.length);
            }
        }
        if let Some(heir) = heir {
            self.mark_changed(heir, inode, range.start..reached)?;
        }
        self.unmark_changed(deleted, inode, &range, reached);
        Ok(1 + extents.len() + theirs.len())
    }
}
