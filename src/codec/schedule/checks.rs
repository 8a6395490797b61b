//! A code as a sparse linear system, and the one solver behind encoding and decoding.

use fixedbitset::FixedBitSet;

use super::equations::{Equations, Term};
use crate::codec::Error;

/// Sets of variables that XOR to zero.
///
/// Variable s·w+r is packet r of strip s. Any beyond the strips are never stored: EVENODD's
/// adjuster is one.
#[derive(Debug, Clone)]
pub(crate) struct Checks {
    pub w: usize,
    pub variable_count: usize,
    pub rows: Vec<Vec<usize>>,
}

/// A check in mid-elimination: its unknowns XOR to `value`.
struct Row {
    unknowns: Vec<usize>,
    value: Term,
}

impl Checks {
    /// One check for each parity packet, which so far holds only that packet.
    pub fn systematic(k: usize, m: usize, w: usize) -> Self {
        let variable_count = (k + m) * w;
        Self {
            w,
            variable_count,
            rows: (k * w..variable_count).map(|parity| vec![parity]).collect(),
        }
    }

    pub fn add_variable(&mut self) -> usize {
        self.variable_count += 1;
        self.variable_count - 1
    }

    /// The variables of the strips whose bits are set.
    pub fn packets_of(&self, strips: u64) -> Vec<usize> {
        strips_in(strips)
            .flat_map(|strip| strip * self.w..(strip + 1) * self.w)
            .collect()
    }

    pub fn solve_strips(&self, known: u64, wanted: u64) -> Result<Equations, Error> {
        self.solve(&self.packets_of(known), &self.packets_of(wanted))
    }

    /// Equations from the variables `known` to the variables `wanted`.
    ///
    /// This is Gaussian elimination that keeps the system sparse and records its row operations.
    /// On the array codes it finds what their hand-made decoders do: each recovered packet unlocks
    /// the next, and adjusters are computed once.
    pub fn solve(&self, known: &[usize], wanted: &[usize]) -> Result<Equations, Error> {
        let mut equations = Equations::new(known.len());
        let mut terms: Vec<Option<Term>> = vec![None; self.variable_count];
        for (input, &variable) in known.iter().enumerate() {
            terms[variable] = Some(input);
        }
        let to_row = |check: &Vec<usize>| Row {
            unknowns: check
                .iter()
                .copied()
                .filter(|&variable| terms[variable].is_none())
                .collect(),
            value: equations.add_sum(
                check
                    .iter()
                    .filter_map(|&variable| terms[variable])
                    .collect(),
            ),
        };
        let mut rows: Vec<Row> = self.rows.iter().map(to_row).collect();

        let mut pivots = Vec::new();
        while let Some((index, variable)) = self.sparsest_pivot(&rows) {
            let pivot = rows.remove(index);
            for row in rows
                .iter_mut()
                .filter(|row| row.unknowns.contains(&variable))
            {
                let mut unknowns = FixedBitSet::with_capacity(self.variable_count);
                row.unknowns
                    .iter()
                    .chain(&pivot.unknowns)
                    .for_each(|&unknown| unknowns.toggle(unknown));
                row.unknowns = unknowns.ones().collect();
                row.value = equations.add_sum(vec![row.value, pivot.value]);
            }
            pivots.push((variable, pivot));
        }
        for (variable, row) in pivots.into_iter().rev() {
            let others = row
                .unknowns
                .iter()
                .filter(|&&other| other != variable)
                .map(|&other| terms[other]);
            let sum: Option<Vec<Term>> = others.chain([Some(row.value)]).collect();
            terms[variable] = sum.map(|sum| equations.add_sum(sum));
        }

        let outputs: Option<Vec<Term>> = wanted.iter().map(|&variable| terms[variable]).collect();
        equations.outputs = outputs
            .ok_or_else(|| Error::Kernel("the code's checks have no single solution".into()))?;
        Ok(equations.tidy())
    }

    /// Markowitz's rule: the row and variable whose elimination can add the fewest entries.
    fn sparsest_pivot(&self, rows: &[Row]) -> Option<(usize, usize)> {
        let mut row_counts = vec![0; self.variable_count];
        rows.iter()
            .flat_map(|row| &row.unknowns)
            .for_each(|&variable| row_counts[variable] += 1);
        let entries = rows
            .iter()
            .enumerate()
            .flat_map(|(index, row)| row.unknowns.iter().map(move |&variable| (index, variable)));
        entries.min_by_key(|&(index, variable)| {
            (rows[index].unknowns.len() - 1) * (row_counts[variable] - 1)
        })
    }
}

/// The positions of the set bits, lowest first.
pub(crate) fn strips_in(mask: u64) -> impl Iterator<Item = usize> {
    (0..u64::BITS as usize).filter(move |strip| mask >> strip & 1 == 1)
}
