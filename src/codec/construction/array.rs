//! The array codes, each as the sparse checks of its published definition.
//!
//! A code with fewer data strips than its prime allows is shortened: the rest count as zeros.

use crate::codec::schedule::Checks;

pub(crate) fn is_prime(number: usize) -> bool {
    number >= 2 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}

/// Corbett et al. The diagonals cross the row parity, which stands in the last column.
pub(crate) fn rdp(k: usize, w: usize) -> Checks {
    let mut checks = with_row_parity(k, 2, w);
    for (strip, column) in (0..k).map(|strip| (strip, strip)).chain([(k, w)]) {
        for packet in 0..w {
            let diagonal = (packet + column) % (w + 1);
            if diagonal < w {
                checks.rows[w + diagonal].push(strip * w + packet);
            }
        }
    }
    checks
}

/// Blaum, Brady, Bruck and Menon.
pub(crate) fn evenodd(k: usize, w: usize) -> Checks {
    let mut checks = with_row_parity(k, 2, w);
    add_adjusted_diagonals(&mut checks, k, 1, 1);
    checks
}

/// Huang and Xu: EVENODD, and a third parity along the opposite diagonals.
pub(crate) fn star(k: usize, w: usize) -> Checks {
    let mut checks = with_row_parity(k, 3, w);
    add_adjusted_diagonals(&mut checks, k, 1, 1);
    // Modulo w+1, a slope of w is a slope of -1.
    add_adjusted_diagonals(&mut checks, k, 2, w);
    checks
}

/// Plank. Each strip's matrix is a rotation, with one extra bit in all but the first.
pub(crate) fn liberation(k: usize, w: usize) -> Checks {
    let mut checks = with_row_parity(k, 2, w);
    for strip in 0..k {
        for row in 0..w {
            checks.rows[w + row].push(strip * w + (row + strip) % w);
        }
        if strip > 0 {
            let row = strip * (w - 1) / 2 % w;
            checks.rows[w + row].push(strip * w + (row + strip - 1) % w);
        }
    }
    checks
}

/// Blaum and Roth's lowest-density code. Packets are numbered from 1, modulo the prime w+1; the row
/// that a rotation would send to the absent packet 0 takes two others instead.
pub(crate) fn blaum_roth(k: usize, w: usize) -> Checks {
    let prime = w + 1;
    let mut checks = with_row_parity(k, 2, w);
    for strip in 0..k {
        let variable = |packet: usize| strip * w + packet - 1;
        let half = strip * prime.div_ceil(2) % prime;
        for (row, check) in (1..).zip(&mut checks.rows[w..]) {
            match (row + strip) % prime {
                0 => check.extend([variable(strip), variable(half)]),
                packet => check.push(variable(packet)),
            }
        }
    }
    checks
}

/// Xu and Bruck. The last two packets of each strip are the parity of two diagonals that miss it.
pub(crate) fn x_code(strip_count: usize) -> Checks {
    let n = strip_count;
    let diagonal = |strip: usize, parity_row: usize, slope: usize| {
        let data = (0..n - 2).map(|row| (strip + slope * (row + 2)) % n * n + row);
        data.chain([strip * n + parity_row]).collect()
    };
    let rows = (0..n).flat_map(|strip| [diagonal(strip, n - 2, 1), diagonal(strip, n - 1, n - 1)]);
    Checks {
        w: n,
        variable_count: n * n,
        rows: rows.collect(),
    }
}

fn with_row_parity(k: usize, m: usize, w: usize) -> Checks {
    let mut checks = Checks::systematic(k, m, w);
    for (packet, check) in checks.rows[..w].iter_mut().enumerate() {
        check.extend((0..k).map(|strip| strip * w + packet));
    }
    checks
}

/// There are w+1 diagonals and room for w. The last, the adjuster, is XORed into all the others.
fn add_adjusted_diagonals(checks: &mut Checks, k: usize, parity: usize, slope: usize) {
    let w = checks.w;
    let adjuster = checks.add_variable();
    let mut diagonals = vec![vec![adjuster]; w + 1];
    for strip in 0..k {
        for packet in 0..w {
            diagonals[(packet + slope * strip) % (w + 1)].push(strip * w + packet);
        }
    }
    checks.rows.extend(diagonals.pop());
    for (check, diagonal) in checks.rows[parity * w..].iter_mut().zip(diagonals) {
        check.extend(diagonal);
    }
}
