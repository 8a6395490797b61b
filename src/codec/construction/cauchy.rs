//! Cauchy Reed-Solomon codes. A matrix is m rows of k field elements, laid end to end.

use super::field::Field;
use crate::codec::schedule::Checks;

/// The textbook matrix, whose entry (i, j) is 1 / (i xor (m+j)). The field needs k+m elements.
pub(crate) fn original(field: &Field, k: usize, m: usize) -> Vec<u8> {
    (0..m)
        .flat_map(|row| (m..m + k).map(move |column| field.inverse((row ^ column) as u8)))
        .collect()
}

/// Scales the columns to make the first row all ones, then each other row to have the fewest ones.
pub(crate) fn normalise(field: &Field, matrix: &mut [u8], k: usize) {
    let (first, rest) = matrix.split_at_mut(k);
    for row in rest.chunks_mut(k) {
        for (entry, &top) in row.iter_mut().zip(&*first) {
            *entry = field.divide(*entry, top);
        }
        let ones_after = |&divisor: &u8| -> u32 {
            row.iter()
                .map(|&entry| field.ones(field.divide(entry, divisor)))
                .sum()
        };
        let divisor = [1]
            .iter()
            .chain(&*row)
            .copied()
            .min_by_key(ones_after)
            .unwrap_or(1);
        row.iter_mut()
            .for_each(|entry| *entry = field.divide(*entry, divisor));
    }
    first.fill(1);
}

/// Whether `matrix` is a Cauchy matrix with scaled rows and columns, and so survives any m losses.
///
/// Trying every square submatrix would take minutes at 32+8. By Roth and Seroussi's
/// characterisation it is enough that the entrywise inverse has rank 2 and no singular 2 by 2 minor.
pub(crate) fn is_cauchy(field: &Field, matrix: &[u8], k: usize) -> bool {
    if matrix
        .iter()
        .any(|&entry| entry == 0 || usize::from(entry) >= field.size())
    {
        return false;
    }
    let m = matrix.len() / k;
    let at = |row: usize, column: usize| field.inverse(matrix[row * k + column]);
    let minor = |(top, bottom), (left, right)| {
        field.multiply(at(top, left), at(bottom, right))
            ^ field.multiply(at(top, right), at(bottom, left))
    };
    let bordered_minor = |row, column| {
        field.multiply(at(row, 0), minor((0, 1), (1, column)))
            ^ field.multiply(at(row, 1), minor((0, 1), (0, column)))
            ^ field.multiply(at(row, column), minor((0, 1), (0, 1)))
    };
    let pairs = |count| (0..count).flat_map(|second| (0..second).map(move |first| (first, second)));
    // At rank 2, each minor is a factor for its rows times a factor for its columns.
    (k < 2 || pairs(m).all(|rows| minor(rows, (0, 1)) != 0))
        && (m < 2 || pairs(k).all(|columns| minor((0, 1), columns) != 0))
        && (2..m).all(|row| (2..k).all(|column| bordered_minor(row, column) == 0))
}

pub(crate) fn checks(matrix: &[u8], k: usize, w: usize) -> Checks {
    let field = Field::new(w);
    let mut checks = Checks::systematic(k, matrix.len() / k, w);
    for (index, &entry) in matrix.iter().enumerate() {
        let (parity, strip) = (index / k, index % k);
        for column in 0..w {
            let bits = field.bit_column(entry, column);
            for row in (0..w).filter(|row| bits >> row & 1 == 1) {
                checks.rows[parity * w + row].push(strip * w + column);
            }
        }
    }
    checks
}
