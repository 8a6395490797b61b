//! The segments of an invented volume. Each holds one file of zeros, so its parity is zeros too.

use std::ops::Range;

use super::harness::{MEMBER_COUNT, Size, setting};
use crate::base::PAGE;
use crate::member::{MemberId, VolumeId, next_in_groups};
use crate::store::{Geometry, Layout, Run, Salt, Segment, SegmentId};
use crate::volume::Shape;

pub const FULL_SEGMENT_BYTES: u32 = 128 << 20;
/// A thin segment has as many records as any other, and too little data to hide their cost.
const THIN_SEGMENT_BYTES: u32 = 2 << 20;
const THIN_ONE_IN: u64 = 8;

pub struct Plan {
    pub layout: Layout,
    pub segment_count: u64,
    runs_per_segment: u32,
}

impl Plan {
    pub fn new(size: Size) -> Self {
        let run_mebibytes: u32 = setting("TWILLFS_SCALE_RUN_MIB").parse().unwrap();
        Self {
            layout: Shape::default().layout(MEMBER_COUNT).unwrap(),
            segment_count: size.pick(17_000, 1_700_000),
            runs_per_segment: FULL_SEGMENT_BYTES / (run_mebibytes << 20),
        }
    }

    fn ids(&self) -> Range<u64> {
        let first = SegmentId::first(1, 0).0;
        first..first + self.segment_count
    }

    pub fn index_of(&self, id: u64) -> Option<u64> {
        self.ids().contains(&id).then(|| id - self.ids().start)
    }

    pub fn ids_in(&self, groups: &Range<u16>) -> impl Iterator<Item = u64> {
        let first = next_in_groups(self.ids().start, groups);
        std::iter::successors(first, |id| next_in_groups(id + 1, groups))
            .take_while(|id| self.ids().contains(id))
    }

    fn run_bytes(&self, index: u64) -> u32 {
        match index % THIN_ONE_IN {
            0 => THIN_SEGMENT_BYTES / self.runs_per_segment,
            _ => FULL_SEGMENT_BYTES / self.runs_per_segment,
        }
    }

    fn run_pages(&self, index: u64) -> u32 {
        Geometry::of(&self.layout, false).pages(self.run_bytes(index) as usize) as u32
    }

    /// Each with its offset in the file.
    pub fn runs(&self, index: u64) -> impl Iterator<Item = (u64, Run)> + use<> {
        let (bytes, pages) = (self.run_bytes(index), self.run_pages(index));
        (0..self.runs_per_segment).map(move |number| {
            let page = number * pages;
            (u64::from(number * bytes), Run { page, bytes })
        })
    }

    pub fn shard_bytes(&self, index: u64) -> u64 {
        u64::from(self.runs_per_segment * self.run_pages(index)) * PAGE as u64
    }

    /// `members` are in the order of their positions.
    pub fn segment(&self, index: u64, members: &[MemberId]) -> Segment {
        let (pages, mut members) = (
            self.runs_per_segment * self.run_pages(index),
            members.to_vec(),
        );
        members.rotate_right(index as usize % MEMBER_COUNT);
        let id = SegmentId(self.ids().start + index);
        Segment {
            pages,
            end_page: pages,
            trimmed: true,
            ..Segment::new(
                id,
                self.layout.clone(),
                members,
                fastrand::Rng::with_seed(index).u64(..),
            )
        }
    }

    /// Gives a part of the shard file that the member at `position` holds.
    pub fn fill(&self, volume: VolumeId, index: u64, position: usize, offset: u64, out: &mut [u8]) {
        let geometry = Geometry::of(&self.layout, false);
        let segment = self.segment(index, &[MemberId(0); MEMBER_COUNT]);
        let shard = (position + index as usize) % MEMBER_COUNT;
        let wanted = offset..offset + out.len() as u64;
        let run_file_bytes = u64::from(self.run_pages(index)) * PAGE as u64;
        out.fill(0);
        for (_, run) in self.runs(index) {
            let (start, bytes) = (run.file_offset(), run.bytes as usize);
            if start >= wanted.end || start + run_file_bytes <= wanted.start {
                continue;
            }
            let salt = Salt::new(volume, &segment, run);
            for row in 0..geometry.rows(bytes) {
                let block = &[0; PAGE][..geometry.row_bytes(bytes, row)];
                let at = start + (row * geometry.frame() + block.len()) as u64;
                // Frames and pages are multiples of a checksum's length, so none is cut in two.
                if wanted.contains(&at) {
                    let checksum = salt.checksum(shard, row, block);
                    out[(at - offset) as usize..][..checksum.len()].copy_from_slice(&checksum);
                }
            }
        }
    }
}
