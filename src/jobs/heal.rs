//! Brings segments back to full redundancy in place.

use std::sync::Arc;
use std::time::Duration;

use super::board::Progress;
use super::{Result, Worker};
use crate::base::sync::Instant;
use crate::fs::State;
use crate::member::verdict::Handover;
use crate::store::{Mended, Mending, Segment, SegmentId, shards_in};

const BRIEF_REPAIRS: Duration = Duration::from_secs(2);

impl Worker {
    /// For the bad blocks that reads have found, when the volume is about to be closed.
    pub fn repair_suspects_briefly(&mut self) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < BRIEF_REPAIRS && self.repair_a_suspect()? {}
        Ok(())
    }

    /// One bad block is rarely alone, so the whole segment is checked.
    pub(super) fn repair_a_suspect(&mut self) -> Result<bool> {
        let Some(id) = self.volume.store.take_suspect() else {
            return Ok(false);
        };
        if !self.attempted.contains(&id) || self.rechecked.insert(id) {
            self.mend(id, u64::MAX)?;
        }
        Ok(true)
    }

    pub(super) fn catch_up_a_segment(&mut self) -> Result<bool> {
        let volume = &self.volume;
        let due = |segment: &Segment| -> u64 {
            let can_take = |&shard: &usize| {
                let member = volume.members.get(segment.members[shard]);
                let staying = member.filter(|member| !member.is_leaving());
                staying
                    .and_then(|it| it.sound_link())
                    .is_some_and(|link| !link.is_full())
            };
            shards_in(segment.owed)
                .filter(can_take)
                .map(|shard| 1 << shard)
                .sum()
        };
        let (first, left_bytes) = volume.view(|state| {
            let any_due = state
                .segments
                .spreads()
                .flat_map(|(spread, _)| &spread.shards)
                .any(|&(member, owed)| owed && volume.members.sound_link(member).is_some());
            let segments = state
                .segments
                .range(..)
                .take_while(|_| any_due && volume.is_writable());
            let mut segments = segments
                .filter(|segment| due(segment) != 0 && !self.attempted.contains(&segment.id))
                .peekable();
            (
                segments.peek().map(|first| (first.id, due(first))),
                segments.map(|segment| segment.data_bytes()).sum::<u64>(),
            )
        });
        let mut board = self.jobs.board.lock();
        let Some((id, shards)) = first else {
            let caught_up = board.catch_up.take().is_some();
            drop(board);
            return if caught_up {
                volume.commit().map(|()| true)
            } else {
                Ok(false)
            };
        };
        let progress = board.catch_up.get_or_insert(Progress {
            done_bytes: 0,
            total_bytes: 0,
            began: Some(Instant::now()),
        });
        progress.total_bytes = progress.total_bytes.max(progress.done_bytes + left_bytes);
        progress.done_bytes = progress.total_bytes - left_bytes;
        drop(board);
        self.mend(id, shards)?;
        Ok(true)
    }

    /// The segment, once nothing more can be added to it.
    pub(super) fn closed(&mut self, id: SegmentId) -> Option<Arc<Segment>> {
        self.mover.close(id);
        self.volume.close_segment(id);
        self.volume.view(|state| state.segments.get(id))
    }

    /// Checks these shards of a segment, and repairs them if the volume can be written.
    pub(super) fn mend(&mut self, id: SegmentId, shards: u64) -> Result<()> {
        let Some(segment) = self.closed(id) else {
            return Ok(());
        };
        let shards = shards & segment.all_shards();
        self.attempted.insert(id);
        let mending = if self.volume.is_writable() {
            Mending::Repair(shards)
        } else {
            Mending::Verify(shards)
        };
        let mended = self.run_mending(&segment, &mending)?;
        self.record_damage(id, &mended.lost, shards == segment.all_shards())?;
        let handover = Handover::decide(!mended.lost.is_empty(), mended.unanswered == 0, false);
        let whole = if handover == Handover::Wait {
            0
        } else {
            mended.whole
        };
        let owed = (segment.owed & !whole) | mended.unrepaired;
        let mut now = Segment {
            owed,
            ..(*segment).clone()
        };
        if handover == Handover::Complete && whole == segment.all_shards() {
            now.donors.clear();
        }
        if now != *segment {
            self.save(now);
        }
        if mended.repaired_blocks > 0 && segment.owed & shards == 0 {
            log::warn!(
                "repaired {} damaged blocks of segment {:016x}",
                mended.repaired_blocks,
                id.0
            );
        }
        let reachable = |shard: usize| {
            self.volume
                .members
                .sound_link(segment.members[shard])
                .is_some()
        };
        if mended.lost.is_empty() && !shards_in(owed & shards).any(reachable) {
            self.attempted.remove(&id);
        }
        Ok(())
    }

    pub(super) fn run_mending(
        &mut self,
        segment: &Arc<Segment>,
        mending: &Mending,
    ) -> Result<Mended> {
        let runs = self
            .volume
            .with(|state| state.tables.live_runs(segment.id))?;
        let pace = &mut || self.pacer.pause();
        let mended = self.volume.store.mend(segment, &runs, mending, pace)?;
        let members = &self.volume.members;
        let is_present = |shard: usize| members.readable_link(segment.members[shard]).is_some();
        if shards_in(mended.unanswered).any(is_present) {
            self.doubted.entry(segment.id).or_default();
        }
        Ok(mended)
    }

    /// Only for closed segments, which no one else changes.
    pub(super) fn save(&self, segment: Segment) {
        self.volume.update(
            |State {
                 tables, segments, ..
             }| segments.save(tables, segment),
        );
    }
}
