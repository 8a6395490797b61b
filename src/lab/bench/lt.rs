//! Uyeda, Xia and Chien's experiment: five coded blocks for each source block, fed to the decoder in
//! random order.

use std::time::{Duration, Instant};

use super::race::{ensure_right, gbps, median, random_bytes};
use super::report::{Report, ShowSize, Style, Table};
use crate::codec::lt::{Coverage, Decoder, Graph, Parameters, Scheduling};
use crate::codec::{self, PACKET_BYTES};
use crate::lab::Error;

const BLOCKS_PER_SOURCE: usize = 5;
const SCHEDULINGS: [(&str, Scheduling); 2] = [
    ("greedy", Scheduling::Greedy),
    ("deferred", Scheduling::Deferred),
];

pub struct Setup<'a> {
    pub k: usize,
    /// Each value of the robust soliton's C gets a row.
    pub c: &'a [f64],
    pub delta: f64,
    pub coverage: Coverage,
    pub original_blocks: bool,
    /// Graphs to average over. By default, fewer for a larger k.
    pub trials: Option<u64>,
    /// The data to time decoding on.
    pub data_bytes: u64,
}

pub fn run(setup: &Setup, duration: Duration, show_size: ShowSize) -> Result<Report, Error> {
    let Setup {
        k,
        delta,
        coverage,
        original_blocks,
        ..
    } = *setup;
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
            show_size(setup.data_bytes)
        ),
        "C",
        Style::Bars,
        2,
    );
    for &c in setup.c {
        let parameters = Parameters {
            c,
            delta,
            coverage,
            original_blocks,
            ..Parameters::new(k, k.saturating_mul(BLOCKS_PER_SOURCE))
        };
        let graph = Graph::generate(&parameters)?;
        let trials = setup
            .trials
            .unwrap_or((200 * 1024 / k as u64).clamp(3, 200));
        let (overhead, xor_counts) = simulate(parameters, trials)?;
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
            time_decoding(&graph, setup.data_bytes as usize, duration)?,
        );
    }
    let mut report = Report::default();
    report.note("overhead", overheads.geometric_mean("overhead"));
    report.note("decode_gbps", speeds.geometric_mean("deferred"));
    report.tables = vec![overheads, xors, speeds];
    Ok(report)
}

/// The mean overhead, and the mean XORs of each scheduling. Blocks of one byte are enough for that.
fn simulate(parameters: Parameters, trials: u64) -> Result<(f64, [f64; 2]), codec::Error> {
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
fn arrivals(graph: &Graph, seed: u64) -> Result<Vec<usize>, codec::Error> {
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
) -> Result<u64, codec::Error> {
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
) -> Result<Vec<(&'static str, f64)>, Error> {
    let block_bytes = data_bytes
        .div_ceil(graph.source_count())
        .next_multiple_of(PACKET_BYTES);
    let data = random_bytes(graph.source_count() * block_bytes)?;
    let arrivals = arrivals(graph, 0)?;
    let mut blocks = random_bytes(arrivals.len() * block_bytes)?;
    for (&index, block) in arrivals.iter().zip(blocks.chunks_mut(block_bytes)) {
        graph.encode(index, &data, block)?;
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
                Some(scheduling) => drop(decode(
                    graph,
                    &mut found,
                    scheduling,
                    arrivals.iter().copied().zip(blocks.chunks(block_bytes)),
                )?),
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
