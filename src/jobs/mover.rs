//! Copies the live data of a segment to the current layout, and points its extents at the copy.
//! It works by address, so shared extents stay shared and holes stay holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::patch::Patcher;
use super::{Result, Worker};
use crate::base::Buffer;
use crate::meta::Reference;
use crate::store::{Address, Piece, Purpose, Run, Segment};

const BATCH_BYTES: usize = 16 << 20;
const SMALLEST_BATCH_BYTES: usize = 256 << 10;
const RUNS_READ_AHEAD: usize = 4;

enum Part {
    /// Of the run's own data.
    Live(Range<u32>),
    /// From another segment.
    Patch(Reference),
}

/// The live parts of one run and the patches between them, end to end.
struct Gathered {
    run: Run,
    parts: Vec<Part>,
    bytes: Bytes,
}

impl Part {
    fn bytes(&self) -> usize {
        match self {
            Self::Live(range) => range.len(),
            Self::Patch(patch) => patch.length as usize,
        }
    }
}

impl Worker {
    /// Runs that cannot be read stay where they are. Up to `patch_bytes` of the dead space is
    /// filled again, with the data that replaced it.
    pub(super) fn move_out(&mut self, segment: &Arc<Segment>, patch_bytes: u64) -> Result<()> {
        let mut runs = self.volume.ledger.live_runs(segment.id)?;
        let is_dense = segment.dead_bytes < segment.data_bytes() / 4 * 3;
        // With no room for a second copy, the segment is cut short as it is moved, which works even
        // where holes cannot be punched.
        let is_tight = self.volume.space.usage().free_bytes < 2 * segment.data_bytes();
        let mut batch_bytes = BATCH_BYTES;
        if is_tight {
            runs.reverse();
            batch_bytes =
                (segment.data_bytes() as usize / 8).clamp(SMALLEST_BATCH_BYTES, BATCH_BYTES);
        }
        // A patch must not end up with less redundancy than it had.
        let most_owed = self.most_owed_in_copy_of(segment);
        let mut patcher = Patcher::new(if most_owed == 0 { patch_bytes } else { 0 });
        let mut batch = Vec::<Gathered>::new();
        for (index, &run) in runs.iter().enumerate() {
            for &ahead in runs[index..]
                .iter()
                .take(RUNS_READ_AHEAD)
                .filter(|_| is_dense)
            {
                self.volume.store.prefetch(segment, ahead);
            }
            batch.extend(match self.gather(segment, run, &mut patcher)? {
                None if patch_bytes > 0 => self.gather(segment, run, &mut Patcher::default())?,
                gathered => gathered,
            });
            let is_last = index + 1 == runs.len();
            if is_last || batch.iter().map(|it| it.bytes.len()).sum::<usize>() >= batch_bytes {
                batch.sort_by_key(|gathered| gathered.run.page);
                self.store_batch(segment, &std::mem::take(&mut batch))?;
                if is_tight && !is_last {
                    self.shed_moved_runs(segment.id)?;
                }
                self.pacer.pause();
            }
        }
        Ok(())
    }

    fn parts_of(&self, segment: &Segment, run: Run, patcher: &mut Patcher) -> Result<Vec<Part>> {
        let volume = &self.volume;
        let references = volume.ledger.references(segment.id, run)?;
        let (mut parts, mut furthest) = (Vec::new(), None::<&Reference>);
        for reference in &references {
            let data = reference.data();
            if let Some(left) = furthest.filter(|left| left.data().end <= data.start) {
                let patch = patcher.between(&volume.ledger, left, reference)?;
                parts.extend(patch.into_iter().map(Part::Patch));
            }
            furthest = furthest
                .filter(|it| it.data().end > data.end)
                .or(Some(reference));
            match parts.last_mut() {
                Some(Part::Live(last)) if data.start <= last.end => {
                    last.end = last.end.max(data.end)
                }
                _ => parts.push(Part::Live(data)),
            }
        }
        Ok(parts)
    }

    fn gather(
        &self,
        segment: &Arc<Segment>,
        run: Run,
        patcher: &mut Patcher,
    ) -> Result<Option<Gathered>> {
        let parts = self.parts_of(segment, run, patcher)?;
        let mut buffer = Buffer::dirty(parts.iter().map(Part::bytes).sum());
        let (mut pieces, mut rest) = (Vec::new(), &mut buffer[..]);
        for part in &parts {
            let (out, later) = rest.split_at_mut(part.bytes());
            let (segment, address) = match part {
                Part::Live(range) => {
                    let address = Address {
                        segment: segment.id,
                        run,
                        offset: range.start,
                    };
                    (Arc::clone(segment), address)
                }
                Part::Patch(Reference { address, .. }) => {
                    let Some(source) = self.volume.ledger.segment(address.segment)? else {
                        return Ok(None);
                    };
                    (source, *address)
                }
            };
            pieces.push(Piece {
                segment,
                address,
                out,
            });
            rest = later;
        }
        Ok(self.volume.store.read(pieces).is_ok().then(|| Gathered {
            run,
            parts,
            bytes: Bytes::from_owner(buffer),
        }))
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

    fn store_batch(&mut self, segment: &Segment, batch: &[Gathered]) -> Result<()> {
        let volume = Arc::clone(&self.volume);
        let mut parts = batch.iter().flat_map(|gathered| &gathered.parts);
        let most_owed = match parts.any(|part| matches!(part, Part::Patch(_))) {
            true => 0,
            false => self.most_owed_in_copy_of(segment),
        };
        let pieces: Vec<_> = batch.iter().map(|it| it.bytes.clone()).collect();
        let (layout, purpose) = (volume.roster.layout(), Purpose::Move { most_owed });
        let appended = (self.mover).append(&volume.store, &layout, &pieces, purpose)?;
        // Without its record, a later append would claim less than the segment holds.
        let recorded = volume.ledger.record_appended(&appended);
        recorded.inspect_err(|_| self.mover = Default::default())?;

        let mut position = 0;
        for Gathered { run, parts, .. } in batch {
            let (mut live, mut patches) = (Vec::new(), Vec::new());
            for part in parts {
                match part {
                    Part::Live(range) => live.push((range, position)),
                    Part::Patch(patch) => patches.push((patch, position)),
                }
                position += part.bytes();
            }
            volume
                .ledger
                .repoint_run((segment.id, *run), &live, &appended)?;
            for (patch, position) in patches {
                volume.ledger.repoint_extent(patch, &appended, position)?;
                self.patch_count += 1;
            }
        }
        Ok(())
    }
}
