//! Heals the fragments that overwrites leave, while the mover is copying their neighbours anyway.
//!
//! Each overwrite splits an extent in three. Left so, an image ends up with a record for every
//! block, and on a nearly full volume those take the room that it has.

use super::Result;
use super::sharing::Sharing;
use crate::meta::Reference;
use crate::volume::Ledger;

const LONGEST_PATCH_BYTES: u64 = 256 << 10;
const MOST_EXTENTS_PER_PATCH: usize = 64;

/// For the move of one segment.
pub struct Patcher {
    left_bytes: u64,
    sharing: Sharing,
}

impl Patcher {
    pub fn new(most_bytes: u64) -> Self {
        Self {
            left_bytes: most_bytes,
            sharing: Sharing::default(),
        }
    }

    /// The extents of other segments that lie between two parts of one file, if they are worth
    /// copying. Those that a clone shares are not, since that would scatter the clone.
    pub fn between(
        &mut self,
        ledger: &Ledger,
        left: &Reference,
        right: &Reference,
    ) -> Result<Vec<Reference>> {
        let gap = left.mapping().end()..right.start;
        let bytes = gap.end.saturating_sub(gap.start);
        let neighbours = u64::from(left.length) + u64::from(right.length);
        let most = LONGEST_PATCH_BYTES.min(self.left_bytes).min(neighbours);
        if left.inode != right.inode
            || left.until.or(right.until).is_some()
            || !(1..=most).contains(&bytes)
        {
            return Ok(Vec::new());
        }
        let mut patch = Vec::new();
        for extent in ledger.stored_extents(left.inode, &gap, MOST_EXTENTS_PER_PATCH)? {
            if extent.address.segment != left.address.segment
                && (gap.start <= extent.start && extent.mapping().end() <= gap.end)
                && !self.sharing.is_shared(ledger, &extent)?
            {
                patch.push(extent);
            }
        }
        if patch.iter().map(|it| u64::from(it.length)).sum::<u64>() < bytes {
            return Ok(Vec::new());
        }
        self.left_bytes -= bytes;
        Ok(patch)
    }
}
