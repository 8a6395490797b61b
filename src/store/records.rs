//! Where the content of a compressed run is stored.
//!
//! Extents address a run's content, and the code works on its stored data. The two are the same
//! unless the segment lists the run as packed. Its content is then cut into records of one length,
//! whose stored forms lie end to end.

use std::ops::Range;

use super::format::{LARGEST_RUN_BYTES, PackedRun};
use super::{Run, Segment};

pub const RECORD_BYTES: u32 = 128 << 10;

#[derive(Clone, Debug)]
pub struct Record {
    pub content: Range<u32>,
    /// Empty for zeros, and as long as the content if that is stored as it is.
    pub stored: Range<u32>,
}

impl Record {
    pub fn is_verbatim(&self) -> bool {
        self.stored.len() == self.content.len()
    }
}

pub fn overlap(left: &Range<u32>, right: &Range<u32>) -> Range<u32> {
    left.start.max(right.start)..left.end.min(right.end)
}

impl PackedRun {
    pub(super) fn is_well_formed(&self) -> bool {
        self.content_bytes as usize <= LARGEST_RUN_BYTES
            && self.lengths.len() == self.content_bytes.div_ceil(RECORD_BYTES) as usize
            && self.lengths.iter().all(|&length| length <= RECORD_BYTES)
    }

    fn records(&self) -> impl Iterator<Item = Record> {
        let mut stored_end = 0;
        (self.lengths.iter().zip(0..)).map(move |(&length, index)| {
            let start = index * RECORD_BYTES;
            stored_end += length;
            Record {
                content: start..self.content_bytes.min(start + RECORD_BYTES),
                stored: stored_end - length..stored_end,
            }
        })
    }
}

impl Segment {
    fn packing(&self, run: Run) -> Option<&PackedRun> {
        let found = self.packed.binary_search_by_key(&run.page, |it| it.page);
        found.ok().map(|index| &self.packed[index])
    }

    pub fn is_packed(&self, run: Run) -> bool {
        self.packing(run).is_some()
    }

    /// A run that is not packed counts as one record.
    fn records(&self, run: Run) -> impl Iterator<Item = Record> {
        let packing = self.packing(run);
        let whole = packing.is_none().then_some(Record {
            content: 0..run.bytes,
            stored: 0..run.bytes,
        });
        (packing.into_iter().flat_map(PackedRun::records)).chain(whole)
    }

    /// Those that hold some of a range of the content, each with its part of the range.
    pub(super) fn records_of(
        &self,
        run: Run,
        content: Range<u32>,
    ) -> impl Iterator<Item = (Record, Range<u32>)> {
        let end = content.end;
        self.records(run)
            .take_while(move |it| it.content.start < end && it.stored.end <= run.bytes)
            .map(move |it| (it.clone(), overlap(&it.content, &content)))
            .filter(|(_, part)| !part.is_empty())
    }

    /// What a range of the content takes, with each record's bytes shared out evenly.
    pub fn stored_bytes(&self, run: Run, content: Range<u32>) -> u64 {
        let share = |(record, part): (Record, Range<u32>)| {
            let before = |offset: u32| {
                record.stored.len() as u64 * u64::from(offset - record.content.start)
                    / record.content.len() as u64
            };
            before(part.end) - before(part.start)
        };
        self.records_of(run, content).map(share).sum()
    }

    /// The content that cannot be read without a range of the stored data.
    pub(super) fn content_in(&self, run: Run, stored: Range<u32>) -> Vec<Range<u32>> {
        let content = |record: Record| {
            let part = Some(overlap(&record.stored, &stored)).filter(|it| !it.is_empty())?;
            let moved = |offset: u32| record.content.start + (offset - record.stored.start);
            Some(match record.is_verbatim() {
                true => moved(part.start)..moved(part.end),
                false => record.content,
            })
        };
        self.records(run).filter_map(content).collect()
    }
}
