//! Gets dead space back: deletes dead segments, punches dead runs, and has sparse segments moved.
//!
//! Nothing is freed until a commit no longer refers to it and no read is using it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::damage::clear_damage;
use super::{Result, Worker};
use crate::base::PAGE;
use crate::base::sync::Instant;
use crate::fs::State;
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Reference};
use crate::store::{Run, Segment, SegmentId, merged};

/// A segment that is still losing data is left alone, since moving it now would be wasted.
const COOLING: Duration = Duration::from_secs(5);
/// With this much dead data, some whole runs may be dead.
const WORTH_A_SURVEY_BYTES: u64 = 1 << 20;
const DEAD_SEGMENTS_PER_STEP: usize = 256;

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
    bytes: 16 << 10,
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
    /// Picks up what earlier mounts left.
    pub(super) fn find_reclaimable(&mut self) -> Result<()> {
        Ok(self.volume.with(
            |State {
                 tables, segments, ..
             }| {
                let dropped = tables.all::<1, u64>(&Key::of(Kind::Dropped))?;
                tables
                    .touched
                    .extend(dropped.iter().map(|([id], _)| SegmentId(*id)));
                let untidy = segments.range(..).filter(|segment| {
                    !segment.trimmed || ONCE_COOL.is_met(segment, segment.dead_bytes)
                });
                tables.touched.extend(untidy.map(|segment| segment.id));
                meta::Result::Ok(())
            },
        )?)
    }

    pub(super) fn free_dead_segments(&mut self) -> Result<bool> {
        if !self.volume.is_writable() {
            return Ok(false);
        }
        let mut dead = Vec::new();
        while dead.len() < DEAD_SEGMENTS_PER_STEP
            && let Some(id) = self.volume.update(|state| state.tables.touched.pop_first())
        {
            self.changed.insert(id, Instant::now());
            // A segment being written may be just about to get its first reference.
            if self.is_unreferenced(id)?
                && self.volume.between_flushes(|_| self.is_unreferenced(id))?
            {
                dead.extend(
                    self.closed(id)
                        .filter(|_| self.is_unreferenced(id) == Ok(true)),
                );
            }
        }
        self.free(&dead)?;
        Ok(!dead.is_empty())
    }

    fn is_unreferenced(&self, id: SegmentId) -> meta::Result<bool> {
        Ok(self
            .volume
            .with(|state| state.tables.next_run_references(id, 0, 1))?
            .is_empty())
    }

    fn free(&mut self, dead: &[Arc<Segment>]) -> Result<()> {
        if dead.is_empty() {
            return Ok(());
        }
        for segment in dead {
            self.volume.with(
                |State {
                     tables, segments, ..
                 }| {
                    clear_damage(tables, segment.id).map(|()| segments.remove(tables, segment.id))
                },
            )?;
            self.changed.remove(&segment.id);
            let _ = self.volume.commit_if_short_of_slack();
        }
        let links = self.volume.members.sound_links();
        let confirmed = self.volume.commit_before_deleting().inspect_err(|_| {
            links.iter().for_each(|link| {
                link.needs_audit
                    .store(true, std::sync::atomic::Ordering::Relaxed)
            });
        })?;
        let (volume, proof) = (&self.volume, self.volume.proof(confirmed));
        let files = links.iter().flat_map(|link| {
            (dead.iter()).map(|segment| volume.shard_file(link.label.member, segment.id))
        });
        let disposals = files.filter_map(|file| proof.superseded(file));
        volume.store.remove_shards(&links, disposals.collect());
        self.volume.update_room();
        Ok(())
    }

    pub(super) fn reclaim_a_segment(&mut self) -> Result<bool> {
        if !self.volume.is_writable() {
            return Ok(false);
        }
        for (id, changed) in self.changed.clone() {
            let is_cool = changed.elapsed() >= COOLING;
            let threshold = if is_cool { ONCE_COOL } else { WHILE_CHANGING };
            let Some((segment, dropped)) = self.with_dropped(id)? else {
                self.changed.remove(&id);
                continue;
            };
            let sparse = (is_cool || dropped > 0)
                && threshold.is_met(&segment, dropped.saturating_add(segment.dead_bytes));
            let is_open = || {
                self.mover.is_open(id) || self.volume.between_flushes(|writer| writer.is_open(id))
            };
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
        Ok(false)
    }

    /// The segment, and at most how much it has lost since its last survey.
    pub(super) fn with_dropped(&self, id: SegmentId) -> Result<Option<(Arc<Segment>, u64)>> {
        Ok(self.volume.with(|state| {
            state
                .tables
                .dropped(id)
                .map(|dropped| state.segments.get(id).zip(Some(dropped)))
        })?)
    }

    /// Finds out what is live in a segment, and frees as much of the rest as is worth it.
    pub(super) fn tidy(&mut self, id: SegmentId, threshold: Threshold) -> Result<()> {
        let Some(segment) = self.closed(id) else {
            return Ok(());
        };
        let dropped = self.volume.with(|state| state.tables.dropped(id))?;
        let (runs, live_bytes) = self.survey(id)?;
        if runs.is_empty() {
            return self.free(&[segment]);
        }
        let mut tidied = self.free_dead_runs(&segment, &runs)?;
        // Checksums and one run's padding would be needed anywhere.
        let needed = live_bytes + live_bytes / 128 + (segment.layout.k() * PAGE) as u64;
        tidied.dead_bytes = tidied.data_bytes().saturating_sub(needed);
        let sparse = threshold.is_met(&tidied, tidied.dead_bytes);
        // The rest is gained at once, for a writer who may be waiting.
        let patch_bytes = tidied.dead_bytes / 8 * 7 * u64::from(threshold.patches);
        self.volume.with(
            |State {
                 tables, segments, ..
             }| {
                let key = Key::of_segment(Kind::Dropped, id);
                match tables.dropped(id)?.saturating_sub(dropped) {
                    0 if dropped == 0 => {}
                    0 => tables.remove(key),
                    since => tables.put(key, &since),
                }
                if tidied != *segment {
                    segments.save(tables, tidied);
                }
                meta::Result::Ok(())
            },
        )?;
        if sparse {
            self.rewrite_patching(id, patch_bytes).map(drop)
        } else {
            Ok(())
        }
    }

    /// For a segment that is being moved.
    pub(super) fn shed_moved_runs(&mut self, id: SegmentId) -> Result<()> {
        let runs = self.volume.with(|state| state.tables.live_runs(id))?;
        if let Some(segment) = self.closed(id).filter(|_| !runs.is_empty()) {
            let shortened = self.free_dead_runs(&segment, &runs)?;
            self.save(shortened);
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
        let pages_of = |&run: &Run| run.page..run.page + segment.run_pages(run);
        let trimming = volume.proof(volume.commit_before_deleting()?).all_but(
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
        self.rewrite_patching(id, 0)
    }

    fn rewrite_patching(&mut self, id: SegmentId, patch_bytes: u64) -> Result<bool> {
        let Some(segment) = self.closed(id) else {
            return Ok(true);
        };
        let moved = self.move_out(&segment, patch_bytes);
        self.volume.store.forget_prefetched();
        moved?;
        let emptied = self.is_unreferenced(id)?;
        if emptied {
            self.free(&[segment])?;
        }
        Ok(emptied)
    }

    fn survey(&self, id: SegmentId) -> Result<(Vec<Run>, u64)> {
        let (mut runs, mut live_bytes) = (Vec::<Run>::new(), 0);
        loop {
            let page = runs.last().map_or(0, |last| last.page + 1);
            let references = self
                .volume
                .with(|state| state.tables.next_run_references(id, page, usize::MAX))?;
            let Some(first) = references.first() else {
                return Ok((runs, live_bytes));
            };
            runs.push(first.address.run);
            live_bytes += live_ranges(&references)
                .iter()
                .map(|range| range.len() as u64)
                .sum::<u64>();
        }
    }
}
