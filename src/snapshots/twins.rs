//! Finds data that the receiver has already, under another name or offset.

use lru::LruCache;

use crate::fs::Result;
use crate::fs::snapshots::{Action, Comparison};
use crate::meta::Reference;
use crate::store::SegmentId;

/// Beyond this many in one run, a clone may be sent as a copy.
const MOST_REFERENCES_PER_RUN: usize = 1 << 16;
const MOST_REMEMBERED: usize = 1 << 18;

/// What is remembered may have been moved since. It still says which bytes are the same.
pub struct Twins {
    /// By run, the extents of the two snapshots that share bytes with another, in order.
    runs: LruCache<(SegmentId, u32), Vec<Reference>>,
    remembered: usize,
}

/// Counts a run as four extents.
fn weight(shared: &[Reference]) -> usize {
    4 + shared.len()
}

fn sharing(in_order: &[Reference]) -> Vec<Reference> {
    let (mut shared, mut reached) = (Vec::new(), 0);
    for (place, extent) in in_order.iter().enumerate() {
        let (data, next) = (extent.data(), in_order.get(place + 1));
        if data.start < reached || next.is_some_and(|it| it.address.offset < data.end) {
            shared.push(*extent);
        }
        reached = reached.max(data.end);
    }
    shared
}

impl Twins {
    pub fn new() -> Self {
        Self {
            runs: LruCache::unbounded(),
            remembered: 0,
        }
    }

    /// The first part of an extent that can be cloned: its offset, its length, and the edit.
    pub fn find(
        &mut self,
        comparison: &Comparison<'_>,
        extent: &Reference,
    ) -> Result<Option<(u64, u64, Action)>> {
        let is_in_base = |it: &Reference| comparison.old.is_some() && it.is_in(comparison.old);
        let run = (extent.address.segment, extent.address.run.page);
        if !self.runs.contains(&run) {
            while self.remembered > MOST_REMEMBERED
                && let Some((_, oldest)) = self.runs.pop_lru()
            {
                self.remembered -= weight(&oldest);
            }
            let mut all = comparison.neighbours(extent.address, MOST_REFERENCES_PER_RUN)?;
            all.retain(|it| is_in_base(it) || it.is_in(comparison.new));
            let shared = sharing(&all);
            self.remembered += weight(&shared);
            self.runs.put(run, shared);
        }
        let (wanted, shared) = (
            extent.data(),
            self.runs.get(&run).map_or(&[][..], Vec::as_slice),
        );
        let near = shared
            .iter()
            .take_while(|it| it.address.offset < wanted.end);
        for twin in near.filter(|it| it.data().end > wanted.start) {
            let data = twin.data();
            let start = data.start.max(wanted.start);
            let length = u64::from(data.end.min(wanted.end) - start);
            let offset = extent.start + u64::from(start - wanted.start);
            let source_offset = twin.start + u64::from(start - data.start);
            let is_from_base = is_in_base(twin);
            if !is_from_base && (twin.inode, source_offset + length) > (extent.inode, offset) {
                continue;
            }
            // The receiver lacks a file that has no name, and what a truncation has yet to remove.
            let source = comparison.inode(
                if is_from_base {
                    comparison.old
                } else {
                    comparison.new
                },
                twin.inode,
            )?;
            let length = length.min(source.map_or(0, |it| it.size).saturating_sub(source_offset));
            if length > 0 {
                let source = twin.inode;
                return Ok(Some((
                    offset,
                    length,
                    Action::Clone {
                        offset,
                        length,
                        source,
                        source_offset,
                        is_from_base,
                    },
                )));
            }
        }
        Ok(None)
    }
}
