//! `twillfs bench lt`

use super::output::Output;
use crate::cli::{Failure, size};
use crate::codec::lt::Coverage;
use crate::lab::bench::Report;
use crate::lab::bench::lt::{self, Setup};
use crate::text;

const THRESHOLD: usize = 3;
const MAX_DATA_BYTES: u64 = 4 << 30;

#[derive(Clone, Copy, clap::ValueEnum)]
enum CoverageName {
    Random,
    Threshold,
    Uniform,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Source blocks
    #[arg(short, default_value_t = 1024)]
    k: usize,
    /// The robust soliton's C; several values, joined by commas, give a row each
    #[arg(short, value_delimiter = ',', default_value = "1")]
    c: Vec<f64>,
    /// The robust soliton's delta
    #[arg(long, default_value_t = 0.1)]
    delta: f64,
    /// How each coded block's sources are chosen
    #[arg(long, value_enum, default_value = "uniform")]
    coverage: CoverageName,
    /// Make the source blocks the first coded blocks
    #[arg(long)]
    original_blocks: bool,
    /// Graphs to average over [default: 200 at k = 1024, and fewer for a larger k]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    trials: Option<u64>,
    /// The data to time decoding on
    #[arg(long, default_value = "128M", value_parser = size::parse)]
    size: u64,
    #[command(flatten)]
    pub output: Output,
}

impl Arguments {
    pub fn measure(&self) -> Result<Report, Failure> {
        if self.size > MAX_DATA_BYTES {
            return Err(Failure::usage(format!(
                "the size can be at most {}",
                text::size(MAX_DATA_BYTES)
            )));
        }
        let coverage = match self.coverage {
            CoverageName::Random => Coverage::Random,
            CoverageName::Threshold => Coverage::Threshold(THRESHOLD),
            CoverageName::Uniform => Coverage::Uniform,
        };
        let setup = Setup {
            k: self.k,
            c: &self.c,
            delta: self.delta,
            coverage,
            original_blocks: self.original_blocks,
            trials: self.trials,
            data_bytes: self.size,
        };
        Ok(lt::run(&setup, self.output.duration, text::size)?)
    }
}
