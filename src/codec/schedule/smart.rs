//! Plank's smart scheduling.

use super::{Equations, Term};
use crate::codec::bitmatrix::BitMatrix;

/// A row not yet computed, and the cheapest known way to it.
struct Waiting {
    row: usize,
    start: Option<usize>,
    operand_count: usize,
}

/// Grows a minimum spanning tree over the rows, by Hamming distance.
pub(super) fn schedule(matrix: &BitMatrix) -> Equations {
    let rows = &matrix.rows;
    let mut equations = Equations::new(matrix.column_count);
    equations.outputs = vec![0; rows.len()];
    let mut waiting: Vec<Waiting> = (0..rows.len())
        .map(|row| Waiting {
            row,
            start: None,
            operand_count: rows[row].count_ones(..),
        })
        .collect();

    while let Some(cheapest) = (0..waiting.len()).min_by_key(|&index| waiting[index].operand_count)
    {
        let Waiting { row, start, .. } = waiting.remove(cheapest);
        let terms: Vec<Term> = match start {
            None => rows[row].ones().collect(),
            Some(start) => (&rows[row] ^ &rows[start])
                .ones()
                .chain([equations.outputs[start]])
                .collect(),
        };
        equations.outputs[row] = equations.add_sum(terms);
        for other in &mut waiting {
            let operand_count = 1 + rows[row].symmetric_difference_count(&rows[other.row]);
            if operand_count < other.operand_count {
                (other.start, other.operand_count) = (Some(row), operand_count);
            }
        }
    }
    equations
}
