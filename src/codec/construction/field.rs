//! Arithmetic in GF(2^w) for w up to 8. The polynomials are part of the on-disk format.

pub(crate) const MAX_W: usize = 8;
pub(crate) const POLYNOMIALS: [usize; MAX_W + 1] =
    [0, 0x3, 0x7, 0xB, 0x13, 0x25, 0x43, 0x89, 0x11D];

pub(crate) struct Field {
    w: usize,
    /// Runs on past one period, so that a sum of two logarithms needs no reduction.
    powers: [u8; 512],
    logarithms: [u8; 256],
}

impl Field {
    pub fn new(w: usize) -> Self {
        let mut field = Self {
            w,
            powers: [0; 512],
            logarithms: [0; 256],
        };
        let mut power = 1;
        for exponent in 0..field.powers.len() {
            field.powers[exponent] = power as u8;
            if exponent < field.size() - 1 {
                field.logarithms[power] = exponent as u8;
            }
            power <<= 1;
            if power >= field.size() {
                power ^= POLYNOMIALS[w];
            }
        }
        field
    }

    pub fn size(&self) -> usize {
        1 << self.w
    }

    pub fn multiply(&self, a: u8, b: u8) -> u8 {
        if a == 0 || b == 0 {
            return 0;
        }
        self.powers[self.logarithm(a) + self.logarithm(b)]
    }

    /// `a` must not be zero.
    pub fn inverse(&self, a: u8) -> u8 {
        self.powers[self.size() - 1 - self.logarithm(a)]
    }

    pub fn divide(&self, a: u8, b: u8) -> u8 {
        self.multiply(a, self.inverse(b))
    }

    /// Column `column` of the w by w bitmatrix that multiplies by `a`, with row r in bit r.
    pub fn bit_column(&self, a: u8, column: usize) -> u8 {
        self.multiply(a, 1 << column)
    }

    /// The number of ones in the bitmatrix of `a`.
    pub fn ones(&self, a: u8) -> u32 {
        (0..self.w)
            .map(|column| self.bit_column(a, column).count_ones())
            .sum()
    }

    fn logarithm(&self, a: u8) -> usize {
        self.logarithms[usize::from(a)].into()
    }
}
