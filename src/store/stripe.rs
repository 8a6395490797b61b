//! Turns data into the framed bytes of each shard.

use std::ops::Range;

use bytes::Bytes;

use super::Error;
use super::coder::Coder;
use super::geometry::{CHECKSUM_BYTES, Salt};
use crate::base::{Buffer, PAGE};

/// Pieces of data, read as if they were joined end to end.
pub struct Source {
    pieces: Vec<Bytes>,
    ends: Vec<usize>,
}

impl Source {
    pub fn new(pieces: &[Bytes]) -> Self {
        let mut end = 0;
        let advance = |piece: &Bytes| {
            end += piece.len();
            end
        };
        Self {
            pieces: pieces.to_vec(),
            ends: pieces.iter().map(advance).collect(),
        }
    }

    pub fn length(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    fn copy(&self, mut position: usize, mut out: &mut [u8]) {
        let mut index = self.ends.partition_point(|&end| end <= position);
        while !out.is_empty() {
            let piece = &self.pieces[index];
            let rest = &piece[piece.len() - (self.ends[index] - position)..];
            let (now, later) = out.split_at_mut(rest.len().min(out.len()));
            now.copy_from_slice(&rest[..now.len()]);
            (position, index, out) = (position + now.len(), index + 1, later);
        }
    }
}

/// Goes row by row, so that each block is copied, encoded and checksummed while it is in L1.
pub fn encode_run(
    coder: &Coder,
    salt: Salt,
    source: &Source,
    data: Range<usize>,
) -> Result<Vec<Buffer>, Error> {
    let geometry = coder.geometry;
    let (run_bytes, rows) = (data.len(), geometry.rows(data.len()));
    let framed_bytes = geometry.shard_bytes(run_bytes) + rows * CHECKSUM_BYTES;
    let mut shards: Vec<_> = (0..geometry.width)
        .map(|_| Buffer::dirty(framed_bytes.next_multiple_of(PAGE)))
        .collect();
    let mut frames = Vec::new();
    for shard in &mut shards {
        let (framed, padding) = shard.split_at_mut(framed_bytes);
        padding.fill(0);
        frames.push(framed.chunks_mut(geometry.frame()));
    }
    let (mut blocks, mut parity, mut parity_sums) = (Vec::new(), Vec::new(), Vec::new());
    for row in 0..rows {
        blocks.clear();
        for (shard, frame) in frames.iter_mut().filter_map(Iterator::next).enumerate() {
            let (block, sum) = frame.split_at_mut(frame.len() - CHECKSUM_BYTES);
            if shard < geometry.k {
                let held = geometry.data_in_block(run_bytes, shard, row);
                source.copy(data.start + held.start, &mut block[..held.len()]);
                block[held.len()..].fill(0);
                sum.copy_from_slice(&salt.checksum(shard, row, block));
                blocks.push(&*block);
            } else {
                parity.push(block);
                parity_sums.push(sum);
            }
        }
        coder
            .codec
            .encode(&blocks, &mut parity)
            .map_err(|error| Error::Layout(error.to_string()))?;
        for (index, (block, sum)) in parity.drain(..).zip(parity_sums.drain(..)).enumerate() {
            sum.copy_from_slice(&salt.checksum(geometry.k + index, row, block));
        }
    }
    Ok(shards)
}
