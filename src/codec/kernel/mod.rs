//! Runs equations over strips. All of the codec's `unsafe` is in this module and below it.
//!
//! Equations are put in order (`order`), given registers (`registers`) and encoded (`native`), or
//! else interpreted (`portable`). No kernel exists that has not matched the plain reference.

mod executable;
mod geometry;
mod isa;
mod native;
mod order;
mod past_cache;
mod plan;
mod portable;
mod registers;
mod staging;
mod table;
mod threads;

use std::cell::Cell;

pub(crate) use geometry::Geometry;
pub use isa::Isa;
pub use order::Order;
#[cfg(feature = "filesystem")]
pub(crate) use plan::Cost;
pub(crate) use plan::Plan;

use super::bitmatrix::BitMatrix;
use super::schedule::Equations;
use super::{Error, Options};
use executable::Executable;
use geometry::{SCRATCH, WORD_BYTES};
use portable::Interpreter;
use registers::{Instruction, Memory};
use staging::{Route, Staging};
use table::{EMPTY_TABLE, StripTable, fill_table};

#[derive(Clone)]
#[repr(C, align(64))]
struct ScratchSlot([u8; WORD_BYTES]);

enum Engine {
    Compiled(Executable, Option<Staging>),
    Interpreted(Interpreter),
}

pub(crate) struct Kernel {
    geometry: Geometry,
    isa: Isa,
    engine: Engine,
    scratch_slots: usize,
}

impl Kernel {
    pub fn new(solved: &Equations, geometry: Geometry, options: &Options) -> Result<Self, Error> {
        let fits = (geometry.inputs.len(), geometry.outputs.len())
            == (solved.input_count, solved.outputs.len());
        if !fits || !geometry.is_sound() {
            return Err(Error::Kernel("its packets lie outside its strips".into()));
        }
        let plan = Plan::cheapest(
            solved,
            options.tier(geometry.w)?,
            options.schedule,
            options.order,
        );
        let compiled = (plan.isa != Isa::Portable)
            .then(|| Self::compiled(&plan, &geometry, options.streaming));
        let kernel = match compiled {
            Some(Ok(kernel)) => kernel,
            Some(Err(error)) => {
                log::warn!(
                    "cannot compile a kernel for {}, so the portable tier will run it: {error}",
                    plan.isa
                );
                Self::interpreted(&plan, geometry)
            }
            None => Self::interpreted(&plan, geometry),
        };
        let reference = solved.flatten();
        kernel.check(&reference, None)?;
        if let Engine::Compiled(_, Some(staging)) = &kernel.engine
            && staging.has_its_own_kernel()
        {
            kernel.check(&reference, Some(Route::PastCache))?;
        }
        Ok(kernel)
    }

    fn compiled(plan: &Plan, geometry: &Geometry, streaming: bool) -> std::io::Result<Self> {
        let code = Executable::new(&native::assemble(plan, geometry, false)?)?;
        let slots_needed = plan.code.iter().map(|instruction| match instruction {
            Instruction::Store(Memory::Spill(slot), _) => slot + 1,
            _ => 0,
        });
        Ok(Self {
            geometry: geometry.clone(),
            isa: plan.isa,
            engine: Engine::Compiled(code, Staging::new(plan, geometry, streaming)?),
            scratch_slots: slots_needed.max().unwrap_or(0),
        })
    }

    fn interpreted(plan: &Plan, geometry: Geometry) -> Self {
        let interpreter = Interpreter::new(&plan.equations, &geometry);
        Self {
            geometry,
            isa: Isa::Portable,
            scratch_slots: interpreter.scratch_slots,
            engine: Engine::Interpreted(interpreter),
        }
    }

    /// Runs two cells of noise, a byte off a cache line. The outputs must be the reference's, and no
    /// other byte may change.
    fn check(&self, reference: &BitMatrix, route: Option<Route>) -> Result<(), Error> {
        let geometry = &self.geometry;
        let Geometry {
            packet_bytes,
            source_count,
            ..
        } = *geometry;
        let strip_bytes = 2 * geometry.cell_bytes();
        let mut found = vec![0; geometry.strip_count() * strip_bytes + 2 * WORD_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut found);
        let start = found.as_ptr().addr().wrapping_neg() % WORD_BYTES + 1;

        let mut expected = found.clone();
        for cell in [0, geometry.cell_bytes()] {
            let bytes_of = |&packet: &usize| {
                let place = geometry.locate(packet);
                let first = start + place.strip * strip_bytes + cell + place.offset;
                first..first + packet_bytes
            };
            let inputs: Vec<&[u8]> = geometry
                .inputs
                .iter()
                .map(|input| &found[bytes_of(input)])
                .collect();
            let outputs = reference.multiply(&inputs.concat(), packet_bytes);
            for (output, bytes) in geometry.outputs.iter().zip(outputs.chunks(packet_bytes)) {
                expected[bytes_of(output)].copy_from_slice(bytes);
            }
        }

        let mut strips = found[start..]
            .chunks_mut(strip_bytes)
            .take(geometry.strip_count());
        let sources: Vec<&[u8]> = strips
            .by_ref()
            .take(source_count)
            .map(|strip| &*strip)
            .collect();
        let (mut targets, mut table) = (Vec::from_iter(strips), EMPTY_TABLE);
        geometry.strip_bytes(&sources, &targets)?;
        fill_table(&mut table, &sources, &mut targets);
        // SAFETY: as in `run`.
        unsafe { self.run_unchecked(&mut table, strip_bytes, route) };
        if found != expected {
            return Err(Error::Kernel(format!(
                "the {} kernel disagrees with the reference",
                self.isa
            )));
        }
        Ok(())
    }

    pub fn isa(&self) -> Isa {
        self.isa
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub fn run(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), Error> {
        let strip_bytes = self.geometry.strip_bytes(sources, targets)?;
        let mut strips = EMPTY_TABLE;
        fill_table(&mut strips, sources, targets);
        let route = self.route(&strips, strip_bytes);
        // SAFETY: the strips were just checked, and the targets are borrowed mutably.
        unsafe { self.run_unchecked(&mut strips, strip_bytes, route) };
        Ok(())
    }

    /// `None` if the call is best run in place.
    fn route(&self, strips: &StripTable, strip_bytes: usize) -> Option<Route> {
        match &self.engine {
            Engine::Compiled(_, Some(staging)) => {
                staging.route(&self.geometry, strips, strip_bytes)
            }
            _ => None,
        }
    }

    /// # Safety
    ///
    /// The table holds strips that passed `Geometry::strip_bytes`. Nobody else is touching the
    /// outputs or writing the inputs.
    unsafe fn run_unchecked(
        &self,
        strips: &mut StripTable,
        strip_bytes: usize,
        route: Option<Route>,
    ) {
        thread_local!(static SPARE: Cell<Vec<ScratchSlot>> = const { Cell::new(Vec::new()) });
        if strip_bytes == 0 {
            return;
        }
        let staging = match &self.engine {
            Engine::Compiled(_, staging) => staging.as_ref().zip(route),
            Engine::Interpreted(_) => None,
        };
        let slots = self.scratch_slots + staging.map_or(0, |it| it.0.lines(&self.geometry));
        let mut scratch = Vec::new();
        if slots > 0 {
            // A thread's destructors may code too, after its spare scratch has gone.
            scratch = SPARE.try_with(Cell::take).unwrap_or_default();
            scratch.resize(scratch.len().max(slots), ScratchSlot([0; WORD_BYTES]));
            strips[SCRATCH] = scratch.as_mut_ptr().cast();
        }
        // SAFETY: the caller's promise, and `new` saw that the geometry stays inside such strips.
        // The CPU has the tier, and the scratch is large enough.
        unsafe {
            match (&self.engine, staging) {
                (Engine::Compiled(code, _), Some((staging, route))) => {
                    let stage = strips[SCRATCH].add(self.scratch_slots * WORD_BYTES);
                    staging.run((code, &self.geometry), (strips, strip_bytes), stage, route)
                }
                (Engine::Compiled(code, _), None) => code.call(strips, strip_bytes),
                (Engine::Interpreted(interpreter), _) => {
                    interpreter.run(&self.geometry, strips, strip_bytes)
                }
            }
        }
        if !scratch.is_empty() {
            let _ = SPARE.try_with(|spare| spare.set(scratch));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::Code;

    #[test]
    fn the_check_notices_any_one_wrong_bit_of_the_matrix() {
        let solved = Code::auto(4, 2).unwrap().encoding().unwrap();
        let geometry = Geometry::whole_strips(4, 2, solved.outputs.len() / 2, WORD_BYTES);
        let kernel = Kernel::new(&solved, geometry, &Options::default()).unwrap();
        for (row, column) in (0..solved.outputs.len())
            .flat_map(|row| (0..solved.input_count).map(move |column| (row, column)))
        {
            let mut reference = solved.flatten();
            reference.rows[row].toggle(column);
            assert!(kernel.check(&reference, None).is_err(), "{row}, {column}");
        }
    }

    #[test]
    fn a_kernel_that_would_write_to_a_source_is_refused() {
        let solved = Code::auto(2, 1).unwrap().encoding().unwrap();
        let geometry = Geometry {
            outputs: vec![1],
            ..Geometry::whole_strips(2, 1, 1, WORD_BYTES)
        };
        assert!(Kernel::new(&solved, geometry, &Options::default()).is_err());
    }
}
