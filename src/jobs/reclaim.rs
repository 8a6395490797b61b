//! Gets dead space back: deletes dead segments, punches dead runs, and has sparse segments moved.
//!
//! Nothing is freed until a commit no longer refers to it and no read is using it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Result, Worker};
use crate::base::PAGE;
use crate::base::sync::Instant;
use crate::meta::{LEAST_RECLAIMED_BYTES, Reference};
use crate::store::{Compression, FULL_PACKED_RUN_BYTES, Run, Segment, SegmentId, merged};

/// A segment that is still losing data is left alone, since moving it now would be wasted.
const COOLING: Duration = Duration::from_secs(5);
/// With this much dead data, some whole runs may be dead.
const WORTH_A_SURVEY_BYTES: u64 = 1 << 20;
const SEGMENTS_PER_STEP: usize = 256;

/// How much of a segment has to be dead for the rest to be moved.
#[derive(Clone, Copy)]
pub struct Threshold {
    percent: u64,
    bytes: u64,
    /// Patches cost a read each, so they are made only when space matters more than time.
    patches: bool,
}

const WHILE_CHANGING: Threshold = Threshold {
    percent: 50,
    bytes: 8 << 20,
    patches: false,
};
const ONCE_COOL: Threshold = Threshold {
    percent: 10,
    bytes: 256 << 10,
    patches: false,
};
pub const ON_DEMAND: Threshold = Threshold {
    percent: 2,
    bytes: LEAST_RECLAIMED_BYTES,
    patches: true,
};
pub const AT_ANY_COST: Threshold = Threshold {
    percent: 0,
    ..ON_DEMAND
};

impl Threshold {
    pub fn is_met(self, segment: &Segment, dead_bytes: u64) -> bool {
        dead_bytes >= self.bytes.max(segment.data_bytes() / 100 * self.percent)
    }
}

/// The parts of a run that some file uses.
fn live_ranges(references: &[Reference]) -> Vec<Range<u32>> {
    merged(references.iter().map(Reference::data).collect())
}

impl Worker {
    /// Picks up some of what earlier mounts left.
    pub(super) fn find_reclaimable(&mut self) -> Result<bool> {
        let Some(from) = self.unswept.filter(|_| self.volume.space.is_writable()) else {
            return Ok(false);
        };
        let untidy = self.volume.ledger.untidy_from(from, SEGMENTS_PER_STEP)?;
        self.volume.ledger.touch(&untidy);
        let last = untidy.get(SEGMENTS_PER_STEP - 1);
        self.unswept = last.and_then(|last| last.0.checked_add(1)).map(SegmentId);
        Ok(!untidy.is_empty())
    }

    pub(super) fn free_dead_segments(&mut self) -> Result<bool> {
        if !self.volume.space.is_writable() {
            return Ok(false);
        }
        let (touched, mut dead) = (
            self.volume.ledger.take_touched(SEGMENTS_PER_STEP),
            Vec::new(),
        );
        (self.changed).extend(touched.iter().map(|&id| (id, Instant::now())));
        for &id in &touched {
            // A segment being written may be just about to get its first reference.
            if self.is_unreferenced(id)?
                && id < self.volume.buffer.settled_end()
                && self.is_unreferenced(id)?
            {
                let sealed = self.seal_segment(id)?;
                dead.extend(sealed.filter(|_| self.is_unreferenced(id).unwrap_or(false)));
            }
        }
        self.free(&dead)?;
        Ok(!dead.is_empty() || touched.len() == SEGMENTS_PER_STEP)
    }

    fn is_unreferenced(&self, id: SegmentId) -> Result<bool> {
        Ok(self.volume.ledger.next_run_references(id, 0, 1)?.is_empty())
    }

    fn free(&mut self, dead: &[Arc<Segment>]) -> Result<()> {
        if dead.is_empty() {
            return Ok(());
        }
        for segment in dead {
            self.volume.ledger.remove_segment(segment.id)?;
            self.changed.remove(&segment.id);
            let _ = self.volume.admission.commit_if_short_of_slack();
        }
        let links = self.volume.members.sound_links();
        let confirmed = self
            .volume
            .committer
            .commit_before_deleting()
            .inspect_err(|_| {
                links.iter().for_each(|link| {
                    link.needs_audit
                        .store(true, std::sync::atomic::Ordering::Relaxed)
                });
            })?;
        let (volume, proof) = (&self.volume, self.volume.roster.proof(confirmed));
        let mut disposals = Vec::new();
        for (link, segment) in links
            .iter()
            .flat_map(|link| dead.iter().map(move |it| (link, it)))
        {
            let file = volume.ledger.shard_file(link.label.member, segment.id)?;
            disposals.extend(proof.superseded(file));
        }
        volume.store.remove_shards(&links, disposals);
        self.volume.space.update();
        Ok(())
    }

    pub(super) fn reclaim_a_segment(&mut self) -> Result<bool> {
        if !self.volume.space.is_writable() {
            return Ok(false);
        }
        // It goes round, since a large delete changes more segments than a step can look at.
        let later = self.changed.range(self.reclaim_cursor..);
        let round = later.chain(self.changed.range(..self.reclaim_cursor));
        let some: Vec<_> = round
            .take(SEGMENTS_PER_STEP)
            .map(|(&id, &at)| (id, at))
            .collect();
        let count_before = self.changed.len();
        for (id, changed) in some {
            self.reclaim_cursor = id;
            let is_cool = changed.elapsed() >= COOLING;
            let threshold = if is_cool { ONCE_COOL } else { WHILE_CHANGING };
            let Some((segment, dropped)) = self.volume.ledger.with_dropped(id)? else {
                self.changed.remove(&id);
                continue;
            };
            let sparse = (is_cool || dropped > 0)
                && threshold.is_met(&segment, dropped.saturating_add(segment.dead_bytes));
            let is_open = || self.mover.is_open(id) || self.volume.buffer.is_appending_to(id);
            let due = sparse
                || (is_cool
                    && (dropped >= WORTH_A_SURVEY_BYTES || (!segment.trimmed && !is_open())));
            if is_cool && (due || segment.trimmed) {
                self.changed.remove(&id);
            }
            if due {
                self.tidy(id, threshold)?;
                return Ok(true);
            }
        }
        Ok(count_before > SEGMENTS_PER_STEP && self.changed.len() < count_before)
    }

    /// Finds out what is live in a segment, and frees as much of the rest as is worth it.
    pub(super) fn tidy(&mut self, id: SegmentId, threshold: Threshold) -> Result<()> {
        let Some(segment) = self.seal_segment(id)? else {
            return Ok(());
        };
        let dropped = self.volume.ledger.with_dropped(id)?.map_or(0, |it| it.1);
        let (runs, content_bytes, live_bytes) = self.survey(&segment)?;
        if runs.is_empty() {
            return self.free(&[segment]);
        }
        let mut tidied = self.free_dead_runs(&segment, &runs)?;
        tidied.saved_bytes = content_bytes.saturating_sub(live_bytes);
        // One run's padding would be needed anywhere, and data that takes little needs runs too.
        let padded_runs = 1 + 2 * tidied.saved_bytes / FULL_PACKED_RUN_BYTES;
        let needed =
            segment.with_overhead(live_bytes) + padded_runs * (segment.layout.k() * PAGE) as u64;
        tidied.dead_bytes = tidied.data_bytes().saturating_sub(needed);
        let sparse = threshold.is_met(&tidied, tidied.dead_bytes);
        // The rest is gained at once, for a writer who may be waiting.
        let patch_bytes = tidied.dead_bytes / 8 * 7 * u64::from(threshold.patches);
        self.volume.ledger.save_surveyed(&tidied, dropped)?;
        if sparse {
            self.rewrite_as(id, (patch_bytes, None)).map(drop)
        } else {
            Ok(())
        }
    }

    /// For a segment that is being moved.
    pub(super) fn shed_moved_runs(&mut self, id: SegmentId) -> Result<()> {
        let runs = self.volume.ledger.live_runs(id)?;
        if let Some(segment) = self.seal_segment(id)?.filter(|_| !runs.is_empty()) {
            let shortened = self.free_dead_runs(&segment, &runs)?;
            self.volume.ledger.save_segment(&shortened)?;
        }
        Ok(())
    }

    /// Frees all but these runs. Returns the segment as that leaves it.
    fn free_dead_runs(&mut self, segment: &Segment, live: &[Run]) -> Result<Segment> {
        let pages = live.iter().map(|&run| segment.run_pages(run));
        let end_page = (live.last()).map_or(0, |&last| last.page + segment.run_pages(last));
        let mut tidied = Segment {
            pages: pages.fold(0, u32::saturating_add),
            end_page,
            ..segment.clone()
        };
        // An earlier punch may have missed a member, so gaps are punched each time.
        if segment.trimmed && tidied.pages >= segment.pages.max(end_page) {
            return Ok(tidied);
        }
        let volume = &self.volume;
        // Most segments are so, and a commit for each would halve the rate of a long write.
        if tidied.pages == segment.end_page && volume.store.ends_cleanly(segment.id) {
            tidied.trimmed = true;
            return Ok(tidied);
        }
        let pages_of = |&run: &Run| run.page..run.page + segment.run_pages(run);
        let trimming = volume
            .roster
            .proof(volume.committer.commit_before_deleting()?)
            .all_but(
                segment.id.file(),
                &Vec::from_iter(live.iter().map(pages_of)),
                segment.end_page,
                (!segment.trimmed).then_some(segment.id.epoch()),
            );
        tidied.trimmed = trimming.end().is_some();
        // Where holes cannot be made, the gaps stay as dead space, and go when the rest is moved.
        if !volume.store.trim(segment, trimming) {
            tidied.pages = end_page;
        }
        Ok(tidied)
    }

    /// Moves a segment's data to new segments and frees it. False if some could not be read.
    pub(super) fn rewrite(&mut self, id: SegmentId) -> Result<bool> {
        self.rewrite_as(id, (0, None))
    }

    /// Takes what `move_out` does.
    pub(super) fn rewrite_as(
        &mut self,
        id: SegmentId,
        how: (u64, Option<Compression>),
    ) -> Result<bool> {
        let Some(segment) = self.seal_segment(id)? else {
            return Ok(true);
        };
        self.move_out(&segment, how)?;
        let emptied = self.is_unreferenced(id)?;
        if emptied {
            self.free(&[segment])?;
        }
        Ok(emptied)
    }

    /// The runs in use, the length of their live content, and what that takes.
    fn survey(&self, segment: &Segment) -> Result<(Vec<Run>, u64, u64)> {
        let (mut runs, mut content_bytes, mut stored_bytes) = (Vec::<Run>::new(), 0, 0);
        loop {
            let page = runs.last().map_or(0, |last| last.page + 1);
            let references =
                self.volume
                    .ledger
                    .next_run_references(segment.id, page, usize::MAX)?;
            let Some(first) = references.first() else {
                return Ok((runs, content_bytes, stored_bytes));
            };
            runs.push(first.address.run);
            for range in live_ranges(&references) {
                content_bytes += range.len() as u64;
                stored_bytes += segment.stored_bytes(first.address.run, range);
            }
        }
    }
}
