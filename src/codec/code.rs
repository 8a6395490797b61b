//! One code: a family, a shape and, for Cauchy codes, a matrix.

use super::construction::field::Field;
use super::construction::shape::{check_narrow, check_shape, is_wide, widths};
use super::construction::{Family, array, cauchy};
use super::error::require;
use super::schedule::{Checks, Equations};
use super::{Error, PACKET_BYTES, search};

/// An erasure code that adds m parity strips to k data strips.
///
/// A Cauchy code may have up to 256 strips in all, and the other families a k of up to 32. With k
/// over 32 or m over 8 a code is wide: it runs on tables, where the others are compiled.
///
/// A strip is a run of cells, and a cell is w packets. Each parity packet is the XOR of some data
/// packets from the same cell of each strip.
///
/// [`Code::new`] and [`Code::auto`] may choose better in a later release. To read parity back, store
/// the five parts that [`Code::from_parts`] takes: with the packet size, those fix the parity
/// bytes for ever.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Code {
    family: Family,
    k: usize,
    m: usize,
    w: usize,
    coefficients: Vec<u8>,
}

impl Code {
    /// The family's code for this shape, with the smallest w that it allows.
    pub fn new(family: Family, k: usize, m: usize) -> Result<Self, Error> {
        Self::with_w(family, k, m, widths(family, k, m)?[0])
    }

    /// The family's code for this shape and w. A Cauchy matrix comes from the shipped table, or else
    /// from a repeatable search of under a second.
    pub fn with_w(family: Family, k: usize, m: usize, w: usize) -> Result<Self, Error> {
        check_shape(family, k, m, w)?;
        let coefficients = match family {
            Family::Cauchy => search::default_matrix(k, m, w)?,
            _ => Vec::new(),
        };
        Self::from_parts(family, k, m, w, &coefficients)
    }

    /// The fastest code for this shape. At present that is always the Cauchy code with the smallest w:
    /// others measure level with it on narrow stripes, and slower on wide ones.
    pub fn auto(k: usize, m: usize) -> Result<Self, Error> {
        Self::new(Family::Cauchy, k, m)
    }

    /// Rebuilds a code from its stored parts, which need not be trusted: whatever is accepted
    /// survives any m losses.
    pub fn from_parts(
        family: Family,
        k: usize,
        m: usize,
        w: usize,
        coefficients: &[u8],
    ) -> Result<Self, Error> {
        check_shape(family, k, m, w)?;
        let expected = if family == Family::Cauchy { k * m } else { 0 };
        let given = coefficients.len();
        require!(
            given == expected,
            "{family} {k}+{m} takes {expected} coefficients, not {given}"
        );
        require!(
            family != Family::Cauchy || cauchy::is_cauchy(&Field::new(w), coefficients, k),
            "the coefficients are not a Cauchy matrix over GF(2^{w})"
        );
        Ok(Self {
            family,
            k,
            m,
            w,
            coefficients: coefficients.to_vec(),
        })
    }

    /// The construction.
    pub fn family(&self) -> Family {
        self.family
    }

    /// The number of data strips.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The number of parity strips.
    pub fn m(&self) -> usize {
        self.m
    }

    /// The number of packets in a cell.
    pub fn w(&self) -> usize {
        self.w
    }

    /// For Cauchy codes, m rows of k elements of GF(2^w). Empty for the other families.
    pub fn coefficients(&self) -> &[u8] {
        &self.coefficients
    }

    /// The size of a cell of 64-byte packets: at most 4096.
    pub fn cell_bytes(&self) -> usize {
        self.w * PACKET_BYTES
    }

    pub(crate) fn is_wide(&self) -> bool {
        is_wide(self.k, self.m)
    }

    /// For a code that is not wide, as are the next two.
    pub(crate) fn data_strips(&self) -> u64 {
        (1 << self.k) - 1
    }

    pub(crate) fn parity_strips(&self) -> u64 {
        ((1 << self.m) - 1) << self.k
    }

    pub(crate) fn checks(&self) -> Checks {
        let Self { k, w, .. } = *self;
        match self.family {
            Family::Rdp => array::rdp(k, w),
            Family::EvenOdd => array::evenodd(k, w),
            Family::Liberation => array::liberation(k, w),
            Family::BlaumRoth => array::blaum_roth(k, w),
            Family::Star => array::star(k, w),
            Family::Cauchy => cauchy::checks(&self.coefficients, k, w),
        }
    }

    /// Output i·w+r is packet r of parity strip i; input j·w+c is packet c of data strip j.
    pub(crate) fn encoding(&self) -> Result<Equations, Error> {
        check_narrow(self.k, self.m)?;
        self.checks()
            .solve_strips(self.data_strips(), self.parity_strips())
    }
}
