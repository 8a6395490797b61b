//! Where each byte of a run lies.
//!
//! A run gives every shard the same length, a whole number of cells. That is cut into blocks, and
//! each block is stored as a frame: its bytes, then its trailer. Blocks are whole cells, so the
//! k+m blocks of one row decode without their neighbours.

use std::ops::Range;

use super::format::{PACKET_BYTES, block_bytes};
use super::{Layout, Run, Segment};
use crate::base::PAGE;
use crate::crypto::SEAL_BYTES;
use crate::member::VolumeId;

pub const CHECKSUM_BYTES: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub k: usize,
    pub width: usize,
    pub block: usize,
    pub strip: usize,
    pub trailer: usize,
    cell: usize,
}

/// Data that is contiguous in one shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub shard: usize,
    /// In the shard's bytes of this run, trailers not counted.
    pub range: Range<usize>,
}

impl Geometry {
    pub fn of(layout: &Layout, is_encrypted: bool) -> Self {
        Self {
            k: layout.k(),
            width: layout.width(),
            block: block_bytes(layout.w()),
            strip: layout.strip_bytes() as usize,
            trailer: if is_encrypted {
                SEAL_BYTES
            } else {
                CHECKSUM_BYTES
            },
            cell: PACKET_BYTES * layout.w(),
        }
    }

    pub fn stripe(&self) -> usize {
        self.k * self.strip
    }

    pub fn frame(&self) -> usize {
        self.block + self.trailer
    }

    /// The longest run to write: about 1 MiB a member, and whole stripes.
    pub fn full_run(&self) -> usize {
        let per_shard = (1 << 20).min((8 << 20) / self.k);
        ((per_shard + self.strip / 2) / self.strip).max(1) * self.stripe()
    }

    pub fn shard_bytes(&self, run_bytes: usize) -> usize {
        run_bytes.div_ceil(self.k).next_multiple_of(self.cell)
    }

    pub fn rows(&self, run_bytes: usize) -> usize {
        self.shard_bytes(run_bytes).div_ceil(self.block)
    }

    pub fn framed_bytes(&self, run_bytes: usize) -> usize {
        self.shard_bytes(run_bytes) + self.rows(run_bytes) * self.trailer
    }

    pub fn pages(&self, run_bytes: usize) -> usize {
        self.framed_bytes(run_bytes).div_ceil(PAGE)
    }

    /// The longest run that takes no more pages than this one.
    pub fn filled(&self, run_bytes: usize) -> usize {
        let room = self.pages(run_bytes) * PAGE;
        let last_block = (room % self.frame()).saturating_sub(self.trailer);
        (room / self.frame() * self.block + last_block / self.cell * self.cell) * self.k
    }

    /// How much more than checksums the trailers of this much data take.
    pub fn seal_bytes(&self, data_bytes: u64) -> u64 {
        data_bytes / self.block as u64 * (self.trailer - CHECKSUM_BYTES) as u64
    }

    /// The length of each block in a row. Only the last row can be short.
    pub fn row_bytes(&self, run_bytes: usize, row: usize) -> usize {
        self.block
            .min(self.shard_bytes(run_bytes) - row * self.block)
    }

    /// The pages that hold these rows' frames, as bytes from the start of the run.
    pub fn pages_of_rows(&self, run_bytes: usize, rows: &Range<usize>) -> Range<usize> {
        let last = rows.end - 1;
        let end = last * self.frame() + self.row_bytes(run_bytes, last) + self.trailer;
        rows.start * self.frame() / PAGE * PAGE..end.next_multiple_of(PAGE)
    }

    pub fn rows_of(&self, range: &Range<usize>) -> Range<usize> {
        range.start / self.block..range.end.div_ceil(self.block)
    }

    fn strip_bytes(&self, run_bytes: usize, stripe: usize) -> usize {
        self.strip
            .min(self.shard_bytes(run_bytes) - stripe * self.strip)
    }

    /// The data in one block. Past the end of the run's data, a block holds zeros.
    pub fn data_in_block(&self, run_bytes: usize, shard: usize, row: usize) -> Range<usize> {
        let (stripe, within) = (row * self.block / self.strip, row * self.block % self.strip);
        let start = stripe * self.stripe() + shard * self.strip_bytes(run_bytes, stripe) + within;
        start.min(run_bytes)..(start + self.row_bytes(run_bytes, row)).min(run_bytes)
    }

    /// The spans that make up a range of the run's data, in order.
    pub fn spans(self, run_bytes: usize, mut data: Range<usize>) -> impl Iterator<Item = Span> {
        std::iter::from_fn(move || {
            if data.is_empty() {
                return None;
            }
            let (stripe, in_stripe) = (data.start / self.stripe(), data.start % self.stripe());
            let strip = self.strip_bytes(run_bytes, stripe);
            let length = (strip - in_stripe % strip).min(data.len());
            let start = stripe * self.strip + in_stripe % strip;
            data.start += length;
            Some(Span {
                shard: in_stripe / strip,
                range: start..start + length,
            })
        })
    }
}

impl Segment {
    pub(super) fn geometry(&self) -> Geometry {
        Geometry::of(&self.layout, self.is_encrypted)
    }

    /// At most what this much stored data takes in long runs, with trailers and padding.
    pub fn with_overhead(&self, bytes: u64) -> u64 {
        bytes + bytes / 128 + self.geometry().seal_bytes(bytes)
    }

    /// What a run occupies in each shard file.
    pub fn run_pages(&self, run: Run) -> u32 {
        self.geometry().pages(run.bytes as usize) as u32
    }
}

/// Binds the checksums of a run to its place, so that a misplaced, stale or zeroed block fails.
#[derive(Clone, Copy)]
pub struct Salt(u64);

impl Salt {
    pub fn new(volume: VolumeId, segment: &Segment, run: Run) -> Self {
        let place = [volume.0[0], volume.0[1], segment.id.0, run.page.into()];
        Self(
            place
                .into_iter()
                .fold(segment.salt, |state, word| mix(state ^ word)),
        )
    }

    pub fn checksum(self, shard: usize, row: usize, block: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let salt = mix(self.0 ^ ((shard as u64) << 32 | row as u64));
        (crc_fast::crc32_iscsi(block) ^ salt as u32).to_le_bytes()
    }
}

/// One step of SplitMix64.
fn mix(word: u64) -> u64 {
    let word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn readers_and_the_writer_agree_on_every_byte(
            k in 1usize..=12, w in 1usize..=36, strip_blocks in 1usize..5, run_bytes in 1usize..300_000,
        ) {
            let block = block_bytes(w);
            let geometry = Geometry { k, width: k + 2, block, strip: strip_blocks * block, trailer: 32, cell: 64 * w };
            let (filled, pages) = (geometry.filled(run_bytes), geometry.pages(run_bytes));
            prop_assert!(filled >= run_bytes && geometry.pages(filled) == pages);
            prop_assert!(geometry.pages(filled + 1) > pages);
            let mut position = 0;
            for span in geometry.spans(run_bytes, 0..run_bytes) {
                prop_assert!(span.shard < k && span.range.end <= geometry.shard_bytes(run_bytes));
                for row in geometry.rows_of(&span.range) {
                    let data = geometry.data_in_block(run_bytes, span.shard, row);
                    prop_assert_eq!(data.start, position);
                    position = data.end;
                }
            }
            prop_assert_eq!(position, run_bytes);
        }
    }
}
