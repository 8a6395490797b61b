use std::fmt;
use std::str::FromStr;

use super::array::is_prime;
use super::field;
use crate::codec::{Error, PACKET_BYTES};

/// The largest w of any code, which keeps a cell within 4 KiB.
pub(super) const MAX_W: usize = 4096 / PACKET_BYTES;

/// A construction of codes. Every one survives the loss of any m strips.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// Row-diagonal parity: m = 2, w+1 an odd prime, k <= w.
    Rdp,
    /// EVENODD: m = 2, w+1 an odd prime, k <= w+1.
    EvenOdd,
    /// Liberation: m = 2, w an odd prime, k <= w.
    Liberation,
    /// Blaum-Roth: m = 2, w+1 an odd prime, k <= w.
    BlaumRoth,
    /// STAR: m = 3, w+1 an odd prime, k <= w+1.
    Star,
    /// Cauchy Reed-Solomon: any m, 2^w >= k+m. With m = 1 it is plain XOR, and any w will do.
    Cauchy,
}

impl Family {
    /// Every family.
    pub const ALL: &[Self] = &[
        Self::Rdp,
        Self::EvenOdd,
        Self::Liberation,
        Self::BlaumRoth,
        Self::Star,
        Self::Cauchy,
    ];

    /// The only m that the family allows, if it fixes m.
    pub fn fixed_parity_count(self) -> Option<usize> {
        match self {
            Self::Rdp | Self::EvenOdd | Self::Liberation | Self::BlaumRoth => Some(2),
            Self::Star => Some(3),
            Self::Cauchy => None,
        }
    }

    /// Every w that suits the shape, smallest first.
    pub(crate) fn widths(self, k: usize, m: usize) -> impl Iterator<Item = usize> {
        let odd_prime = |number| number > 2 && is_prime(number);
        (1..=MAX_W).filter(move |&w| match self {
            Self::Rdp | Self::BlaumRoth => odd_prime(w + 1) && k <= w,
            Self::EvenOdd | Self::Star => odd_prime(w + 1) && k <= w + 1,
            Self::Liberation => odd_prime(w) && k <= w,
            Self::Cauchy => w <= field::MAX_W && (m == 1 || k + m <= 1 << w),
        })
    }
}

impl fmt::Display for Family {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Rdp => "rdp",
            Self::EvenOdd => "evenodd",
            Self::Liberation => "liberation",
            Self::BlaumRoth => "blaum-roth",
            Self::Star => "star",
            Self::Cauchy => "cauchy",
        })
    }
}

impl FromStr for Family {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        crate::codec::error::parse_name("code", name, Self::ALL)
    }
}
