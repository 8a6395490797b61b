//! What jobs may know of the metadata, and may change in it.
//!
//! Each call stands alone: no lock outlives it, and it reads a bounded number of segments.

use std::ops::Range;
use std::sync::Arc;

use super::Error;
use super::admission::Admission;
use super::buffer::WriteBuffer;
use super::catalog::Catalog;
use crate::member::MemberId;
use crate::member::verdict::ShardFile;
use crate::meta::format::{Generation, InodeId, Job};
use crate::meta::key::{Key, Kind};
use crate::meta::{self, DamagedRun, Reference, Tables, Timeline, Totals};
use crate::store::{Appended, Run, Segment, SegmentId};

const RECORDS_PER_HOLD: usize = 256;

type Result<T> = std::result::Result<T, Error>;

pub struct Ledger {
    catalog: Arc<Catalog>,
    buffer: Arc<WriteBuffer>,
    admission: Arc<Admission>,
}

fn job_key(id: u64) -> Key {
    Key::of(Kind::Job).number(id)
}

impl Ledger {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        buffer: &Arc<WriteBuffer>,
        admission: &Arc<Admission>,
    ) -> Self {
        Self {
            catalog: Arc::clone(catalog),
            buffer: Arc::clone(buffer),
            admission: Arc::clone(admission),
        }
    }

    fn read<T>(&self, mut look: impl FnMut(&mut Tables) -> meta::Result<T>) -> Result<T> {
        Ok(self.catalog.read(|state| look(&mut state.tables))?)
    }

    fn amend<T>(&self, mut change: impl FnMut(&mut Tables) -> meta::Result<T>) -> Result<T> {
        Ok(self.catalog.amend(|state| change(&mut state.tables))?)
    }

    /// Grows with every change.
    pub fn version(&self) -> u64 {
        self.catalog.version()
    }

    /// Never waits for a member.
    pub fn totals(&self) -> Arc<Totals> {
        self.catalog.totals()
    }

    pub fn segment(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        self.read(|tables| tables.segment(id))
    }

    /// The segment, once no flush can add to it.
    pub fn seal_segment(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        self.buffer.close_segment(id);
        self.segment(id)
    }

    pub fn segments_from(&self, from: SegmentId, limit: usize) -> Result<Vec<Arc<Segment>>> {
        self.read(|tables| tables.segments_from(from, limit))
    }

    pub fn owed_from(
        &self,
        member: MemberId,
        from: SegmentId,
        limit: usize,
    ) -> Result<Vec<SegmentId>> {
        self.read(|tables| tables.owed_from(member, from, limit))
    }

    /// The segments that may have space to free.
    pub fn untidy_from(&self, from: SegmentId, limit: usize) -> Result<Vec<SegmentId>> {
        self.read(|tables| tables.untidy_from(from, limit))
    }

    /// Takes some of the segments that have grown or lost data.
    pub fn take_touched(&self, limit: usize) -> Vec<SegmentId> {
        self.catalog.in_memory(|state| {
            let touched = std::iter::from_fn(|| state.tables.touched.pop_first());
            touched.take(limit).collect()
        })
    }

    pub fn touch(&self, segments: &[SegmentId]) {
        (self.catalog).in_memory(|state| state.tables.touched.extend(segments));
    }

    /// The segment, and at most how much it has lost since its last survey.
    pub fn with_dropped(&self, id: SegmentId) -> Result<Option<(Arc<Segment>, u64)>> {
        self.read(|tables| Ok(tables.segment(id)?.zip(Some(tables.dropped(id)?))))
    }

    pub fn shard_file(&self, member: MemberId, id: SegmentId) -> Result<ShardFile> {
        let segment = self.segment(id)?;
        let segment = segment.as_ref();
        Ok(ShardFile {
            member,
            name: id.file(),
            epoch: id.epoch(),
            is_held: segment.is_some_and(|it| it.shard_on(member).is_some()),
            is_donated: segment.is_some_and(|it| it.donors.iter().any(|it| it.member == member)),
        })
    }

    /// Only for sealed segments, which no one else changes.
    pub fn save_segment(&self, segment: &Segment) -> Result<()> {
        self.amend(|tables| tables.save_segment(segment))
    }

    /// The same for one whose survey took in `counted` of its dropped bytes.
    pub fn save_surveyed(&self, segment: &Segment, counted: u64) -> Result<()> {
        self.amend(|tables| tables.save_surveyed(segment, counted))
    }

    pub fn remove_segment(&self, id: SegmentId) -> Result<()> {
        self.amend(|tables| tables.remove_segment(id))
    }

    /// Returns whether that is news.
    pub fn owe_shard(&self, id: SegmentId, shard: usize) -> Result<bool> {
        self.amend(|tables| {
            let Some(segment) = tables.segment(id)?.filter(|it| !it.owes(shard)) else {
                return Ok(false);
            };
            let owed = segment.owed | 1 << shard;
            (tables.save_segment(&Segment {
                owed,
                ..(*segment).clone()
            }))
            .map(|()| true)
        })
    }

    /// Up to `limit` references to the first run in use at or after `page`.
    pub fn next_run_references(
        &self,
        id: SegmentId,
        page: u32,
        limit: usize,
    ) -> Result<Vec<Reference>> {
        self.read(|tables| tables.next_run_references(id, page, limit))
    }

    pub fn references(&self, id: SegmentId, run: Run) -> Result<Vec<Reference>> {
        self.read(|tables| tables.references(id, run, usize::MAX))
    }

    pub fn live_runs(&self, id: SegmentId) -> Result<Vec<Run>> {
        let mut runs: Vec<Run> = Vec::new();
        loop {
            let page = runs.last().map_or(0, |last| last.page + 1);
            match self.next_run_references(id, page, 1)?.first() {
                Some(reference) => runs.push(reference.address.run),
                None => return Ok(runs),
            }
        }
    }

    /// Those of the first `limit` extents in a range that are in the log.
    pub fn stored_extents(
        &self,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Reference>> {
        let extents = self.read(|tables| tables.extents(inode, range, limit))?;
        Ok(extents.iter().filter_map(|it| it.stored(inode)).collect())
    }

    /// The data that a file holds. Zero if it is gone.
    pub fn mapped_bytes(&self, inode: InodeId) -> Result<u64> {
        self.read(|tables| Ok(tables.inode(inode)?.map_or(0, |it| it.mapped_bytes)))
    }

    pub fn record_appended(&self, appended: &Appended) -> Result<()> {
        self.amend(|tables| tables.record_appended(appended))
    }

    /// Points all that uses some parts of a run at their copies. `copied` has the ranges of its
    /// data, in order, each with its position in what was appended.
    pub fn repoint(
        &self,
        (segment, run): (SegmentId, Run),
        copied: &[(Range<u32>, usize)],
        appended: &Appended,
    ) -> Result<()> {
        let first_copy_in = |reference: &Reference| {
            let data = reference.data();
            let next = copied.get(copied.partition_point(|(range, _)| range.end <= data.start));
            next.filter(|(range, _)| range.start < data.end && reference.address.run == run)
        };
        // The references are read again, since files have gone on changing and being cloned.
        while self.admission.admit_tidying(|state| {
            let (tables, limit) = (&mut state.tables, state.step_extents);
            let is_copied = |it: &Reference| first_copy_in(it).is_some();
            let references = tables.references_where(segment, run.page, is_copied, limit)?;
            for reference in &references {
                let (Some((range, position)), data) = (first_copy_in(reference), reference.data())
                else {
                    continue;
                };
                let (start, end) = (range.start.max(data.start), range.end.min(data.end));
                let in_file = |offset: u32| reference.start + u64::from(offset - data.start);
                let (inode, part) = (reference.inode, in_file(start)..in_file(end));
                let copy = (appended, position + (start - range.start) as usize);
                tables.repoint((inode, &reference.mapping(), reference.until), &part, copy)?;
                if reference.until.is_none() {
                    tables.join_at(inode, part.end)?;
                }
            }
            Ok(!references.is_empty())
        })? {}
        Ok(())
    }

    pub fn jobs(&self) -> Result<Vec<(u64, Job)>> {
        let jobs = self.read(|tables| tables.all(&Key::of(Kind::Job)))?;
        Ok(jobs.into_iter().map(|([id], job)| (id, job)).collect())
    }

    /// Never waits for a member.
    pub fn save_job(&self, id: u64, job: &Job) {
        (self.catalog).in_memory(|state| state.tables.put(job_key(id), job));
    }

    pub fn remove_job(&self, id: u64) {
        let _ = self.amend(|tables| {
            if tables.get_raw(&job_key(id)) != Ok(None) {
                tables.remove(job_key(id));
            }
            Ok(())
        });
    }

    pub fn damaged_runs(&self) -> Result<Vec<DamagedRun>> {
        let mut runs = Vec::new();
        loop {
            let more = self.read(|tables| tables.damaged_runs(runs.last(), RECORDS_PER_HOLD))?;
            let is_last = more.len() < RECORDS_PER_HOLD;
            runs.extend(more);
            if is_last {
                return Ok(runs);
            }
        }
    }

    /// `is_complete` says that every shard was checked, so that nothing else in the segment is lost.
    pub fn record_damage(
        &self,
        id: SegmentId,
        lost: &[(Run, Vec<Range<u32>>)],
        is_complete: bool,
    ) -> Result<()> {
        self.amend(|tables| {
            if is_complete {
                tables.clear_damage(id)?;
            }
            (lost.iter()).try_for_each(|(run, ranges)| tables.add_damage(id, *run, ranges))
        })
    }

    /// The extents that use the unreadable ranges of a run.
    pub fn victims(&self, damaged: &DamagedRun) -> Result<Vec<Reference>> {
        self.read(|tables| tables.victims(damaged))
    }

    /// Every path from the root to an inode, with no slash at the start.
    pub fn paths(&self, inode: InodeId, as_of: Option<Generation>) -> Result<Vec<Vec<u8>>> {
        self.read(|tables| {
            tables.as_of = as_of;
            match as_of.is_some_and(|it| tables.timeline.get(it).is_none()) {
                true => Ok(Vec::new()),
                false => tables.paths(inode),
            }
        })
    }

    /// Never waits for a member.
    pub fn with_timeline<T>(&self, look: impl FnOnce(&Timeline) -> T) -> T {
        self.catalog.in_memory(|state| look(&state.tables.timeline))
    }

    /// The first run from this place on that has a saved extent, and all references to it.
    pub fn next_saved_run(&self, from: (SegmentId, u64)) -> Result<Vec<Reference>> {
        self.read(|tables| match tables.next_saved_run(from)? {
            Some((segment, page)) => tables.next_run_references(segment, page, usize::MAX),
            None => Ok(Vec::new()),
        })
    }

    /// Whether a read of the metadata has failed since that was last forgotten.
    pub fn has_failed(&self) -> bool {
        (self.catalog).in_memory(|state| state.tables.footing.failure.is_some())
    }

    pub fn forget_failure(&self) {
        (self.catalog).in_memory(|state| state.tables.footing.failure = None);
    }

    /// Reads every record, so that `has_failed` says whether any is unreadable.
    pub fn read_everything(&self) {
        self.forget_failure();
        let mut next = Key::default();
        while let Ok((_, Some(after))) = self.read(|it| it.weigh(&next, RECORDS_PER_HOLD)) {
            next = after;
        }
    }
}
