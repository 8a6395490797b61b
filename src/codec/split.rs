//! Sobe and Schumann's function-parallel encoding.

use std::cmp::Reverse;

use super::bitmatrix::BitMatrix;
use super::error::require;
use super::kernel::{Geometry, Kernel};
use super::schedule::Equations;
use super::{Code, Error, Options};

/// A function-parallel encoder: every thread covers all the cells, for its own share of the equations.
///
/// Each thread has to read nearly all of the data, so
/// [`Codec::encode_parallel`](super::Codec::encode_parallel) is usually the faster.
///
/// ```
/// use twillfs::codec::{Code, Codec, Options, SplitEncoder};
///
/// let codec = Codec::new(Code::auto(2, 2)?)?;
/// let data = [1, 2].map(|byte| vec![byte; codec.cell_bytes()]);
/// let [mut p, mut q] = data.clone();
/// let encoder = SplitEncoder::new(codec.code(), Options::default(), 2)?;
/// encoder.encode(&[&data[0], &data[1]], &mut [&mut p, &mut q])?;
/// assert!(codec.verify(&[&data[0], &data[1]], &[&p, &q])?);
/// # Ok::<(), twillfs::codec::Error>(())
/// ```
pub struct SplitEncoder {
    kernels: Vec<Kernel>,
}

impl SplitEncoder {
    /// Splits the code's m·w equations into at most `thread_count` kernels.
    pub fn new(code: &Code, options: Options, thread_count: usize) -> Result<Self, Error> {
        require!(thread_count > 0, "encoding needs at least one thread");
        let BitMatrix { column_count, rows } = code.encoding()?.flatten();
        let xor_counts: Vec<usize> = rows.iter().map(|row| row.count_ones(..)).collect();
        let compile = |share: Vec<usize>| {
            let mut geometry =
                Geometry::whole_strips(code.k(), code.m(), code.w(), options.packet_bytes);
            geometry.outputs = share.iter().map(|&row| geometry.outputs[row]).collect();
            let rows = share.iter().map(|&row| rows[row].clone()).collect();
            Kernel::new(
                &Equations::direct(&BitMatrix { column_count, rows }),
                geometry,
                &options,
            )
        };
        let kernels = balance(&xor_counts, thread_count)
            .into_iter()
            .map(compile)
            .collect::<Result<_, _>>()?;
        Ok(Self { kernels })
    }

    /// As [`Codec::encode`](super::Codec::encode), on the current rayon pool.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), Error> {
        Kernel::run_together(&self.kernels, data, parity)
    }
}

impl std::fmt::Debug for SplitEncoder {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("SplitEncoder")
            .field("kernels", &self.kernels.len())
            .finish()
    }
}

/// Hands out the equations, longest first, each to the share that has the least so far.
fn balance(xor_counts: &[usize], share_count: usize) -> Vec<Vec<usize>> {
    let mut equations: Vec<usize> = (0..xor_counts.len()).collect();
    equations.sort_by_key(|&equation| Reverse(xor_counts[equation]));
    let mut shares = vec![Vec::new(); share_count.min(equations.len())];
    for equation in equations {
        let load = |share: &&mut Vec<usize>| {
            share
                .iter()
                .map(|&equation| xor_counts[equation])
                .sum::<usize>()
        };
        if let Some(lightest) = shares.iter_mut().min_by_key(load) {
            lightest.push(equation);
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    #[test]
    fn equations_are_shared_out_as_in_sobe_and_schumanns_example() {
        let shares = super::balance(&[4, 3, 4, 5, 5, 4], 4);
        assert_eq!(shares, [vec![3], vec![4], vec![0, 5], vec![2, 1]]);
    }
}
