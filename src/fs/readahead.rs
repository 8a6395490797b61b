//! Reads ahead of sequential readers, so that every member is busy and seldom has to seek.
//!
//! Each spends its share of the memory in large batches. The store sorts a batch by address, so a
//! file that was written out of order is still read in long pieces.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::streams::Allowance;
use super::{Filesystem, Result, node_id};
use crate::meta::format::{InodeId, Place};
use crate::store::Stretch;
use crate::volume::{FRAGMENT_BYTES, memory_beside};

/// The kernel gathers sequential reads into requests at least this large.
const SEQUENTIAL_REQUEST_BYTES: u64 = 64 << 10;
/// In one batch. Its ends and those of the runs make a few in any file.
const TELLING_FRAGMENTS: usize = 8;
const EXTENTS_PER_HOLD: usize = 256;
const MOST_EXTENTS_PER_BATCH: usize = 8192;

impl Filesystem {
    /// Starts the stream's next batch if that is due. It may include this read. The stream does not
    /// count as idle while the result lives.
    pub(super) fn read_ahead(
        &self,
        inode: InodeId,
        (read, size): (&Range<u64>, u64),
        buffered_bytes: u64,
    ) -> Option<Allowance> {
        let budget = memory_beside(buffered_bytes);
        let allowance = (read.end - read.start >= SEQUENTIAL_REQUEST_BYTES)
            .then(|| self.streams.note_read(inode, (read, size), budget))?;
        self.start_batch(inode, read, &allowance, budget);
        Some(allowance)
    }

    fn start_batch(&self, inode: InodeId, read: &Range<u64>, allowance: &Allowance, budget: u64) {
        let mut front = allowance.front.lock();
        let start = front.asked_to;
        let is_remote = self.volume.members.has_remote.load(Relaxed);
        let Some((batch, lead)) = allowance.batch_and_lead_bytes(front.is_scattered, is_remote)
        else {
            front.asked_to = start.max(read.end);
            return;
        };
        if start >= read.end + lead {
            return;
        }
        let unspent = budget.saturating_sub(self.volume.store.fetched_bytes());
        // With nothing to spend, it goes no further than this read.
        let batch = batch.min(unspent / 3 * 2);
        let wanted = start..read.end.max(start.max(read.start) + batch);
        if wanted.is_empty() {
            return;
        }
        if let Ok((stretches, reached)) = self.stretches(inode, wanted, batch / 2) {
            let fragments = stretches
                .iter()
                .filter(|it| (it.length as usize) < FRAGMENT_BYTES);
            front.is_scattered = fragments.count() >= TELLING_FRAGMENTS;
            if front.is_scattered && node_id::is_live(inode) {
                self.volume
                    .background
                    .note_scattered(inode, reached - start);
            }
            front.asked_to = reached;
            self.volume.store.prefetch(stretches);
        }
    }

    /// The stored parts of a range, or of as much of it as a batch takes, and where that ends.
    /// It goes on by up to `slack_bytes` to the end of an extent, which saves a request.
    fn stretches(
        &self,
        inode: InodeId,
        mut wanted: Range<u64>,
        slack_bytes: u64,
    ) -> Result<(Vec<Stretch>, u64)> {
        let mut found = Vec::new();
        for _ in 0..MOST_EXTENTS_PER_BATCH / EXTENTS_PER_HOLD {
            let (more, reached) = self.query_at(inode, |state, inode| {
                let extents = state.tables.extents(inode, &wanted, EXTENTS_PER_HOLD)?;
                let end = extents.last().map_or(0, |last| last.end());
                let is_near = (wanted.end..=wanted.end + slack_bytes).contains(&end);
                let wanted = wanted.start..if is_near { end } else { wanted.end };
                let mut more = Vec::new();
                for part in extents.iter().filter_map(|it| it.clipped(&wanted)) {
                    if let Place::Stored(address) = part.place {
                        more.push(Stretch {
                            segment: state.tables.require_segment(address.segment)?,
                            address,
                            length: part.length,
                        });
                    }
                }
                let last = extents.get(EXTENTS_PER_HOLD - 1);
                Ok((more, last.map_or(wanted.end, |it| it.end().min(wanted.end))))
            })?;
            found.extend(more);
            wanted.start = reached;
            if wanted.is_empty() {
                break;
            }
        }
        Ok((found, wanted.start))
    }
}
