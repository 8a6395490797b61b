//! The interpreter: for any CPU, any packet size, and hosts that forbid executable memory.

use super::geometry::{Geometry, Place, WORD_BYTES};
use super::table::StripTable;
use crate::codec::schedule::Equations;

struct Step {
    target: Place,
    operands: Vec<Place>,
}

pub(super) struct Interpreter {
    steps: Vec<Step>,
    pub scratch_slots: usize,
}

impl Interpreter {
    pub fn new(equations: &Equations, geometry: &Geometry) -> Self {
        let place = |&packet: &usize| geometry.locate(packet);
        let mut places: Vec<Place> = geometry.inputs.iter().map(place).collect();
        let mut copies: Vec<_> = equations
            .outputs
            .iter()
            .copied()
            .zip(geometry.outputs.iter().map(place))
            .collect();
        let mut steps = Vec::new();
        let mut scratch_slots = 0;
        for sum in &equations.sums {
            let target = match copies.iter().position(|&(term, _)| term == places.len()) {
                Some(output) => copies.swap_remove(output).1,
                None => {
                    scratch_slots += 1;
                    Place::scratch(scratch_slots - 1)
                }
            };
            steps.push(Step {
                target,
                operands: sum.iter().map(|&term| places[term]).collect(),
            });
            places.push(target);
        }
        steps.extend(copies.into_iter().map(|(term, target)| Step {
            target,
            operands: vec![places[term]],
        }));
        Self {
            steps,
            scratch_slots,
        }
    }

    /// # Safety
    ///
    /// `geometry` is the one given to `new`. Each of its strips is valid in `strips` for
    /// `strip_bytes`, a whole number of cells; its outputs and `scratch_slots` slots are writable.
    pub unsafe fn run(&self, geometry: &Geometry, strips: &StripTable, strip_bytes: usize) {
        let mut words = *strips;
        for cell in (0..strip_bytes).step_by(geometry.cell_bytes()) {
            let mut done = 0;
            while done < geometry.packet_bytes {
                for (word, strip) in words.iter_mut().zip(&strips[..geometry.strip_count()]) {
                    *word = strip.wrapping_add(cell + done);
                }
                // SAFETY: the word chosen fits in what is left of each packet, and in a scratch slot.
                done += unsafe {
                    match geometry.packet_bytes - done {
                        WORD_BYTES.. => self.run_word::<u64, { WORD_BYTES / 8 }>(&words),
                        8.. => self.run_word::<u64, 1>(&words),
                        _ => self.run_word::<u8, 1>(&words),
                    }
                };
            }
        }
    }

    /// Runs every step on one word of `N` lanes, which the compiler keeps in vector registers, and
    /// returns its size.
    ///
    /// # Safety
    ///
    /// Every place, counted from `words`, is valid for a word.
    unsafe fn run_word<Lane, const N: usize>(&self, words: &StripTable) -> usize
    where
        Lane: Copy + Default + std::ops::BitXorAssign,
    {
        let address = |place: &Place| {
            words[place.strip]
                .wrapping_add(place.offset)
                .cast::<[Lane; N]>()
        };
        for step in &self.steps {
            let mut sum = [Lane::default(); N];
            for operand in &step.operands {
                // SAFETY: the caller's promise.
                let word = unsafe { address(operand).read_unaligned() };
                sum.iter_mut()
                    .zip(word)
                    .for_each(|(sum, lane)| *sum ^= lane);
            }
            // SAFETY: the caller's promise.
            unsafe { address(&step.target).write_unaligned(sum) };
        }
        size_of::<[Lane; N]>()
    }
}
