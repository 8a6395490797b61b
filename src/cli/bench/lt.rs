//! Uyeda, Xia and Chien's experiment: five coded blocks for each source block, fed to the decoder in
//! random order.

use std::time::{Duration, Instant};

use super::race::{ensure_right, gbps, median, random_bytes};
use super::report::{Output, Report, Style, Table};
use crate::cli::code::failure;
use crate::cli::{Failure, size};
use crate::codec::lt::{Coverage, Decoder, Graph, Parameters, Scheduling};
use crate::codec::{Error, PACKET_BYTES};

const BLOCKS_PER_SOURCE: usize = 5;
const THRESHOLD: usize = 3;
const MAX_DATA_BYTES: u64 = 4 << 30;
const SCHEDULINGS: [(&str, Scheduling); 2] = [
    ("greedy", Scheduling::Greedy),
    ("deferred", Scheduling::Deferred),
];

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

pub fn run(arguments: &Arguments) -> Result<Report, Failure> {
    let Arguments {
        k,
        delta,
        original_blocks,
        ..
    } = *arguments;
    if arguments.size > MAX_DATA_BYTES {
        return Err(Failure::usage(format!(
            "the size can be at most {}",
            size::format(MAX_DATA_BYTES)
        )));
    }
    let coverage = match arguments.coverage {
        CoverageName::Random => Coverage::Random,
        CoverageName::Threshold => Coverage::Threshold(THRESHOLD),
        CoverageName::Uniform => Coverage::Uniform,
    };
    let mut overheads = Table::new(
        format!("Blocks needed, divided by k = {k}, with delta = {delta}"),
        "C",
        Style::Bars,
        3,
    );
    let mut xors = Table::new("XORs of whole blocks in decoding", "C", Style::Bars, 0);
    let mut speeds = Table::new(
        format!(
            "Decoding {} on one thread, GB/s",
            size::format(arguments.size)
        ),
        "C",
        Style::Bars,
        2,
    );
    for &c in &arguments.c {
        let parameters = Parameters {
            c,
            delta,
            coverage,
            original_blocks,
            ..Parameters::new(k, k.saturating_mul(BLOCKS_PER_SOURCE))
        };
        let graph = Graph::generate(&parameters).map_err(failure)?;
        let trials = arguments
            .trials
            .unwrap_or((200 * 1024 / k as u64).clamp(3, 200));
        let (overhead, xor_counts) = simulate(parameters, trials).map_err(failure)?;
        overheads.push(c, [("overhead", overhead)]);
        xors.push(
            c,
            SCHEDULINGS
                .iter()
                .map(|scheduling| scheduling.0)
                .zip(xor_counts),
        );
        speeds.push(
            c,
            time_decoding(&graph, arguments.size as usize, arguments.output.duration)?,
        );
    }
    let mut report = Report::default();
    report.note("overhead", overheads.geometric_mean("overhead"));
    report.note("decode_gbps", speeds.geometric_mean("deferred"));
    report.tables = vec![overheads, xors, speeds];
    Ok(report)
}

/// The mean overhead, and the mean XORs of each scheduling. Blocks of one byte are enough for that.
fn simulate(parameters: Parameters, trials: u64) -> Result<(f64, [f64; 2]), Error> {
    let (mut block_count, mut xor_counts) = (0, [0; 2]);
    let mut data = vec![0; parameters.source_count];
    for seed in 0..trials {
        let graph = Graph::generate(&Parameters { seed, ..parameters })?;
        let arrivals = arrivals(&graph, seed)?;
        block_count += arrivals.len();
        for ((_, scheduling), xor_count) in SCHEDULINGS.into_iter().zip(&mut xor_counts) {
            *xor_count += decode(
                &graph,
                &mut data,
                scheduling,
                arrivals.iter().map(|&index| (index, &[0][..])),
            )?;
        }
    }
    let mean = |total: u64| total as f64 / trials as f64;
    Ok((
        mean(block_count as u64) / parameters.source_count as f64,
        xor_counts.map(mean),
    ))
}

/// Coded blocks in random order, up to the one that completes the data.
fn arrivals(graph: &Graph, seed: u64) -> Result<Vec<usize>, Error> {
    let mut order: Vec<usize> = (0..graph.block_count()).collect();
    fastrand::Rng::with_seed(!seed).shuffle(&mut order);
    let mut data = vec![0; graph.source_count()];
    let mut decoder = Decoder::new(graph, &mut data, Scheduling::Deferred)?;
    let mut needed = 1;
    while needed < order.len() && !decoder.push(order[needed - 1], [0])? {
        needed += 1;
    }
    order.truncate(needed);
    Ok(order)
}

/// Returns the number of XORs.
fn decode<'a>(
    graph: &Graph,
    data: &mut [u8],
    scheduling: Scheduling,
    blocks: impl Iterator<Item = (usize, &'a [u8])>,
) -> Result<u64, Error> {
    let mut decoder = Decoder::new(graph, data, scheduling)?;
    for (index, block) in blocks {
        decoder.push(index, block)?;
    }
    Ok(decoder.xor_count())
}

/// From the first block to the last byte, in turn with a plain copy of the data.
fn time_decoding(
    graph: &Graph,
    data_bytes: usize,
    duration: Duration,
) -> Result<Vec<(&'static str, f64)>, Failure> {
    let block_bytes = data_bytes
        .div_ceil(graph.source_count())
        .next_multiple_of(PACKET_BYTES);
    let data = random_bytes(graph.source_count() * block_bytes)?;
    let arrivals = arrivals(graph, 0).map_err(failure)?;
    let mut blocks = random_bytes(arrivals.len() * block_bytes)?;
    for (&index, block) in arrivals.iter().zip(blocks.chunks_mut(block_bytes)) {
        graph.encode(index, &data, block).map_err(failure)?;
    }

    let mut found = data.clone();
    let entrants = [
        SCHEDULINGS
            .map(|(name, scheduling)| (name, Some(scheduling)))
            .as_slice(),
        &[("memcpy", None)],
    ]
    .concat();
    let mut speeds = vec![Vec::new(); entrants.len()];
    let started = Instant::now();
    while started.elapsed() < duration || speeds[0].len() < 3 {
        for (&(name, scheduling), speeds) in entrants.iter().zip(&mut speeds) {
            found.fill(0);
            let start = Instant::now();
            match scheduling {
                Some(scheduling) => drop(
                    decode(
                        graph,
                        &mut found,
                        scheduling,
                        arrivals.iter().copied().zip(blocks.chunks(block_bytes)),
                    )
                    .map_err(failure)?,
                ),
                None => found.copy_from_slice(&data),
            }
            speeds.push(gbps(data.len(), start.elapsed()));
            ensure_right(found == data, name)?;
        }
    }
    Ok(entrants
        .iter()
        .map(|entrant| entrant.0)
        .zip(speeds.into_iter().map(median))
        .collect())
}
