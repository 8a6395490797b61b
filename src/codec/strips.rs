//! A set of the strips of one stripe.

use super::Error;
use super::construction::shape::MAX_STRIPS;
use super::error::require;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct StripSet([u64; MAX_STRIPS / 64]);

impl StripSet {
    pub fn from_mask(mask: u64) -> Self {
        Self([mask, 0, 0, 0])
    }

    /// The indices come from a caller, who may have repeated one or gone beyond the stripe.
    pub fn from_indices(indices: &[usize], strip_count: usize) -> Result<Self, Error> {
        indices.iter().try_fold(Self::default(), |set, &index| {
            require!(
                index < strip_count,
                "this code has only strips 0 to {}, not {index}",
                strip_count - 1
            );
            match set.contains(index) {
                true => Err(Error::RepeatedIndex(index)),
                false => Ok(set.with(index)),
            }
        })
    }

    /// Those among the first 64.
    pub fn mask(self) -> u64 {
        self.0[0]
    }

    pub fn with(mut self, strip: usize) -> Self {
        self.0[strip / 64] |= 1 << (strip % 64);
        self
    }

    pub fn contains(self, strip: usize) -> bool {
        self.0[strip / 64] >> (strip % 64) & 1 == 1
    }

    pub fn count(self) -> usize {
        self.0.iter().map(|bits| bits.count_ones() as usize).sum()
    }

    pub fn is_within(self, strip_count: usize) -> bool {
        let end = |(word, bits): (usize, &u64)| Some(word * 64 + bits.checked_ilog2()? as usize);
        self.0
            .iter()
            .enumerate()
            .filter_map(end)
            .all(|last| last < strip_count)
    }

    pub fn others(self, strip_count: usize) -> Self {
        (0..strip_count).filter(|&it| !self.contains(it)).collect()
    }

    /// Lowest first.
    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let word = self.0.iter().position(|&bits| bits != 0)?;
            let bit = self.0[word].trailing_zeros() as usize;
            self.0[word] ^= 1 << bit;
            Some(word * 64 + bit)
        })
    }
}

impl FromIterator<usize> for StripSet {
    fn from_iter<I: IntoIterator<Item = usize>>(strips: I) -> Self {
        strips.into_iter().fold(Self::default(), Self::with)
    }
}
