//! Runs kernels on the current rayon pool.

use fixedbitset::FixedBitSet;
use rayon::prelude::*;

use super::Kernel;
use super::table::{EMPTY_TABLE, StripTable, fill_table};
use crate::codec::Error;

struct SharedTable(StripTable);

// SAFETY: only the addresses are shared. What is done through them is justified where it is done.
unsafe impl Sync for SharedTable {}

impl SharedTable {
    fn new(sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Self {
        let mut table = EMPTY_TABLE;
        fill_table(&mut table, sources, targets);
        Self(table)
    }

    fn starting_at(&self, offset: usize) -> StripTable {
        self.0.map(|strip| strip.wrapping_add(offset))
    }
}

impl Kernel {
    /// Data parallelism: every thread runs the whole kernel, on its own range of cells.
    pub fn run_parallel(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), Error> {
        let strip_bytes = self.geometry.strip_bytes(sources, targets)?;
        let range_bytes = self.geometry.bytes_per_thread(strip_bytes);
        let table = SharedTable::new(sources, targets);
        let route = self.route(&table.0, strip_bytes);
        (0..strip_bytes)
            .into_par_iter()
            .step_by(range_bytes)
            .for_each(|start| {
                // SAFETY: as in `run`; and the ranges are whole cells, within the strips, and disjoint.
                unsafe {
                    self.run_unchecked(
                        &mut table.starting_at(start),
                        range_bytes.min(strip_bytes - start),
                        route,
                    )
                }
            });
        Ok(())
    }

    /// Function parallelism: every kernel covers all the cells. They must read only sources, and no
    /// two may have an output in common.
    pub fn run_together(
        kernels: &[Self],
        sources: &[&[u8]],
        targets: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        let mut strip_bytes = 0;
        let mut taken = FixedBitSet::new();
        for Self { geometry, .. } in kernels {
            strip_bytes = geometry.strip_bytes(sources, targets)?;
            taken.grow(geometry.strip_count() * geometry.w);
            let first = &kernels[0].geometry;
            let independent = (geometry.w, geometry.packet_bytes) == (first.w, first.packet_bytes)
                && geometry
                    .inputs
                    .iter()
                    .all(|&input| input < geometry.source_count * geometry.w)
                && geometry.outputs.iter().all(|&output| !taken.put(output));
            if !independent {
                return Err(Error::Kernel(
                    "kernels that share packets cannot run together".into(),
                ));
            }
        }
        let table = SharedTable::new(sources, targets);
        kernels.par_iter().for_each(|kernel| {
            // SAFETY: as in `run`; and no kernel touches a packet that another writes.
            unsafe { kernel.run_unchecked(&mut table.starting_at(0), strip_bytes, None) }
        });
        Ok(())
    }
}
