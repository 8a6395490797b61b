use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use lru::LruCache;
use parking_lot::Mutex;

use super::error::require;
use super::kernel::{Geometry, Kernel};
use super::schedule::strips_in;
use super::{Code, Error, PACKET_BYTES};

const CACHED_DECODERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A code with its compiled kernels.
pub struct Codec {
    code: Code,
    encoder: Decoder,
    decoders: Mutex<LruCache<(u64, u64), Arc<Decoder>>>,
    compiled_decoders: AtomicU64,
}

/// The kernel for one failure pattern.
pub struct Decoder {
    sources: u64,
    kernel: Kernel,
}

impl Codec {
    /// Compiles the encoder.
    pub fn new(code: Code) -> Result<Self, Error> {
        let encoder = Decoder::new(&code, code.data_strips(), code.parity_strips())?;
        let decoders = Mutex::new(LruCache::new(CACHED_DECODERS));
        Ok(Self {
            code,
            encoder,
            decoders,
            compiled_decoders: AtomicU64::new(0),
        })
    }

    /// The code.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// Computes the m parity strips of k data strips.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), Error> {
        self.encoder.decode(data, parity)
    }

    /// The decoder that computes the strips `wanted` from some of those `available`.
    pub fn decoder(&self, available: u64, wanted: u64) -> Result<Arc<Decoder>, Error> {
        let (k, m) = (self.code.k(), self.code.m());
        require!(
            (available | wanted) >> (k + m) == 0,
            "a {k}+{m} code has only strips 0 to {}",
            k + m - 1
        );
        if (available.count_ones() as usize) < k {
            return Err(Error::TooManyErasures {
                available: available.count_ones() as usize,
                needed: k,
            });
        }
        let mut decoders = self.decoders.lock();
        let decoder = decoders.try_get_or_insert((available, wanted), || {
            self.compiled_decoders.fetch_add(1, Ordering::Relaxed);
            let sources = strips_in(available).take(k).map(|strip| 1 << strip).sum();
            Decoder::new(&self.code, sources, wanted).map(Arc::new)
        });
        decoder.cloned()
    }

    /// How many decoders have been compiled so far.
    pub fn compiled_decoders(&self) -> u64 {
        self.compiled_decoders.load(Ordering::Relaxed)
    }
}

impl Decoder {
    fn new(code: &Code, sources: u64, wanted: u64) -> Result<Self, Error> {
        let equations = code.checks().solve_strips(sources, wanted)?;
        log::debug!("{} XORs a cell", equations.xor_count());
        let geometry = Geometry::whole_strips(
            code.k(),
            wanted.count_ones() as usize,
            code.w(),
            PACKET_BYTES,
        );
        let kernel = Kernel::new(&equations, geometry)?;

        let mut stripe = vec![0; code.k() * code.cell_bytes()];
        fastrand::Rng::with_seed(1).fill(&mut stripe);
        stripe.extend(code.bitmatrix()?.multiply(&stripe, PACKET_BYTES));
        let pick = |mask| {
            strips_in(mask)
                .map(|strip| &stripe[strip * code.cell_bytes()..][..code.cell_bytes()])
                .collect::<Vec<_>>()
        };
        let expected = pick(wanted).concat();
        let mut found = vec![0; expected.len()];
        kernel.run(
            &pick(sources),
            &mut found.chunks_mut(code.cell_bytes()).collect::<Vec<_>>(),
        )?;
        if found != expected {
            return Err(Error::Kernel("it disagrees with the reference".into()));
        }
        Ok(Self { sources, kernel })
    }

    /// The strips that [`Decoder::decode`] reads.
    pub fn sources(&self) -> u64 {
        self.sources
    }

    /// Computes the wanted strips. Both lists are in ascending order of strip.
    pub fn decode(&self, sources: &[&[u8]], wanted: &mut [&mut [u8]]) -> Result<(), Error> {
        self.kernel.run(sources, wanted)
    }
}
