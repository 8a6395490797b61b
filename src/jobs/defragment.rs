//! Puts the fragments of a file back in order.
//!
//! Only short pieces are copied, so long ones cost nothing and a second pass finds nothing to do.
//! What a clone shares stays where it is, since the order of one file is the disorder of the other.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::mover::{BATCH_BYTES, bytes_in};
use super::scattered::Remainder;
use super::sharing::Sharing;
use super::{Result, Worker};
use crate::meta::Reference;
use crate::store::SegmentId;
use crate::volume::{FRAGMENT_BYTES, Refusal};

/// Small volumes have short runs, and a copy would get none longer.
const SHORTEST_FULL_RUN_BYTES: usize = 128 << 10;
/// Pieces up to this long go with the fragments, which they would otherwise keep apart.
const COPIED_BYTES: usize = 2 << 20;
/// How many fragments in a batch make it worth copying.
const UNASKED: usize = 32;
const ON_DEMAND: usize = 4;
/// It stops while less than this part of the used space is free.
const LEAST_FREE_SHARE: u64 = 16;
const EXTENTS_PER_BATCH: usize = 4096;
const FILES_PER_STEP: usize = 256;

/// Extents that follow each other in the log.
fn chains(extents: &[Reference]) -> impl Iterator<Item = &[Reference]> {
    extents.chunk_by(|left, right| left.address.advanced(left.length) == right.address)
}

fn shorter_than(limit_bytes: usize, extents: &[Reference]) -> impl Iterator<Item = &[Reference]> {
    chains(extents).filter(move |chain| {
        let (bytes, run_bytes) = (bytes_in(chain), chain[0].address.run.bytes as usize);
        bytes < limit_bytes && bytes < run_bytes.max(SHORTEST_FULL_RUN_BYTES)
    })
}

impl Worker {
    /// A step of the work on files that users have scattered, or have found so.
    pub(super) fn defragment_unasked(&mut self) -> Result<bool> {
        let Some(remainder) = self.scattered.take_unasked(&self.volume)? else {
            return Ok(false);
        };
        self.scattered.unasked = self.defragment(remainder, UNASKED)?.0;
        Ok(true)
    }

    /// A step of the work on the files that have fragments in a segment. Returns whether there is more.
    pub(super) fn defragment_around(&mut self, id: SegmentId) -> Result<bool> {
        let mut left = match self.scattered.compacting.take() {
            Some((segment, left)) if segment == id => left,
            _ => self.places_with_short_extents(id)?,
        };
        for _ in 0..FILES_PER_STEP {
            let Some(next) = left.pop() else {
                return Ok(false);
            };
            let (remainder, has_copied) = self.defragment(next, ON_DEMAND)?;
            left.extend(remainder);
            if has_copied {
                break;
            }
        }
        self.scattered.compacting = Some((id, left));
        Ok(true)
    }

    /// The last first.
    fn places_with_short_extents(&self, id: SegmentId) -> Result<Vec<Remainder>> {
        let (ledger, mut places) = (&self.volume.ledger, BTreeSet::new());
        let bytes = BATCH_BYTES as u64;
        for run in ledger.live_runs(id)? {
            let references = ledger.references(id, run)?.into_iter();
            let short = references.filter(|it| (it.length as usize) < COPIED_BYTES);
            places.extend(short.map(|it| (it.inode, it.start / bytes * bytes)));
        }
        let with_end = |(inode, start)| (inode, start..start + bytes);
        Ok(places.into_iter().rev().map(with_end).collect())
    }

    /// Looks at one batch. Returns what is left, and whether it has copied anything.
    fn defragment(
        &mut self,
        (inode, range): Remainder,
        least_fragments: usize,
    ) -> Result<(Option<Remainder>, bool)> {
        let ledger = &self.volume.ledger;
        let Some(first) = ledger.stored_extents(inode, &range, 1)?.pop() else {
            return Ok((None, false));
        };
        let batch = range.start
            ..range
                .end
                .min(first.start.max(range.start) + BATCH_BYTES as u64);
        let extents = ledger.stored_extents(inode, &batch, EXTENTS_PER_BATCH)?;
        let rest = extents.last().map(|last| last.mapping().end()..range.end);
        let rest = rest.filter(|it| !it.is_empty()).map(|it| (inode, it));
        // Each sifting can bring together what is already in order.
        let is_worthwhile = |extents: &[Reference]| {
            shorter_than(FRAGMENT_BYTES, extents).count() >= least_fragments
        };
        let short: Vec<_> = shorter_than(COPIED_BYTES, &extents)
            .flatten()
            .copied()
            .collect();
        if !is_worthwhile(&short) {
            return Ok((rest, false));
        }
        let (mut own, mut sharing) = (Vec::new(), Sharing::default());
        for extent in short {
            own.extend((!sharing.is_shared(ledger, &extent)?).then_some(extent));
        }
        if !is_worthwhile(&own) {
            return Ok((rest, false));
        }
        if !self.can_afford(bytes_in(&own) as u64) {
            return Ok((None, false));
        }
        let moved = match self.move_parts(&own, 0, None) {
            Err(error) if error.refusal == Refusal::Full => return Ok((None, false)),
            moved => bytes_in(&moved?) as u64,
        };
        (self.volume.store.counters.defragmented_bytes).fetch_add(moved, Relaxed);
        Ok((rest, true))
    }

    /// Order is worth neither redundancy nor the last of the room.
    fn can_afford(&self, bytes: u64) -> bool {
        let (space, members) = (&self.volume.space, self.volume.members.staying());
        space.update();
        let usage = space.usage();
        space.is_writable()
            && (members.iter()).all(|it| it.sound_link().is_some_and(|link| !link.is_full()))
            && usage.free_bytes >= (4 * bytes).max(usage.used_bytes / LEAST_FREE_SHARE)
    }
}
