//! Brings segments back to full redundancy in place.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::board::Progress;
use super::{Result, Worker};
use crate::base::sync::Instant;
use crate::member::MemberId;
use crate::member::verdict::Handover;
use crate::meta::format::Spread;
use crate::store::{Mended, Mending, Repair, Room, Segment, SegmentId, rooms, shards_in};

const BRIEF_REPAIRS: Duration = Duration::from_secs(2);
/// A step takes one more round of segments for each of these in a shard.
const BYTES_PER_TURN: u64 = 5 << 20;
/// Bounds the memory.
const MOST_MENDED_AT_ONCE: usize = 8;
const OWED_PER_READ: usize = 16;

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
            self.mend(&[id], |_| true)?;
        }
        Ok(true)
    }

    /// How many segments it takes to give every member work.
    fn segments_at_once(&self) -> usize {
        let members = self.volume.members.sound_links().len();
        (members.div_ceil(self.volume.roster.layout().width())).clamp(1, MOST_MENDED_AT_ONCE)
    }

    /// How many a step takes. Its sync stalls a hard disk, so on large members steps are longer.
    pub(super) fn batch_size(&self) -> usize {
        let rooms = rooms(&self.volume.members.staying());
        let shard_bytes = rooms.iter().map(Room::shard_limit_bytes).min().unwrap_or(0);
        self.segments_at_once() * (shard_bytes / BYTES_PER_TURN).max(1) as usize
    }

    pub(super) fn catch_up(&mut self) -> Result<bool> {
        let (volume, totals) = (Arc::clone(&self.volume), self.volume.ledger.totals());
        let mut takers = volume.members.staying();
        takers.retain(|member| {
            let can_take = member.sound_link().is_some_and(|link| !link.is_full());
            can_take && totals.on(member.id).owed_shards > 0 && volume.space.is_writable()
        });
        let takers: BTreeSet<_> = takers.iter().map(|member| member.id).collect();
        let mut due = self.due_from(&takers, self.catch_up_cursor)?;
        if due.is_empty() && self.catch_up_cursor > SegmentId(0) {
            due = self.due_from(&takers, SegmentId(0))?;
        }
        self.catch_up_cursor = due.last().copied().unwrap_or(SegmentId(0));
        if due.is_empty() {
            let has_caught_up = self.jobs.board.lock().catch_up.take().is_some();
            return match has_caught_up {
                true => volume.committer.commit().map(|()| true),
                false => Ok(false),
            };
        }
        let is_due = |it: &Spread| {
            it.shards
                .iter()
                .any(|(id, owed)| *owed && takers.contains(id))
        };
        let left_bytes = totals.data_bytes_in(is_due).unwrap_or(0);
        let mut board = self.jobs.board.lock();
        let progress = board.catch_up.get_or_insert(Progress {
            done_bytes: 0,
            total_bytes: 0,
            began: Some(Instant::now()),
        });
        progress.total_bytes =
            (progress.total_bytes).max(progress.done_bytes.saturating_add(left_bytes));
        progress.done_bytes = progress.total_bytes - left_bytes;
        drop(board);
        self.mend(&due, |(it, shard)| {
            it.owes(shard) && takers.contains(&it.members[shard])
        })?;
        Ok(true)
    }

    /// The next segments that owe one of these members a shard, and have not been tried.
    fn due_from(&self, takers: &BTreeSet<MemberId>, start: SegmentId) -> Result<Vec<SegmentId>> {
        let (mut due, wanted) = (BTreeSet::new(), self.batch_size());
        for &member in takers {
            let (mut next, mut found) = (Some(start), 0);
            while let Some(from) = next.filter(|_| found < wanted) {
                let mut owed = self.volume.ledger.owed_from(member, from, OWED_PER_READ)?;
                next = owed
                    .last()
                    .and_then(|last| last.0.checked_add(1))
                    .map(SegmentId);
                owed.retain(|id| !self.attempted.contains(id));
                found += owed.len();
                due.extend(owed);
            }
        }
        Ok(due.into_iter().take(wanted).collect())
    }

    /// The segment, once nothing more can be added to it.
    pub(super) fn seal_segment(&mut self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        self.mover.close(id);
        self.volume.ledger.seal_segment(id)
    }

    /// Checks some shards of these segments, and repairs them if the volume can be written.
    pub(super) fn mend(
        &mut self,
        ids: &[SegmentId],
        is_wanted: impl Fn((&Segment, usize)) -> bool,
    ) -> Result<()> {
        let (mut work, mut checked) = (Vec::new(), BTreeMap::new());
        self.attempted.extend(ids);
        for &id in ids {
            let Some(segment) = self.seal_segment(id)? else {
                continue;
            };
            let shards = shards_in(segment.all_shards()).filter(|&it| is_wanted((&segment, it)));
            let shards = shards.map(|shard| 1 << shard).sum();
            let mending = match self.volume.space.is_writable() {
                true => Mending::Repair(shards),
                false => Mending::Verify(shards),
            };
            checked.insert(id, shards);
            work.push((segment, mending));
        }
        for (segment, mended) in self.run_mendings(work)? {
            self.note_mended(&segment, checked[&segment.id], &mended)?;
        }
        Ok(())
    }

    fn note_mended(&mut self, segment: &Segment, shards: u64, mended: &Mended) -> Result<()> {
        let (volume, id) = (&self.volume, segment.id);
        (volume.ledger).record_damage(id, &mended.lost, shards == segment.all_shards())?;
        let handover = Handover::decide(!mended.lost.is_empty(), mended.unanswered == 0, false);
        let whole = if handover == Handover::Wait {
            0
        } else {
            mended.whole
        };
        let owed = (segment.owed & !whole) | mended.unrepaired;
        let mut now = Segment {
            owed,
            ..segment.clone()
        };
        if handover == Handover::Complete && whole == segment.all_shards() {
            now.donors.clear();
        }
        if now != *segment {
            volume.ledger.save_segment(&now)?;
        }
        if mended.repaired_blocks > 0 && segment.owed & shards == 0 {
            log::warn!(
                "repaired {} damaged blocks of segment {:016x}",
                mended.repaired_blocks,
                id.0
            );
        }
        let is_reachable =
            |shard: usize| volume.members.sound_link(segment.members[shard]).is_some();
        if mended.lost.is_empty() && !shards_in(owed & shards).any(is_reachable) {
            self.attempted.remove(&id);
        }
        Ok(())
    }

    /// Takes sealed segments, and answers in their order.
    pub(super) fn run_mendings(
        &mut self,
        work: Vec<(Arc<Segment>, Mending)>,
    ) -> Result<Vec<(Arc<Segment>, Mended)>> {
        let mut repairs = Vec::new();
        for (segment, mending) in work {
            let runs = self.volume.ledger.live_runs(segment.id)?;
            repairs.push(Repair {
                segment,
                runs,
                mending,
            });
        }
        let at_once = self.segments_at_once();
        let outcomes =
            (self.volume.store).mend_all(&repairs, at_once, &mut || self.pacer.pause())?;
        let results: Vec<_> = repairs
            .into_iter()
            .map(|it| it.segment)
            .zip(outcomes)
            .collect();
        for (segment, mended) in &results {
            let members = &self.volume.members;
            let is_present = |shard: usize| members.readable_link(segment.members[shard]).is_some();
            if shards_in(mended.unanswered).any(is_present) {
                self.doubted.entry(segment.id).or_default();
            }
        }
        Ok(results)
    }
}
