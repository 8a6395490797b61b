//! Sobe and Schumann's experiment: direct and iterative equations, data-parallel and
//! function-parallel, over thread counts.

use std::time::Duration;

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::race::{Entrant, Pool, STRIP_BYTES, ensure_right, race};
use super::report::{Report, ShowSize, Style, Table};
use crate::codec::{self, Code, Codec, Family, Options, Schedule, SplitEncoder};
use crate::lab::Error;

const K: usize = 10;
const M: usize = 4;

/// The data coded on each visit to a thread pool. Threads that have slept take some milliseconds to
/// settle on cores of their own, so short visits would measure little else.
const BATCH_BYTES: usize = 640 << 20;

/// The paper's packet. With smaller ones, function-parallel threads write neighbouring cache lines.
const LARGE_PACKET_BYTES: usize = 1024;

const DATA_PARALLEL: &str = "data-parallel, iterative";

pub fn run(duration: Duration, show_size: ShowSize) -> Result<Report, Error> {
    let core_count = std::thread::available_parallelism().map_or(1, usize::from);
    let pools = (0..=core_count.ilog2())
        .map(|power| ThreadPoolBuilder::new().num_threads(1 << power).build());
    let pools: Vec<ThreadPool> = pools
        .collect::<Result<_, _>>()
        .map_err(|error| Error::Failed(error.to_string()))?;
    let mut report = Report::default();
    for strip_bytes in [STRIP_BYTES, 8 * STRIP_BYTES] {
        let table = measure(&pools, strip_bytes, duration, show_size)?;
        if let [Some(one), Some(two)] = [0, 1].map(|row| table.rows.get(row)?.get(DATA_PARALLEL)) {
            report.note(
                &format!("two_threads_times_one_{}k", strip_bytes >> 10),
                two / one,
            );
        }
        report.tables.push(table);
    }
    Ok(report)
}

fn measure(
    pools: &[ThreadPool],
    strip_bytes: usize,
    duration: Duration,
    show_size: ShowSize,
) -> Result<Table, Error> {
    let mut buffers = Pool::one_stripe(K + M, strip_bytes)?;
    let mut stripes = buffers.stripes(K, M);
    let mut entrants = Vec::new();
    for threads in pools {
        for (entrant, reference) in encoders(threads, strip_bytes)? {
            let (data, parity) = &mut stripes[0];
            parity.iter_mut().for_each(|strip| strip.fill(0));
            (entrant.coder)(data, parity)?;
            let parity: Vec<&[u8]> = parity.iter().map(|strip| &**strip).collect();
            ensure_right(reference.verify(data, &parity)?, &entrant.name)?;
            entrants.push(entrant);
        }
    }
    let speeds = race(&entrants, &mut stripes, duration)?;
    let title = format!(
        "Encoding cauchy {K}+{M}, {} strips in cache, GB/s of data",
        show_size(strip_bytes as u64)
    );
    let mut table = Table::new(title, "threads", Style::Lines, 1);
    for (threads, speeds) in pools.iter().zip(speeds.chunks(speeds.len() / pools.len())) {
        table.push(threads.current_num_threads(), speeds.iter().cloned());
    }
    Ok(table)
}

/// Each with a codec to check it by.
fn encoders(
    threads: &ThreadPool,
    strip_bytes: usize,
) -> Result<Vec<(Entrant<'_>, Codec)>, codec::Error> {
    let code = Code::new(Family::Cauchy, K, M)?;
    let direct = Options {
        schedule: Some(Schedule::Direct),
        ..Options::default()
    };
    let large_packets = Options {
        packet_bytes: LARGE_PACKET_BYTES,
        ..direct
    };
    let mut encoders = Vec::new();
    for (name, options) in [
        (DATA_PARALLEL, Options::default()),
        ("data-parallel, direct", direct),
    ] {
        let codec = Codec::with_options(code.clone(), options)?;
        let entrant = batched(name, threads, strip_bytes, move |data, parity| {
            codec.encode_parallel(data, parity)
        });
        encoders.push((entrant, Codec::new(code.clone())?));
    }
    for (name, options) in [
        ("function-parallel", direct),
        ("function-parallel, 1 KiB packets", large_packets),
    ] {
        let split = SplitEncoder::new(&code, options, threads.current_num_threads())?;
        let entrant = batched(name, threads, strip_bytes, move |data, parity| {
            split.encode(data, parity)
        });
        encoders.push((entrant, Codec::with_options(code.clone(), options)?));
    }
    Ok(encoders)
}

fn batched<'a>(
    name: &str,
    threads: &'a ThreadPool,
    strip_bytes: usize,
    encode: impl Fn(&[&[u8]], &mut [&mut [u8]]) -> Result<(), codec::Error> + Sync + 'a,
) -> Entrant<'a> {
    let calls = BATCH_BYTES / (K * strip_bytes);
    Entrant::new(name, calls * K * strip_bytes, move |data, parity| {
        threads.install(|| (0..calls).try_for_each(|_| encode(data, parity)))
    })
}
