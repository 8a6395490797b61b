//! Luo, Xu and Plank's experiment: data-guided (DWG) against traditional scheduling, for each code
//! and over packet sizes. It runs their two loops, and our kernels in both orders.

use std::time::Duration;

use super::race::{Entrant, Pool, STRIP_BYTES, ensure_right, race};
use super::report::{Report, Style, Table};
use crate::codec::bitmatrix::xor_into;
use crate::codec::kernel::{Geometry, Kernel};
use crate::codec::schedule::{Equations, Term};
use crate::codec::{self, Family, Isa, Options, Order, Schedule};
use crate::lab::Error;
use crate::lab::choice::{Choice, Chosen};

/// Eleven data strips, as in the paper.
const K: usize = 11;
const PACKET_SIZES: [usize; 5] = [64, 256, 1024, 4096, 8192];
const CODES: [Choice; 6] = [
    Choice::Family(Family::Liberation),
    Choice::Family(Family::EvenOdd),
    Choice::Family(Family::Rdp),
    Choice::Family(Family::BlaumRoth),
    Choice::Family(Family::Star),
    Choice::XCode,
];

/// What the DWG loop takes at a time. The paper's word is a machine word; today's is a cache line.
const WORD_BYTES: usize = 64;

pub fn run(duration: Duration) -> Result<Report, Error> {
    let mut report = Report::default();
    for choice in CODES {
        let chosen = choice.resolve(K, None, None)?;
        let (k, m, w) = chosen.shape();
        let title = format!("Encoding {} {k}+{m}, w = {w}, GB/s of data", chosen.name());
        let mut table = Table::new(title, "packet bytes", Style::Lines, 1);
        for packet_bytes in PACKET_SIZES {
            table.push(packet_bytes, measure(&chosen, packet_bytes, duration)?);
        }
        report.tables.push(table);
    }
    report.note("isa", Isa::choose(None)?.to_string());
    Ok(report)
}

fn measure(
    chosen: &Chosen,
    packet_bytes: usize,
    duration: Duration,
) -> Result<Vec<(String, f64)>, Error> {
    let (k, m, w) = chosen.shape();
    let equations = chosen.encoding()?;
    let mut geometry = Geometry::whole_strips(k, m, w, packet_bytes);
    if let Chosen::XCode { .. } = chosen {
        (geometry.inputs, geometry.outputs) = (0..w * w).partition(|packet| packet % w < k);
    }
    // The loops take every strip as writable, since RDP reads its own parity and X-code has no other kind.
    (geometry.source_count, geometry.target_count) = (0, k + m);
    let strip_bytes = STRIP_BYTES - STRIP_BYTES % geometry.cell_bytes();
    let data_bytes = k * strip_bytes;

    let loops = Loops::new(&equations, &geometry);
    let mut entrants = vec![
        Entrant::new("traditional loop", data_bytes, |_, stripe| {
            loops.run(stripe, Loops::traditional)
        }),
        Entrant::new("DWG loop", data_bytes, |_, stripe| {
            loops.run(stripe, Loops::data_guided)
        }),
    ];
    for (name, order) in [
        ("traditional, compiled", Order::Traditional),
        ("DWG, compiled", Order::DataGuided),
    ] {
        let options = Options {
            order: Some(order),
            schedule: Some(Schedule::Structured),
            packet_bytes,
            ..Options::default()
        };
        let kernel = Kernel::new(&equations, geometry.clone(), &options)?;
        entrants.push(Entrant::new(name, data_bytes, move |_, stripe| {
            kernel.run(&[], stripe)
        }));
    }

    let mut pool = Pool::one_stripe(k + m, strip_bytes)?;
    let mut stripes = pool.stripes(0, k + m);
    let stripe = &mut stripes[0].1;
    let (blank, mut expected) = (stripe.concat(), None);
    for entrant in &entrants {
        stripe
            .iter_mut()
            .zip(blank.chunks(strip_bytes))
            .for_each(|(strip, blank)| strip.copy_from_slice(blank));
        (entrant.coder)(&[], stripe)?;
        ensure_right(
            *expected.get_or_insert_with(|| stripe.concat()) == stripe.concat(),
            &entrant.name,
        )?;
    }
    race(&entrants, &mut stripes, duration)
}

/// The paper's algorithms, which keep the sums in memory. Each takes the packets of one cell, by term.
struct Loops<'a> {
    equations: &'a Equations,
    geometry: &'a Geometry,
    /// For each term, the sums that it goes into, and whether it is their first, which is copied.
    users: Vec<Vec<(Term, bool)>>,
    /// For each packet of a cell, the term that it holds.
    terms: Vec<Term>,
}

impl<'a> Loops<'a> {
    fn new(equations: &'a Equations, geometry: &'a Geometry) -> Self {
        let mut users = vec![Vec::new(); equations.term_count()];
        for sum in 0..equations.term_count() {
            let first = equations.operands(sum).iter().min();
            equations
                .operands(sum)
                .iter()
                .for_each(|term| users[*term].push((sum, Some(term) == first)));
        }
        let mut terms = vec![0; geometry.strip_count() * geometry.w];
        geometry
            .inputs
            .iter()
            .enumerate()
            .for_each(|(term, &packet)| terms[packet] = term);
        geometry
            .outputs
            .iter()
            .zip(&equations.outputs)
            .for_each(|(&packet, &term)| terms[packet] = term);
        Self {
            equations,
            geometry,
            users,
            terms,
        }
    }

    fn run(
        &self,
        stripe: &mut [&mut [u8]],
        algorithm: fn(&Self, &mut [&mut [u8]]),
    ) -> Result<(), codec::Error> {
        let Geometry {
            w, packet_bytes, ..
        } = *self.geometry;
        let adjusters: Vec<Term> = (0..self.users.len())
            .filter(|term| !self.terms.contains(term))
            .collect();
        let mut scratch = vec![0; adjusters.len() * packet_bytes];
        let mut packets: Vec<&mut [u8]> = self.users.iter().map(|_| Default::default()).collect();
        adjusters
            .iter()
            .zip(scratch.chunks_mut(packet_bytes))
            .for_each(|(&term, packet)| packets[term] = packet);

        let cell_count = stripe[0].len() / (w * packet_bytes);
        let mut strips: Vec<_> = stripe
            .iter_mut()
            .map(|strip| strip.chunks_mut(packet_bytes))
            .collect();
        for _ in 0..cell_count {
            for (strip, terms) in strips.iter_mut().zip(self.terms.chunks(w)) {
                terms
                    .iter()
                    .zip(strip)
                    .for_each(|(&term, packet)| packets[term] = packet);
            }
            algorithm(self, &mut packets);
        }
        Ok(())
    }

    /// Each parity packet in turn takes in its data packets, a whole packet at a time.
    fn traditional(&self, packets: &mut [&mut [u8]]) {
        for (sum, operands) in (self.equations.input_count..).zip(&self.equations.sums) {
            let (earlier, later) = packets.split_at_mut(sum);
            later[0].copy_from_slice(earlier[operands[0]]);
            operands[1..]
                .iter()
                .for_each(|&operand| xor_into(later[0], earlier[operand]));
        }
    }

    /// Each data word in turn goes into all of its parity words.
    fn data_guided(&self, packets: &mut [&mut [u8]]) {
        for (term, users) in self
            .users
            .iter()
            .enumerate()
            .filter(|(_, users)| !users.is_empty())
        {
            let (earlier, later) = packets.split_at_mut(term + 1);
            for (index, &word) in earlier[term].as_chunks::<WORD_BYTES>().0.iter().enumerate() {
                for &(sum, is_first) in users {
                    let target = &mut later[sum - term - 1].as_chunks_mut().0[index];
                    *target = if is_first {
                        word
                    } else {
                        std::array::from_fn(|byte| target[byte] ^ word[byte])
                    };
                }
            }
        }
    }
}
