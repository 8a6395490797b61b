//! Copies the live data of a segment to the current layout, and points its extents at the copy.
//! It works by address, so shared extents stay shared and holes stay holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::reclaim::live_ranges;
use super::{Result, Worker};
use crate::fs::Error;
use crate::member::Buffer;
use crate::meta;
use crate::store::{Address, Piece, Purpose, Run, Segment};

const BATCH_BYTES: usize = 16 << 20;
const RUNS_READ_AHEAD: usize = 4;

/// The live parts of one run, end to end.
struct Gathered {
    run: Run,
    ranges: Vec<Range<u32>>,
    bytes: Bytes,
}

impl Worker {
    /// Runs that cannot be read stay where they are.
    pub(super) fn move_out(&mut self, segment: &Arc<Segment>) -> Result<()> {
        let runs = self
            .volume
            .with(|state| state.tables.live_runs(segment.id))?;
        let is_dense = segment.dead_bytes < segment.data_bytes() / 4 * 3;
        let mut batch = Vec::new();
        for (index, &run) in runs.iter().enumerate() {
            for &ahead in runs[index..]
                .iter()
                .take(RUNS_READ_AHEAD)
                .filter(|_| is_dense)
            {
                self.volume.store.prefetch(segment, ahead);
            }
            batch.extend(self.gather(segment, run)?);
            if index + 1 == runs.len()
                || batch
                    .iter()
                    .map(|gathered| gathered.bytes.len())
                    .sum::<usize>()
                    >= BATCH_BYTES
            {
                self.store_batch(segment, &std::mem::take(&mut batch))?;
                self.pacer.pause();
            }
        }
        Ok(())
    }

    fn gather(&self, segment: &Arc<Segment>, run: Run) -> Result<Option<Gathered>> {
        let ranges = live_ranges(
            &self
                .volume
                .with(|state| state.tables.references(segment.id, run))?,
        );
        let mut buffer = Buffer::dirty(ranges.iter().map(|range| range.len()).sum());
        let (mut pieces, mut rest) = (Vec::new(), &mut buffer[..]);
        for range in &ranges {
            let (out, later) = rest.split_at_mut(range.len());
            pieces.push(Piece {
                segment: Arc::clone(segment),
                address: Address {
                    segment: segment.id,
                    run,
                    offset: range.start,
                },
                out,
            });
            rest = later;
        }
        Ok(self.volume.store.read(pieces).is_ok().then(|| Gathered {
            run,
            ranges,
            bytes: Bytes::from_owner(buffer),
        }))
    }

    fn store_batch(&mut self, segment: &Segment, batch: &[Gathered]) -> Result<()> {
        let volume = Arc::clone(&self.volume);
        let layout = volume.config().layout;
        // A shard on a member that is leaving has been given up already.
        let is_lost = |&(shard, &id): &(usize, _)| {
            let member = volume.members.get(id).filter(|member| !member.is_leaving());
            segment.owed >> shard & 1 == 1 || member.and_then(|it| it.sound_link()).is_none()
        };
        let tolerance = segment
            .layout
            .m()
            .saturating_sub(segment.members.iter().enumerate().filter(is_lost).count());
        // The copy has to survive as many losses as the original, up to the layout's own limit.
        let purpose = Purpose::Move {
            most_owed: layout.m().saturating_sub(tolerance),
        };
        let pieces: Vec<_> = batch
            .iter()
            .map(|gathered| gathered.bytes.clone())
            .collect();
        let appended = self
            .mover
            .append(&volume.store, &layout, &pieces, purpose)?;
        volume.record_segments(&appended);

        let mut position = 0;
        for Gathered { run, ranges, .. } in batch {
            let mut starts = Vec::new();
            for range in ranges {
                starts.push(position);
                position += range.len();
            }
            volume.limit_uncommitted()?;
            // Read again, since files have gone on changing. Their references can only have shrunk.
            volume.with(|state| {
                for reference in state.tables.references(segment.id, *run)? {
                    let index = ranges.partition_point(|range| range.end < reference.data().end);
                    let skip = ranges
                        .get(index)
                        .and_then(|range| reference.address.offset.checked_sub(range.start));
                    let skip = skip.ok_or_else(|| {
                        meta::Error::Invalid("dead data has come back to life".into())
                    })?;
                    state.repoint(
                        reference.inode,
                        &reference.mapping(),
                        &appended,
                        starts[index] + skip as usize,
                    )?;
                }
                std::result::Result::<(), Error>::Ok(())
            })?;
        }
        Ok(())
    }
}
