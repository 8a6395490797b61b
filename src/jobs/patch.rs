//! Heals the fragments that overwrites leave, while the mover is copying their neighbours anyway.
//!
//! Each overwrite splits an extent in three. Left so, an image ends up with a record for every
//! block, and on a nearly full volume those take the room that it has.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::Result;
use crate::meta::format::Place;
use crate::meta::{Mapping, Reference};
use crate::store::{Address, SegmentId};
use crate::volume::Ledger;

const LONGEST_PATCH_BYTES: u64 = 256 << 10;
const MOST_EXTENTS_PER_PATCH: usize = 64;

/// For the move of one segment.
#[derive(Default)]
pub struct Patcher {
    left_bytes: u64,
    /// By segment and page, the parts of a run that more than one extent uses.
    shared: BTreeMap<(SegmentId, u32), Vec<Range<u32>>>,
}

impl Patcher {
    pub fn new(most_bytes: u64) -> Self {
        Self {
            left_bytes: most_bytes,
            shared: BTreeMap::new(),
        }
    }

    /// The extents of other segments that lie between two parts of one file, if they are worth
    /// copying. Those that a clone shares are not, since that would take more space.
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
        if left.inode != right.inode || !(1..=most).contains(&bytes) {
            return Ok(Vec::new());
        }
        let mut patch = Vec::new();
        for Mapping {
            start,
            length,
            place,
        } in ledger.extents(left.inode, &gap, MOST_EXTENTS_PER_PATCH)?
        {
            if let Place::Stored(address) = place
                && address.segment != left.address.segment
                && (gap.start <= start && start + u64::from(length) <= gap.end)
                && !self.is_shared(ledger, address, length)?
            {
                patch.push(Reference {
                    inode: left.inode,
                    start,
                    length,
                    address,
                });
            }
        }
        if patch.iter().map(|it| u64::from(it.length)).sum::<u64>() < bytes {
            return Ok(Vec::new());
        }
        self.left_bytes -= bytes;
        Ok(patch)
    }

    fn is_shared(&mut self, ledger: &Ledger, address: Address, length: u32) -> Result<bool> {
        let shared = match self.shared.entry((address.segment, address.run.page)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let references = ledger.references(address.segment, address.run)?;
                unknown.insert(overlaps(&references))
            }
        };
        let touches =
            |it: &Range<u32>| it.start < address.offset + length && address.offset < it.end;
        Ok(shared.iter().any(touches))
    }
}

fn overlaps(in_order: &[Reference]) -> Vec<Range<u32>> {
    let (mut found, mut reached) = (Vec::new(), 0);
    for data in in_order.iter().map(Reference::data) {
        found.extend((data.start < reached).then_some(data.start..data.end.min(reached)));
        reached = reached.max(data.end);
    }
    crate::store::merged(found)
}
