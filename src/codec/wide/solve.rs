//! A wide code's decoding matrix, by Gaussian elimination over its field.

use crate::codec::construction::field::Field;
use crate::codec::strips::StripSet;
use crate::codec::{Code, Error};

/// Stripes of one element a strip that each matrix is checked on.
const SAMPLES: usize = 8;

/// Takes a data strip out of a row, and puts sources in its place.
struct Pivot {
    column: usize,
    /// Those that are not zero, each with its column.
    entries: Vec<(usize, u8)>,
}

/// A row of k coefficients for each strip that is wanted. `sources` are k strips.
pub(in crate::codec) fn decoding_matrix(
    code: &Code,
    sources: StripSet,
    wanted: StripSet,
) -> Result<Vec<u8>, Error> {
    let (k, field) = (code.k(), Field::new(code.w()));
    let mut pivots = Vec::new();
    for (place, strip) in sources.iter().enumerate() {
        let mut row = reduced_row(code, &field, strip, &pivots);
        row[k + place] = 1;
        let column = row[..k].iter().position(|&entry| entry != 0);
        let column = column.ok_or_else(|| Error::Kernel("the matrix is singular".into()))?;
        let entries = row.iter().enumerate().filter(|(_, entry)| **entry != 0);
        let entries = entries.map(|(at, &entry)| (at, field.divide(entry, row[column])));
        pivots.push(Pivot {
            column,
            entries: entries.collect(),
        });
    }
    let row = |strip| reduced_row(code, &field, strip, &pivots).split_off(k);
    let matrix = Vec::from_iter(wanted.iter().flat_map(row));

    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..SAMPLES {
        let mut stripe = Vec::from_iter((0..k).map(|_| random.usize(..field.size()) as u8));
        stripe.extend(apply(&field, code.coefficients(), &stripe));
        let pick = |strips: StripSet| Vec::from_iter(strips.iter().map(|it| stripe[it]));
        if apply(&field, &matrix, &pick(sources)) != pick(wanted) {
            return Err(Error::Kernel(
                "the decoding matrix does not undo the encoding".into(),
            ));
        }
    }
    Ok(matrix)
}

/// The strip as a sum of the k data strips and then the k sources, with no data that a pivot replaces.
fn reduced_row(code: &Code, field: &Field, strip: usize, pivots: &[Pivot]) -> Vec<u8> {
    let k = code.k();
    let mut row = vec![0; 2 * k];
    match strip.checked_sub(k) {
        Some(parity) => row[..k].copy_from_slice(&code.coefficients()[parity * k..][..k]),
        None => row[strip] = 1,
    }
    for Pivot { column, entries } in pivots {
        let factor = row[*column];
        if factor != 0 {
            (entries.iter()).for_each(|&(at, entry)| row[at] ^= field.multiply(factor, entry));
        }
    }
    row
}

fn apply(field: &Field, matrix: &[u8], elements: &[u8]) -> Vec<u8> {
    let dot = |row: &[u8]| {
        let products = row.iter().zip(elements);
        products.fold(0, |sum, (&a, &b)| sum ^ field.multiply(a, b))
    };
    matrix.chunks(elements.len()).map(dot).collect()
}
