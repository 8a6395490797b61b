//! Turns data into the framed bytes of each shard.

use smallvec::SmallVec;

use super::Error;
use super::coder::Coder;
use super::frames::Frames;
use super::source::Source;
use crate::base::{Buffer, PAGE};

/// Goes row by row, so that each block is copied, encoded and framed while it is in the cache.
/// Zeros follow the source, up to `run_bytes`.
pub fn encode_run(
    coder: &Coder,
    frames: &Frames,
    source: &Source,
    run_bytes: usize,
) -> Result<Vec<Buffer>, Error> {
    let geometry = coder.geometry;
    let framed_bytes = geometry.framed_bytes(run_bytes);
    let mut shards: Vec<_> = (0..geometry.width)
        .map(|_| Buffer::dirty(framed_bytes.next_multiple_of(PAGE)))
        .collect();
    (shards.iter_mut()).for_each(|shard| shard[framed_bytes..].fill(0));
    for row in 0..geometry.rows(run_bytes) {
        let start = row * geometry.frame();
        let end = start + geometry.row_bytes(run_bytes, row);
        let (data, parity) = shards.split_at_mut(geometry.k);
        let mut blocks = SmallVec::<[_; 32]>::new();
        for (shard, bytes) in data.iter_mut().enumerate() {
            let block = &mut bytes[start..end];
            source.copy(geometry.data_in_block(run_bytes, shard, row), block);
            blocks.push(&*block);
        }
        let mut parity =
            SmallVec::<[_; 8]>::from_iter(parity.iter_mut().map(|it| &mut it[start..end]));
        let encoded = coder.codec.encode(&blocks, &mut parity);
        encoded.map_err(|error| Error::Layout(error.to_string()))?;
        drop((blocks, parity));
        for (shard, bytes) in shards.iter_mut().enumerate() {
            frames.close(shard, row, &mut bytes[start..end + geometry.trailer]);
        }
    }
    Ok(shards)
}
