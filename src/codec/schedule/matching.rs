//! Common-XOR elimination by matching (Huang, Li and Chen).
//!
//! Each round takes the pairs of terms that the most sums share, and names as many of them as have
//! no term in common. Unlike the original, later rounds may pair those new terms again.

use super::blossom::maximum_matching;
use super::{Equations, Term};

/// Which of the largest matchings to take.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Preference {
    None,
    /// The one whose terms are in the fewest shared pairs, and so spoil the fewest.
    LowDegree,
}

/// The graph whose edges are the pairs that the most sums share.
struct Commonest {
    neighbours: Vec<Vec<Term>>,
    /// For each term, the number of others with which it shares at least two sums.
    degrees: Vec<usize>,
}

pub(super) fn schedule(start: &Equations, preference: Preference) -> Equations {
    let mut equations = start.clone();
    // Only these can share pairs. They stay sorted, since each new term is the highest so far.
    let long_sums = equations.sums.len();
    equations
        .sums
        .iter_mut()
        .for_each(|sum| sum.sort_unstable());
    let mut users = vec![Vec::new(); equations.term_count()];
    for (index, sum) in equations.sums.iter().enumerate() {
        sum.iter().for_each(|&term| users[term].push(index));
    }

    while let Some(graph) = commonest_pairs(&equations.sums[..long_sums], &users) {
        let mut terms: Vec<Term> = (0..users.len())
            .filter(|&term| !graph.neighbours[term].is_empty())
            .collect();
        if preference == Preference::LowDegree {
            terms.sort_by_key(|&term| graph.degrees[term]);
        }
        for (first, second) in maximum_matching(&graph.neighbours, &terms) {
            let pair = equations.add_sum(vec![first, second]);
            let shared: Vec<usize> = users[first]
                .iter()
                .copied()
                .filter(|sum| users[second].contains(sum))
                .collect();
            for &sum in &shared {
                equations.sums[sum].retain(|&term| term != first && term != second);
                equations.sums[sum].push(pair);
            }
            users[first].retain(|sum| !shared.contains(sum));
            users[second].retain(|sum| !shared.contains(sum));
            users.push(shared);
        }
    }
    equations.tidy()
}

/// Nothing, once no two sums share a pair.
fn commonest_pairs(sums: &[Vec<Term>], users: &[Vec<usize>]) -> Option<Commonest> {
    let mut degrees = vec![0; users.len()];
    let mut counts = vec![0; users.len()];
    let (mut most, mut pairs) = (2, Vec::new());
    for (first, users) in users
        .iter()
        .enumerate()
        .filter(|(_, users)| users.len() >= 2)
    {
        let later_terms = || {
            users
                .iter()
                .flat_map(|&sum| sums[sum].iter().rev().take_while(|&&term| term > first))
        };
        later_terms().for_each(|&second| counts[second] += 1);
        later_terms().for_each(|&second| {
            let count = std::mem::take(&mut counts[second]);
            if count >= 2 {
                degrees[first] += 1;
                degrees[second] += 1;
            }
            if count > most {
                most = count;
                pairs.clear();
            }
            if count == most {
                pairs.push((first, second));
            }
        });
    }
    let mut neighbours = vec![Vec::new(); users.len()];
    for &(first, second) in &pairs {
        neighbours[first].push(second);
        neighbours[second].push(first);
    }
    (!pairs.is_empty()).then_some(Commonest {
        neighbours,
        degrees,
    })
}
