//! From a code's checks to a short list of XORs.

mod blossom;
mod checks;
mod equations;
mod matching;
mod smart;

use std::fmt;
use std::str::FromStr;

pub(crate) use checks::{Checks, strips_in};
pub(crate) use equations::{Equations, Term};

use super::Error;
use matching::Preference;

/// A way to share XORs between the equations of a code. All but the first give what Sobe and Schumann
/// call iterative equations.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Schedule {
    /// Every result straight from the inputs, sharing nothing.
    Direct,
    /// Follows the code's structure: adjusters are computed once, and results are used again.
    Structured,
    /// Plank's: a result starts from the earlier result that it is most like.
    Smart,
    /// Huang, Li and Chen's: pairs that several sums have in common are computed once.
    UnweightedMatching,
    /// The same, preferring the pairs that spoil the fewest others.
    WeightedMatching,
}

impl Schedule {
    /// Every schedule.
    pub const ALL: &[Self] = &[
        Self::Direct,
        Self::Structured,
        Self::Smart,
        Self::UnweightedMatching,
        Self::WeightedMatching,
    ];

    /// Rewrites the solver's equations.
    pub(crate) fn apply(self, solved: &Equations) -> Equations {
        match self {
            Self::Direct => Equations::direct(&solved.flatten()),
            Self::Structured => solved.clone(),
            Self::Smart => smart::schedule(&solved.flatten()),
            Self::UnweightedMatching => {
                from_best_start(solved, |start| matching::schedule(start, Preference::None))
            }
            Self::WeightedMatching => from_best_start(solved, |start| {
                matching::schedule(start, Preference::LowDegree)
            }),
        }
    }
}

/// The direct equations have more in common than the solver's, so they may end up the shorter. An
/// array code's decoder starts too far behind for that, and would take long to show it.
fn from_best_start(solved: &Equations, improve: impl Fn(&Equations) -> Equations) -> Equations {
    let direct = Schedule::Direct.apply(solved);
    let hopeful = direct != *solved && direct.xor_count() < 2 * solved.xor_count();
    let improved = improve(solved);
    let rival = hopeful.then(|| improve(&direct));
    rival
        .filter(|rival| rival.xor_count() < improved.xor_count())
        .unwrap_or(improved)
}

impl fmt::Display for Schedule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Direct => "direct",
            Self::Structured => "structured",
            Self::Smart => "smart",
            Self::UnweightedMatching => "unweighted-matching",
            Self::WeightedMatching => "weighted-matching",
        })
    }
}

impl FromStr for Schedule {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        super::error::parse_name("schedule", name, Self::ALL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::construction::field::Field;
    use crate::codec::{Code, Family};

    #[test]
    fn the_matrix_with_fewest_ones_has_the_counts_of_the_jerasure_manual() {
        let field = Field::new(8);
        let mut lightest: Vec<u8> = (1..=255).collect();
        lightest.sort_by_key(|&element| field.ones(element));
        let code = Code::from_parts(
            Family::Cauchy,
            10,
            2,
            8,
            &[&[1; 10], &lightest[..10]].concat(),
        )
        .unwrap();
        let solved = code.encoding().unwrap();
        let ones: usize = solved
            .flatten()
            .rows
            .iter()
            .map(|row| row.count_ones(..))
            .sum();
        assert_eq!(
            (ones, Schedule::Smart.apply(&solved).xor_count()),
            (229, 209)
        );
    }

    #[test]
    fn array_codes_encode_in_their_published_number_of_xors() {
        let xors = |family, k, m| {
            Code::new(family, k, m)
                .unwrap()
                .encoding()
                .unwrap()
                .xor_count()
        };
        let p = 11;
        assert_eq!(xors(Family::Rdp, p - 1, 2), 2 * (p - 1) * (p - 2));
        assert_eq!(xors(Family::EvenOdd, p, 2), 2 * (p - 1) * (p - 1) + p - 2);
        assert_eq!(
            xors(Family::Star, p, 3),
            3 * (p - 1) * (p - 1) + 2 * (p - 2)
        );
    }

    #[test]
    fn array_codes_decode_in_about_the_xors_of_encoding() {
        for &family in Family::ALL {
            let Some(m) = family.fixed_parity_count() else {
                continue;
            };
            let code = Code::new(family, 10, m).unwrap();
            let all = code.data_strips() | code.parity_strips();
            let losses = (0..=code.data_strips()).filter(|lost| lost.count_ones() as usize == m);
            let worst = losses
                .map(|lost| {
                    code.checks()
                        .solve_strips(all - lost, lost)
                        .unwrap()
                        .xor_count()
                })
                .max();
            let ratio = worst.unwrap() as f64 / code.encoding().unwrap().xor_count() as f64;
            assert!(ratio < if m == 2 { 1.1 } else { 1.25 }, "{family}: {ratio}");
        }
    }
}
