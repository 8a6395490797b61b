//! Copies live data to the current layout in the order of its files, and points the extents at the
//! copy. It works by address, so shared extents stay shared and holes stay holes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::patch::Patcher;
use super::{Result, Worker};
use crate::base::Buffer;
use crate::meta::Reference;
use crate::store::{Compression, Piece, Purpose, Run, Segment, SegmentId};

pub const BATCH_BYTES: usize = 16 << 20;
const SMALLEST_BATCH_BYTES: usize = 256 << 10;

/// Bytes to copy, with the place in a file of the first extent that uses them.
type Part = Reference;

pub fn bytes_in(parts: &[Part]) -> usize {
    parts.iter().map(|part| part.length as usize).sum()
}

fn run_of(part: &Part) -> (SegmentId, Run) {
    (part.address.segment, part.address.run)
}

impl Worker {
    /// Runs that cannot be read stay where they are. Up to `patch_bytes` of the dead space is
    /// filled again, with the data that replaced it. The data keeps its compression unless one is given.
    pub(super) fn move_out(
        &mut self,
        segment: &Arc<Segment>,
        (patch_bytes, compression): (u64, Option<Compression>),
    ) -> Result<()> {
        let mut runs = self.volume.ledger.live_runs(segment.id)?;
        // With no room for a second copy, the segment is cut short as it is moved, which works even
        // where holes cannot be punched.
        let is_tight = self.volume.space.usage().free_bytes < 2 * segment.data_bytes();
        let tail_bytes =
            (segment.data_bytes() as usize / 8).clamp(SMALLEST_BATCH_BYTES, BATCH_BYTES);
        let most_owed = self.most_owed_in_copy_of(segment);
        // A patch must not end up with less redundancy than it had.
        let mut patcher = Patcher::new(if most_owed == 0 { patch_bytes } else { 0 });
        while !runs.is_empty() {
            let (mut parts, mut bytes) = (Vec::new(), 0);
            while (bytes < tail_bytes || !is_tight)
                && let Some(run) = runs.pop()
            {
                let more = self.parts_of(segment, run, &mut patcher)?;
                bytes += bytes_in(&more);
                parts.extend(more);
            }
            parts.sort_by_key(|part| (part.inode, part.start));
            let mut rest = &parts[..];
            while !rest.is_empty() {
                let mut bytes = 0;
                let fits = |part: &&Part| {
                    let before = bytes;
                    bytes += part.length as usize;
                    before < BATCH_BYTES
                };
                let (batch, later) = rest.split_at(rest.iter().take_while(fits).count());
                let is_patch = |part: &&Part| part.address.segment != segment.id;
                let most_owed = match batch.iter().find(is_patch) {
                    Some(_) => 0,
                    None => self.most_owed_in_copy_of(segment),
                };
                let moved = self.move_parts(batch, most_owed, compression)?;
                self.patch_count += moved.iter().filter(is_patch).count() as u64;
                rest = later;
            }
            if !runs.is_empty() {
                self.shed_moved_runs(segment.id)?;
            }
        }
        Ok(())
    }

    /// The live parts of a run, and the patches between them.
    fn parts_of(&self, segment: &Segment, run: Run, patcher: &mut Patcher) -> Result<Vec<Part>> {
        let ledger = &self.volume.ledger;
        let (mut parts, mut patches) = (Vec::<Part>::new(), Vec::new());
        let mut furthest = None::<Reference>;
        for reference in ledger.references(segment.id, run)? {
            let data = reference.data();
            match parts.last_mut() {
                Some(last) if data.start < last.data().end => {
                    last.length = last.length.max(data.end - last.address.offset);
                }
                _ => {
                    if let Some(left) = &furthest {
                        patches.extend(patcher.between(ledger, left, &reference)?);
                    }
                    parts.push(reference);
                }
            }
            furthest = (furthest.filter(|it| it.data().end > data.end)).or(Some(reference));
        }
        parts.append(&mut patches);
        Ok(parts)
    }

    /// The copy has to survive as many losses as the original, up to the layout's own limit.
    fn most_owed_in_copy_of(&self, segment: &Segment) -> usize {
        let members = &self.volume.members;
        // A shard on a member that is leaving has been given up already.
        let is_lost = |&(shard, &id): &(usize, _)| {
            let member = members.get(id).filter(|member| !member.is_leaving());
            segment.owes(shard) || member.and_then(|it| it.sound_link()).is_none()
        };
        let lost = segment.members.iter().enumerate().filter(is_lost).count();
        let tolerance = segment.layout.m().saturating_sub(lost);
        self.volume.roster.layout().m().saturating_sub(tolerance)
    }

    /// Stores the parts end to end, apart from those in runs that cannot be read, and returns them.
    pub(super) fn move_parts(
        &mut self,
        parts: &[Part],
        most_owed: usize,
        compression: Option<Compression>,
    ) -> Result<Vec<Part>> {
        let (parts, pieces) = self.read_what_can_be(parts)?;
        let volume = Arc::clone(&self.volume);
        let compression = compression.map_or_else(|| self.strongest_compression_of(&parts), Ok)?;
        let (layout, purpose) = (volume.roster.layout(), Purpose::Move { most_owed });
        let appended =
            (self.mover).append(&volume.store, (&layout, compression), &pieces, purpose)?;
        // Without its record, a later append would claim less than the segment holds.
        let recorded = volume.ledger.record_appended(&appended);
        recorded.inspect_err(|_| self.mover.abandon(&volume.store))?;

        let (mut by_run, mut position) = (BTreeMap::<_, Vec<_>>::new(), 0);
        for part in &parts {
            (by_run.entry(run_of(part)).or_default()).push((part.data(), position));
            position += part.length as usize;
        }
        for (run, mut copied) in by_run {
            copied.sort_by_key(|(range, _)| range.start);
            volume.ledger.repoint(run, &copied, &appended)?;
        }
        self.pacer.pause();
        Ok(parts)
    }

    /// With a weaker one, a move could take more room than it frees.
    fn strongest_compression_of(&self, parts: &[Part]) -> Result<Compression> {
        let mut strongest = Compression::Off;
        for id in BTreeSet::from_iter(parts.iter().map(|part| part.address.segment)) {
            let segment = self.volume.ledger.segment(id)?;
            strongest = segment.map_or(strongest, |it| it.compression.max(strongest));
        }
        Ok(strongest)
    }

    fn read_what_can_be(&self, parts: &[Part]) -> Result<(Vec<Part>, Vec<Bytes>)> {
        if let Some(all) = self.read(parts)? {
            return Ok((parts.to_vec(), vec![all]));
        }
        let (mut readable, mut pieces, mut parts) = (Vec::new(), Vec::new(), parts.to_vec());
        parts.sort_by_key(run_of);
        for of_one_run in parts.chunk_by(|left, right| run_of(left) == run_of(right)) {
            if let Some(bytes) = self.read(of_one_run)? {
                readable.extend(of_one_run);
                pieces.push(bytes);
            }
        }
        Ok((readable, pieces))
    }

    fn read(&self, parts: &[Part]) -> Result<Option<Bytes>> {
        let mut buffer = Buffer::dirty(bytes_in(parts));
        let (mut pieces, mut rest) = (Vec::new(), &mut buffer[..]);
        for part in parts {
            let Some(segment) = self.volume.ledger.segment(part.address.segment)? else {
                return Ok(None);
            };
            let (out, later) = rest.split_at_mut(part.length as usize);
            pieces.push(Piece {
                segment,
                address: part.address,
                out,
            });
            rest = later;
        }
        let is_read = self.volume.store.read(pieces).is_ok();
        Ok(is_read.then(|| Bytes::from_owner(buffer)))
    }
}
