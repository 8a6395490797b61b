//! Times rival coders on the same buffers. They take short turns, so that whatever else the machine
//! is doing slows them alike, and each is given its median turn.

use std::time::{Duration, Instant};

use crate::codec;
use crate::lab::Error;

/// Short enough that most turns are never interrupted.
const TURN_IN_CACHE: Duration = Duration::from_millis(1);
/// Long enough that an entrant pays for writing back its own results.
const TURN_FROM_RAM: Duration = Duration::from_millis(20);
const MIN_TURNS: usize = 3;

pub const STRIP_BYTES: usize = 128 << 10;

/// Strips a power of two apart would compete for the same few sets of each cache.
pub const STAGGER_BYTES: usize = 5 * 64;
const PAGE_BYTES: usize = 4096;

/// Codes one stripe: reads the first list of strips, and writes the second.
pub type Coder<'a> = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]]) -> Result<(), codec::Error> + 'a>;

pub struct Entrant<'a> {
    pub name: String,
    /// The data that one call codes.
    pub data_bytes: usize,
    pub coder: Coder<'a>,
}

impl<'a> Entrant<'a> {
    pub fn new(
        name: impl ToString,
        data_bytes: usize,
        coder: impl Fn(&[&[u8]], &mut [&mut [u8]]) -> Result<(), codec::Error> + 'a,
    ) -> Self {
        Self {
            name: name.to_string(),
            data_bytes,
            coder: Box::new(coder),
        }
    }
}

pub type Stripe<'a> = (Vec<&'a [u8]>, Vec<&'a mut [u8]>);

/// Stripes of random bytes.
pub struct Pool {
    allocations: Vec<Vec<u8>>,
    /// Where the first strip of each allocation starts, and how far apart the rest are.
    start: usize,
    stride: usize,
    strip_count: usize,
    strip_bytes: usize,
}

impl Pool {
    /// One stripe, which stays in cache if it fits.
    pub fn one_stripe(strip_count: usize, strip_bytes: usize) -> Result<Self, Error> {
        Self::new(strip_count, strip_bytes, Some(STAGGER_BYTES), 0)
    }

    /// Each strip starts `stagger_bytes` further into a page than the last. With none, each is a
    /// `Vec` of its own, wherever the allocator puts it.
    pub fn new(
        strip_count: usize,
        strip_bytes: usize,
        stagger_bytes: Option<usize>,
        pool_bytes: usize,
    ) -> Result<Self, Error> {
        let stride = stagger_bytes.map_or(strip_bytes, |it| {
            strip_bytes.next_multiple_of(PAGE_BYTES) + it
        });
        let total_strips = (pool_bytes / (strip_count * stride)).max(1) * strip_count;
        let (allocations, start) = if stagger_bytes.is_some() {
            let mut bytes = random_bytes(total_strips * stride + PAGE_BYTES)?;
            let start = bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
            bytes.truncate(start + total_strips * stride);
            (vec![bytes], start)
        } else {
            let strips = (0..total_strips).map(|index| noise(strip_bytes, index));
            (strips.collect::<Result<_, _>>()?, 0)
        };
        Ok(Self {
            allocations,
            start,
            stride,
            strip_count,
            strip_bytes,
        })
    }

    /// Each stripe as its first `source_count` strips, and the `target_count` after those.
    pub fn stripes(&mut self, source_count: usize, target_count: usize) -> Vec<Stripe<'_>> {
        let rooms =
            (self.allocations.iter_mut()).flat_map(|it| it[self.start..].chunks_mut(self.stride));
        let mut strips = rooms.map(|room| &mut room[..self.strip_bytes]).peekable();
        let mut stripes = Vec::new();
        while strips.peek().is_some() {
            let mut sources = Vec::from_iter(strips.by_ref().take(self.strip_count));
            let targets = sources.drain(source_count..).take(target_count).collect();
            stripes.push((sources.into_iter().map(|it| &*it).collect(), targets));
        }
        stripes
    }
}

pub fn random_bytes(count: usize) -> Result<Vec<u8>, Error> {
    noise(count, count)
}

fn noise(count: usize, seed: usize) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    bytes
        .try_reserve_exact(count)
        .map_err(|_| Error::Failed(format!("cannot allocate {count} bytes")))?;
    bytes.resize(count, 0);
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    Ok(bytes)
}

/// Each entrant's name and speed, in 10^9 bytes of data a second.
pub fn race(
    entrants: &[Entrant],
    stripes: &mut [Stripe],
    duration: Duration,
) -> Result<Vec<(String, f64)>, Error> {
    let turn = if stripes.len() == 1 {
        TURN_IN_CACHE
    } else {
        TURN_FROM_RAM
    };
    let mut next = 0;
    let mut run = |entrant: &Entrant, calls: u32| {
        let start = Instant::now();
        for _ in 0..calls {
            let (sources, targets) = &mut stripes[next];
            (entrant.coder)(sources, targets)?;
            next = if next + 1 == stripes.len() {
                0
            } else {
                next + 1
            };
        }
        Ok::<_, Error>(start.elapsed())
    };
    let mut calls = vec![1; entrants.len()];
    for (entrant, calls) in entrants.iter().zip(&mut calls) {
        // The first call may have to compile a kernel, or fetch the stripe.
        run(entrant, 1)?;
        while run(entrant, *calls)? < turn.min(duration) / 2 {
            *calls *= 2;
        }
    }

    let mut speeds = vec![Vec::new(); entrants.len()];
    let mut order: Vec<usize> = (0..entrants.len()).collect();
    let start = Instant::now();
    while start.elapsed() < duration || speeds[0].len() < MIN_TURNS {
        // A fixed order could fall into step with the system's time slices.
        fastrand::shuffle(&mut order);
        for &index in &order {
            let (entrant, calls) = (&entrants[index], calls[index]);
            // The last entrant may have left the caches in another state.
            run(entrant, calls.div_ceil(4))?;
            speeds[index].push(gbps(
                entrant.data_bytes * calls as usize,
                run(entrant, calls)?,
            ));
        }
    }
    Ok(entrants
        .iter()
        .zip(speeds)
        .map(|(entrant, speeds)| (entrant.name.clone(), median(speeds)))
        .collect())
}

pub fn gbps(bytes: usize, time: Duration) -> f64 {
    bytes as f64 / time.as_nanos().max(1) as f64
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A benchmark of a coder that gets the wrong answer would mean nothing.
pub fn ensure_right(right: bool, name: &str) -> Result<(), Error> {
    if right {
        Ok(())
    } else {
        Err(Error::Failed(format!("{name} gave the wrong bytes")))
    }
}
