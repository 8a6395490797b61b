//! Random graphs.

use fastrand::Rng;

use super::graph::{Graph, check_counts};
use super::soliton::RobustSoliton;
use crate::codec::Error;
use crate::codec::error::require;

/// Graphs tried before guaranteed decodability is given up.
const ATTEMPTS: usize = 100;
const MAX_THRESHOLD: usize = 64;

/// How a coded block's sources are chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Coverage {
    /// At random, as in Luby's code.
    Random,
    /// At random; then each source block is added to more coded blocks until it is in this many,
    /// which may be up to 64.
    Threshold(usize),
    /// From one random permutation after another, so that all are used equally often.
    Uniform,
}

/// What [`Graph::generate`] makes.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Parameters {
    /// The number of source blocks, k: up to 2^20.
    pub source_count: usize,
    /// The number of coded blocks: from k to 2^22.
    pub block_count: usize,
    /// Larger values need fewer XORs and more blocks. Over 0, up to 1000; 0.1 by default.
    pub c: f64,
    /// Luby's bound on the chance of failure. From 10^-12 to 1; 0.5 by default.
    pub delta: f64,
    /// Uniform by default.
    pub coverage: Coverage,
    /// Make the first k coded blocks the source blocks themselves, and no others of degree one.
    /// Off by default.
    pub original_blocks: bool,
    /// Draw graphs until one decodes from all of its blocks. On by default.
    pub guaranteed: bool,
    /// The same parameters give the same graph, but only within one release: store the graph.
    pub seed: u64,
}

impl Parameters {
    /// The defaults, for `block_count` coded blocks of `source_count` source blocks.
    pub fn new(source_count: usize, block_count: usize) -> Self {
        Self {
            source_count,
            block_count,
            c: 0.1,
            delta: 0.5,
            coverage: Coverage::Uniform,
            original_blocks: false,
            guaranteed: true,
            seed: 0,
        }
    }

    fn check(&self) -> Result<(), Error> {
        let Self { c, delta, .. } = *self;
        check_counts(self.source_count, self.block_count)?;
        require!(
            c > 0.0 && c <= 1000.0,
            "c must be over 0 and at most 1000, not {c}"
        );
        require!(
            (1e-12..=1.0).contains(&delta),
            "delta must be from 1e-12 to 1, not {delta}"
        );
        if let Coverage::Threshold(threshold) = self.coverage {
            let most = MAX_THRESHOLD
                .min(self.block_count - self.original_count() + usize::from(self.original_blocks));
            require!(
                threshold <= most,
                "the coverage threshold can be at most {most}, not {threshold}"
            );
        }
        Ok(())
    }

    fn original_count(&self) -> usize {
        if self.original_blocks {
            self.source_count
        } else {
            0
        }
    }

    fn draw(&self, degrees: &RobustSoliton, random: &mut Rng) -> Graph {
        let k = self.source_count;
        let mut blocks: Vec<Vec<u32>> = (0..self.original_count() as u32)
            .map(|source| vec![source])
            .collect();
        let mut deck = Deck {
            cards: (0..k as u32).collect(),
            dealt: 0,
        };
        while blocks.len() < self.block_count {
            if self.coverage != Coverage::Uniform {
                deck.dealt = 0;
            }
            blocks.push(deck.deal(degrees.sample(random), random));
        }
        if let Coverage::Threshold(threshold) = self.coverage {
            let mut coverage = vec![0; k];
            blocks
                .iter()
                .flatten()
                .for_each(|&source| coverage[source as usize] += 1);
            for (source, mut count) in (0..).zip(coverage) {
                while count < threshold {
                    let block = &mut blocks[random.usize(self.original_count()..self.block_count)];
                    if !block.contains(&source) {
                        block.push(source);
                        count += 1;
                    }
                }
            }
        }
        blocks.iter_mut().for_each(|block| block.sort_unstable());
        Graph {
            source_count: k,
            blocks,
        }
    }
}

/// The source blocks, shuffled as they are dealt.
struct Deck {
    cards: Vec<u32>,
    dealt: usize,
}

impl Deck {
    /// `count` different cards. None comes round again until all have been dealt.
    fn deal(&mut self, count: usize, random: &mut Rng) -> Vec<u32> {
        let size = self.cards.len();
        let from_this_round = count.min(size - self.dealt);
        let mut hand = self.take(from_this_round, size, random).to_vec();
        if hand.len() < count {
            // The hand so far lies at the back, and must not be drawn twice.
            self.dealt = 0;
            hand.extend(self.take(count - from_this_round, size - from_this_round, random));
        }
        hand
    }

    fn take(&mut self, count: usize, end: usize, random: &mut Rng) -> &[u32] {
        let positions = self.dealt..self.dealt + count;
        positions
            .clone()
            .for_each(|position| self.cards.swap(position, random.usize(position..end)));
        self.dealt += count;
        &self.cards[positions]
    }
}

impl Graph {
    /// Draws a graph with degrees from the robust soliton distribution.
    pub fn generate(parameters: &Parameters) -> Result<Self, Error> {
        parameters.check()?;
        let Parameters {
            source_count,
            block_count,
            c,
            delta,
            ..
        } = *parameters;
        let least_degree = if parameters.original_blocks {
            source_count.min(2)
        } else {
            1
        };
        let degrees = RobustSoliton::new(source_count, c, delta, least_degree);
        let mut random = Rng::with_seed(parameters.seed);
        let mut graphs = (0..ATTEMPTS).map(|_| parameters.draw(&degrees, &mut random));
        graphs.find(|graph| !parameters.guaranteed || graph.is_decodable()).ok_or_else(|| {
            Error::Parameters(format!(
                "none of {ATTEMPTS} graphs with {block_count} blocks decodes: use more blocks, or the original blocks"
            ))
        })
    }
}
