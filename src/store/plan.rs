//! Gives each run of an append its place in a segment.

use std::sync::Arc;

use super::coder::Coder;
use super::cutter::Cutter;
use super::encoding::Task;
use super::format::PackedRun;
use super::{Run, Segment, Store};
use crate::base::PAGE;

/// Bounds the segment's own record, and the content that a step of a job has to move. It is more
/// than the write buffer holds, so a last resort still needs only one segment.
pub const MOST_RECORDS_PER_SEGMENT: usize = 1024;

/// Yields runs until the data or the segment ends.
pub struct Planner<'a, 'b> {
    store: &'a Store,
    coder: Arc<Coder>,
    cutter: &'a mut Cutter<'b>,
    /// With `end_page` after the runs so far.
    segment: Segment,
    limit_pages: u32,
    record_count: usize,
}

pub struct Planned {
    pub run: Run,
    pub content_bytes: usize,
    pub saved_bytes: u64,
    pub packed: Option<PackedRun>,
}

impl Segment {
    pub(super) fn record_count(&self) -> usize {
        self.packed.iter().map(|run| run.lengths.len()).sum()
    }
}

impl<'a, 'b> Planner<'a, 'b> {
    pub fn new(
        store: &'a Store,
        coder: Arc<Coder>,
        (segment, limit_pages): (&Segment, u32),
        cutter: &'a mut Cutter<'b>,
    ) -> Self {
        Self {
            store,
            coder,
            cutter,
            segment: segment.clone(),
            limit_pages,
            record_count: segment.record_count(),
        }
    }
}

impl Iterator for Planner<'_, '_> {
    type Item = (Planned, Task);

    fn next(&mut self) -> Option<Self::Item> {
        let (geometry, page) = (self.coder.geometry, self.segment.end_page);
        let is_full = page >= self.limit_pages || self.record_count >= MOST_RECORDS_PER_SEGMENT;
        if is_full || self.cutter.left_bytes() == 0 {
            return None;
        }
        let stripes = ((self.limit_pages - page) as usize * PAGE).div_ceil(geometry.strip);
        let longest = geometry.full_run().min(stripes * geometry.stripe());
        let cut = self.cutter.cut(longest);
        let run_bytes = match cut.stored.length().max(1) {
            // Or the end of its last frame would give away the size of a small file.
            bytes if self.segment.is_encrypted && bytes != longest => geometry.filled(bytes),
            bytes => bytes,
        };
        let run = Run {
            page,
            bytes: run_bytes as u32,
        };
        self.segment.end_page += self.segment.run_pages(run);
        self.record_count += cut.lengths.len();
        let planned = Planned {
            run,
            content_bytes: cut.content_bytes,
            saved_bytes: (cut.content_bytes - cut.stored.length()) as u64,
            packed: (!cut.lengths.is_empty()).then_some(PackedRun {
                page,
                content_bytes: cut.content_bytes as u32,
                lengths: cut.lengths,
            }),
        };
        let task = Task {
            coder: Arc::clone(&self.coder),
            frames: self.store.origin.frames(&self.segment, run),
            source: cut.stored,
            run_bytes,
        };
        Some((planned, task))
    }
}
