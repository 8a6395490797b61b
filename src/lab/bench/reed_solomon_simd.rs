//! The reed-solomon-simd crate as a peer. It works in buffers of its own, so its strips are copied.

use std::cell::RefCell;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::race::Entrant;
use crate::codec::Error;

const NAME: &str = "reed-solomon-simd";

fn failed(error: reed_solomon_simd::Error) -> Error {
    Error::Parameters(format!("{NAME}: {error}"))
}

/// An encoder, and a decoder for the loss of the first `lost` strips.
pub fn coders<'a>(
    k: usize,
    m: usize,
    lost: usize,
    data_bytes: usize,
) -> Result<[Entrant<'a>; 2], Error> {
    let encoder = RefCell::new(ReedSolomonEncoder::new(k, m, data_bytes / k).map_err(failed)?);
    let encode = move |data: &[&[u8]], parity: &mut [&mut [u8]]| {
        let mut encoder = encoder.borrow_mut();
        (data.iter()).try_for_each(|strip| encoder.add_original_shard(strip))?;
        let result = encoder.encode()?;
        (parity.iter_mut().zip(result.recovery_iter()))
            .for_each(|(to, from)| to.copy_from_slice(from));
        Ok(())
    };
    let decoder = RefCell::new(ReedSolomonDecoder::new(k, m, data_bytes / k).map_err(failed)?);
    let decode = move |left: &[&[u8]], wanted: &mut [&mut [u8]]| {
        let mut decoder = decoder.borrow_mut();
        (lost..)
            .zip(left)
            .try_for_each(|(index, strip)| match index.checked_sub(k) {
                Some(parity) => decoder.add_recovery_shard(parity, strip),
                None => decoder.add_original_shard(index, strip),
            })?;
        let result = decoder.decode()?;
        (result.restored_original_iter())
            .for_each(|(index, from)| wanted[index].copy_from_slice(from));
        Ok(())
    };
    Ok([
        Entrant::new(NAME, data_bytes, move |from, to| {
            encode(from, to).map_err(failed)
        }),
        Entrant::new(NAME, data_bytes, move |from, to| {
            decode(from, to).map_err(failed)
        }),
    ])
}
