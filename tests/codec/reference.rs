//! Each code's published definition, a byte at a time. It shares nothing with the library.

use twillfs::codec::{Code, Family};

use crate::support::Strips;

pub fn parity(code: &Code, data: &[Vec<u8>], packet_bytes: usize) -> Strips {
    let mut parity = vec![vec![0; data[0].len()]; code.m()];
    for cell in (0..data[0].len()).step_by(code.w() * packet_bytes) {
        for byte in cell..cell + packet_bytes {
            // Strips and packets beyond the real ones are the definitions' imaginary zeros.
            let at = |strip: usize, row: usize| {
                if strip < code.k() && row < code.w() {
                    data[strip][byte + row * packet_bytes]
                } else {
                    0
                }
            };
            for (index, strip) in parity.iter_mut().enumerate() {
                for row in 0..code.w() {
                    strip[byte + row * packet_bytes] = parity_byte(code, index, row, &at);
                }
            }
        }
    }
    parity
}

fn parity_byte(code: &Code, index: usize, row: usize, at: &impl Fn(usize, usize) -> u8) -> u8 {
    let (k, w, p) = (code.k(), code.w(), code.w() + 1);
    let row_parity = |row| xor(k, |strip| at(strip, row));
    let diagonal = |number: usize| xor(k, |strip| at(strip, (number + p - strip) % p));
    let antidiagonal = |number: usize| xor(k, |strip| at(strip, (number + strip) % p));
    match (code.family(), index) {
        (Family::Cauchy, _) => xor(k * w, |column| {
            let product = (0..column % w).fold(
                code.coefficients()[index * k + column / w].into(),
                |x, _| double(x, w),
            );
            at(column / w, column % w) * (product >> row & 1) as u8
        }),
        (_, 0) => row_parity(row),
        (Family::Rdp, _) => diagonal(row) ^ row_parity(row + 1),
        (Family::EvenOdd | Family::Star, 1) => diagonal(row) ^ diagonal(w),
        (Family::Star, _) => antidiagonal(row) ^ antidiagonal(w),
        (Family::Liberation, _) => xor(k, |strip| {
            let has_extra = strip > 0 && row == strip * (w - 1) / 2 % w;
            at(strip, (row + strip) % w)
                ^ if has_extra {
                    at(strip, (row + strip - 1) % w)
                } else {
                    0
                }
        }),
        (Family::BlaumRoth, _) => xor(k, |strip| {
            if row + 1 + strip != p {
                return at(strip, (row + strip) % p);
            }
            let half = if strip % 2 == 0 {
                strip / 2
            } else {
                (strip + p) / 2
            };
            at(strip, strip - 1) ^ at(strip, half - 1)
        }),
        (family, _) => panic!("no reference for {family}"),
    }
}

/// Overwrites the last two packets of each cell.
pub fn encode_x_code(stripe: &mut [Vec<u8>], packet_bytes: usize) {
    let n = stripe.len();
    for cell in (0..stripe[0].len()).step_by(n * packet_bytes) {
        for byte in cell..cell + packet_bytes {
            let at = |row: usize| byte + row * packet_bytes;
            for strip in 0..n {
                stripe[strip][at(n - 2)] = xor(n - 2, |row| stripe[(strip + row + 2) % n][at(row)]);
                stripe[strip][at(n - 1)] =
                    xor(n - 2, |row| stripe[(strip + n - row - 2) % n][at(row)]);
            }
        }
    }
}

fn xor(count: usize, term: impl Fn(usize) -> u8) -> u8 {
    (0..count).fold(0, |sum, index| sum ^ term(index))
}

fn double(element: usize, w: usize) -> usize {
    let polynomial = [0x3, 0x7, 0xB, 0x13, 0x25, 0x43, 0x89, 0x11D][w - 1];
    (element << 1) ^ ((element >> (w - 1)) * polynomial)
}
