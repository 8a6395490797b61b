//! The kernel for one failure pattern, and the cache that such kernels live in.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use lru::LruCache;
use parking_lot::Mutex;

use super::kernel::{Geometry, Kernel};
use super::program::Program;
use super::schedule::{Equations, strips_in};
use super::strips::StripSet;
use super::wide::{Multiplier, decoding_matrix};
use super::{Code, Error, Options};

/// Computes some strips of a stripe from k others. It comes from [`Codec::decoder`](super::Codec::decoder).
pub struct Decoder {
    sources: StripSet,
    program: Program,
}

impl Decoder {
    /// `available` holds at least k of the code's strips.
    pub(super) fn new(
        code: &Code,
        options: &Options,
        available: StripSet,
        wanted: StripSet,
    ) -> Result<Self, Error> {
        let (k, w) = (code.k(), code.w());
        if code.is_wide() {
            let sources = available.iter().take(k).collect();
            let matrix = decoding_matrix(code, sources, wanted)?;
            let program = Program::Wide(Multiplier::new(&matrix, k, w, options)?);
            return Ok(Self { sources, program });
        }
        let (sources, equations) = cheapest_sources(code, available.mask(), wanted.mask())?;
        check_against_encoding(code, &equations, sources, wanted.mask())?;
        let geometry = Geometry::whole_strips(k, wanted.count(), w, options.packet_bytes);
        Ok(Self {
            sources: StripSet::from_mask(sources),
            program: Program::Narrow(Kernel::new(&equations, geometry, options)?),
        })
    }

    /// The k strips that it reads: bit i is strip i. Any from 64 on are only in
    /// [`Decoder::source_strips`].
    pub fn sources(&self) -> u64 {
        self.sources.mask()
    }

    /// The indices of the k strips that it reads, in ascending order.
    pub fn source_strips(&self) -> impl Iterator<Item = usize> + use<> {
        self.sources.iter()
    }

    /// Computes the wanted strips from [`Decoder::sources`]. Both lists are in ascending order of
    /// strip. All strips have one length, any whole number of cells, and any alignment.
    pub fn decode(&self, sources: &[&[u8]], wanted: &mut [&mut [u8]]) -> Result<(), Error> {
        self.program.run(sources, wanted)
    }

    /// [`Decoder::decode`], with the cells shared out over the current rayon pool.
    pub fn decode_parallel(
        &self,
        sources: &[&[u8]],
        wanted: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        self.program.run_parallel(sources, wanted)
    }
}

impl std::fmt::Debug for Decoder {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Decoder")
            .field("sources", &Vec::from_iter(self.source_strips()))
            .finish_non_exhaustive()
    }
}

/// Takes every data strip that survives, and makes up k with the parity that needs the fewest XORs.
fn cheapest_sources(code: &Code, available: u64, wanted: u64) -> Result<(u64, Equations), Error> {
    let checks = code.checks();
    let data = available & code.data_strips();
    let choices = (0..1 << code.m())
        .map(|parity: u64| data | parity << code.k())
        .filter(|sources| sources & !available == 0 && sources.count_ones() as usize == code.k());
    let solved =
        choices.filter_map(|sources| Some((sources, checks.solve_strips(sources, wanted).ok()?)));
    let cheapest = solved.min_by_key(|(_, equations)| equations.xor_count());
    cheapest.ok_or(Error::TooManyErasures {
        available: available.count_ones() as usize,
        needed: code.k(),
    })
}

/// A kernel is checked against its equations. This checks that the equations undo the encoding.
fn check_against_encoding(
    code: &Code,
    equations: &Equations,
    sources: u64,
    wanted: u64,
) -> Result<(), Error> {
    const SAMPLE_BYTES: usize = 16;
    let strip_bytes = code.w() * SAMPLE_BYTES;
    let mut stripe = vec![0; code.k() * strip_bytes];
    fastrand::Rng::with_seed(1).fill(&mut stripe);
    stripe.extend(code.encoding()?.flatten().multiply(&stripe, SAMPLE_BYTES));
    let pick = |strips| -> Vec<u8> {
        strips_in(strips)
            .flat_map(|strip| &stripe[strip * strip_bytes..][..strip_bytes])
            .copied()
            .collect()
    };
    if equations.flatten().multiply(&pick(sources), SAMPLE_BYTES) != pick(wanted) {
        return Err(Error::Kernel(
            "the decoding equations do not undo the encoding".into(),
        ));
    }
    Ok(())
}

type Slot<T> = Arc<OnceLock<Result<Arc<T>, Error>>>;

/// The most recently used kernels, by failure pattern.
pub(super) struct Cache<T> {
    slots: Mutex<LruCache<(StripSet, StripSet), Slot<T>>>,
    built: AtomicU64,
}

impl<T> Cache<T> {
    /// A kernel is a page or a few, so a full cache is some megabytes.
    pub const CAPACITY: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

    pub fn new() -> Self {
        Self {
            slots: Mutex::new(LruCache::sparse(Self::CAPACITY)),
            built: AtomicU64::new(0),
        }
    }

    /// Threads that ask for the same new pattern wait for one build, and hold up no other pattern.
    pub fn get_or_build(
        &self,
        key: (StripSet, StripSet),
        build: impl FnOnce() -> Result<T, Error>,
    ) -> Result<Arc<T>, Error> {
        let slot = self.slots.lock().get_or_insert(key, Slot::default).clone();
        let built = slot.get_or_init(|| {
            self.built.fetch_add(1, Ordering::Relaxed);
            build().map(Arc::new)
        });
        built.clone()
    }

    pub fn built(&self) -> u64 {
        self.built.load(Ordering::Relaxed)
    }
}
