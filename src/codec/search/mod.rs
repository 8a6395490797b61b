//! Zhou and Tian's search for a cheap Cauchy matrix, under the cost that our kernels pay.

mod candidate;

use fastrand::Rng;

use super::construction::cauchy;
use super::construction::field::Field;
use super::construction::shape::{check_narrow, check_shape, is_wide};
use super::kernel::Plan;
use super::{Error, Family, Isa, Order, Schedule};
use candidate::{Candidate, Space};

/// One line for each shape: k, m, w and the coefficients in hex. `scripts/matrix-table` writes it.
const TABLE: &str = include_str!("table.txt");

const POPULATION: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    Annealing,
    Genetic,
}

/// The result depends on these fields alone, not on the machine or the clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Search {
    pub method: Method,
    pub seed: u64,
    /// How many matrices to schedule and cost.
    pub evaluations: usize,
}

#[derive(Clone)]
struct Scored {
    cost: usize,
    candidate: Candidate,
}

/// The shipped matrix, or else the best that a fraction of a second finds.
pub(super) fn default_matrix(k: usize, m: usize, w: usize) -> Result<Vec<u8>, Error> {
    if is_wide(k, m) {
        // Its speed does not depend on its matrix.
        return Ok(match m {
            1 => vec![1; k],
            _ => cauchy::original(&Field::new(w), k, m),
        });
    }
    let shape = format!("{k} {m} {w} ");
    if let Some(hex) = TABLE.lines().find_map(|line| line.strip_prefix(&shape)) {
        let bytes = (0..hex.len())
            .step_by(2)
            .filter_map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok());
        return Ok(bytes.collect());
    }
    // An evaluation takes time in proportion to the pairs in the bitmatrix's rows.
    let evaluations = (1 << 21) / (m * w * (k * w).pow(2));
    Search {
        method: Method::Annealing,
        seed: 0,
        evaluations: evaluations.min(100),
    }
    .run(k, m, w)
}

/// What a matrix costs the AVX-512 kernel in XORs, loads and spills, plus its two-input XORs, which
/// stand for the other tiers.
pub(crate) fn cost(matrix: &[u8], k: usize, w: usize) -> Result<usize, Error> {
    let (data, all) = ((1 << k) - 1, (1 << (k + matrix.len() / k)) - 1);
    let solved = cauchy::checks(matrix, k, w).solve_strips(data, all - data)?;
    let plan = Plan::cheapest(
        &solved,
        Isa::Avx512,
        Some(Schedule::WeightedMatching),
        Some(Order::DataGuided),
    );
    Ok(plan.cost.weighted() + 2 * plan.equations.xor_count())
}

impl Search {
    /// The best matrix found: m rows of k coefficients.
    pub fn run(&self, k: usize, m: usize, w: usize) -> Result<Vec<u8>, Error> {
        check_shape(Family::Cauchy, k, m, w)?;
        check_narrow(k, m)?;
        if m == 1 || k == 1 {
            // Plain XOR and plain copies cannot be bettered.
            return Ok(vec![1; k * m]);
        }
        let space = Space::new(k, m, w);
        let score = |candidate| {
            Ok(Scored {
                cost: cost(&space.matrix(&candidate), k, w)?,
                candidate,
            })
        };
        let mut random = Rng::with_seed(self.seed);
        let best = match self.method {
            Method::Annealing => self.anneal(&space, &mut random, score),
            Method::Genetic => self.evolve(&space, &mut random, score),
        }?;
        Ok(space.matrix(&best.candidate))
    }

    fn anneal(
        &self,
        space: &Space,
        random: &mut Rng,
        score: impl Fn(Candidate) -> Result<Scored, Error>,
    ) -> Result<Scored, Error> {
        let mut current = score(space.sparse(random, 1))?;
        let mut best = current.clone();
        for step in 1..self.evaluations {
            // At first, a matrix that is 1% worse is taken one time in e.
            let temperature =
                0.01 * best.cost as f64 * (1.0 - step as f64 / self.evaluations as f64);
            let mut candidate = current.candidate.clone();
            space.mutate(&mut candidate, random);
            let next = score(candidate)?;
            if random.f64() < ((current.cost as f64 - next.cost as f64) / temperature).exp() {
                current = next;
            }
            if current.cost < best.cost {
                best = current.clone();
            }
        }
        Ok(best)
    }

    /// Each child takes the place of the worst of the population, unless it is worse still.
    fn evolve(
        &self,
        space: &Space,
        random: &mut Rng,
        score: impl Fn(Candidate) -> Result<Scored, Error>,
    ) -> Result<Scored, Error> {
        let founders = (0..POPULATION).map(|_| score(space.sparse(random, 2)));
        let mut population = founders.collect::<Result<Vec<_>, _>>()?;
        population.sort_by_key(|member| member.cost);
        for _ in POPULATION..self.evaluations {
            let [mother, father] =
                [(); 2].map(|()| random.usize(..POPULATION).min(random.usize(..POPULATION)));
            let mut child = space.cross(
                &population[mother].candidate,
                &population[father].candidate,
                random,
            );
            space.mutate(&mut child, random);
            let child = score(child)?;
            // One member for each cost keeps the population from becoming copies of its best.
            match population.binary_search_by_key(&child.cost, |member| member.cost) {
                Ok(rank) => population[rank] = child,
                Err(rank) => population.insert(rank, child),
            }
            population.truncate(POPULATION);
        }
        Ok(population.swap_remove(0))
    }
}
