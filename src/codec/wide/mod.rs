//! Cauchy codes with k over 32 or m over 8.
//!
//! Machine code for 200+56 would be megabytes for each failure pattern, and such patterns seldom
//! recur. So these codes keep their matrix as data, and one fixed loop applies it.

mod solve;
mod tables;

use rayon::prelude::*;

use super::kernel::Geometry;
use super::{Error, Isa, Options};
pub(super) use solve::decoding_matrix;
use tables::{Call, Selectors};

/// Multiplies strips by a matrix over GF(2^w).
pub(super) struct Multiplier {
    pub isa: Isa,
    pub geometry: Geometry,
    selectors: Selectors,
    /// Whether the products are XORed into the targets, instead of replacing them.
    adds: bool,
}

impl Multiplier {
    /// `matrix` has a row of `source_count` elements for each target.
    pub fn new(
        matrix: &[u8],
        source_count: usize,
        w: usize,
        options: &Options,
    ) -> Result<Self, Error> {
        Ok(Self {
            isa: options.tier(w)?,
            geometry: Geometry {
                source_count,
                target_count: matrix.len() / source_count,
                w,
                packet_bytes: options.packet_bytes,
                inputs: Vec::new(),
                outputs: Vec::new(),
            },
            selectors: Selectors::new(matrix, source_count),
            adds: false,
        })
    }

    pub fn adding(self) -> Self {
        Self { adds: true, ..self }
    }

    pub fn run(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), Error> {
        let call = Call {
            isa: self.isa,
            geometry: &self.geometry,
            selectors: &self.selectors,
            adds: self.adds,
            strip_bytes: self.geometry.strip_bytes(sources, targets)?,
            sources,
            targets,
        };
        call.multiply();
        Ok(())
    }

    pub fn run_parallel(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), Error> {
        let strip_bytes = self.geometry.strip_bytes(sources, targets)?;
        let range_bytes = self.geometry.bytes_per_thread(strip_bytes);
        let mut pieces = Vec::from_iter(targets.iter_mut().map(|it| it.chunks_mut(range_bytes)));
        let ranges = Vec::from_iter((0..strip_bytes).step_by(range_bytes).map(|start| {
            let range = start..strip_bytes.min(start + range_bytes);
            let sources = Vec::from_iter(sources.iter().map(|it| &it[range.clone()]));
            (
                sources,
                Vec::from_iter(pieces.iter_mut().filter_map(Iterator::next)),
            )
        }));
        (ranges.into_par_iter())
            .try_for_each(|(sources, mut targets)| self.run(&sources, &mut targets))
    }
}
