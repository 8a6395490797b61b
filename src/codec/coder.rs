use std::sync::{Arc, OnceLock};

use super::decoder::Cache;
use super::error::require;
use super::kernel::{Geometry, Kernel};
use super::program::Program;
use super::schedule::Equations;
use super::strips::StripSet;
use super::wide::Multiplier;
use super::{Code, Decoder, Error, Isa, Options, Schedule};

/// How much of each strip `verify` encodes at a time, so as to compare it while it is in cache.
const VERIFY_BYTES: usize = 4096;

/// A code with its compiled kernels. Make one, and share it between threads.
///
/// The strips of one call all have the same length, which is any whole number of cells. They may
/// have any alignment. In a set of strips, bit i is strip i: the k data strips, then the m parity.
/// For codes of more than 64 strips, the calls that take such a set have twins that take indices.
pub struct Codec {
    code: Code,
    options: Options,
    encoder: Program,
    decoders: Cache<Decoder>,
    updaters: Vec<OnceLock<Result<Program, Error>>>,
}

impl Codec {
    /// Compiles the encoder for this CPU, with 64-byte packets.
    pub fn new(code: Code) -> Result<Self, Error> {
        Self::with_options(code, Options::default())
    }

    /// Compiles the encoder. The options also hold for every kernel compiled later.
    pub fn with_options(code: Code, mut options: Options) -> Result<Self, Error> {
        let (k, m, w) = (code.k(), code.m(), code.w());
        let encoder = if code.is_wide() {
            Program::Wide(Multiplier::new(code.coefficients(), k, w, &options)?)
        } else {
            let geometry = Geometry::whole_strips(k, m, w, options.packet_bytes);
            Program::Narrow(Kernel::new(&code.encoding()?, geometry, &options)?)
        };
        options.isa = Some(encoder.isa());
        let updaters = (0..code.k()).map(|_| OnceLock::new()).collect();
        Ok(Self {
            code,
            options,
            encoder,
            decoders: Cache::new(),
            updaters,
        })
    }

    /// The code that it applies.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// The tier that it runs on.
    pub fn isa(&self) -> Isa {
        self.encoder.isa()
    }

    /// What the length of a strip must be a multiple of.
    pub fn cell_bytes(&self) -> usize {
        self.encoder.geometry().cell_bytes()
    }

    /// Computes the m parity strips of k data strips.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), Error> {
        self.encoder.run(data, parity)
    }

    /// [`Codec::encode`], with the cells shared out over the current rayon pool.
    pub fn encode_parallel(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), Error> {
        self.encoder.run_parallel(data, parity)
    }

    /// Whether `parity` is the parity of `data`.
    pub fn verify(&self, data: &[&[u8]], parity: &[&[u8]]) -> Result<bool, Error> {
        let strip_bytes = self.encoder.geometry().strip_bytes(data, parity)?;
        let step_bytes = VERIFY_BYTES.next_multiple_of(self.cell_bytes());
        let mut buffer = vec![0; parity.len() * step_bytes];
        for start in (0..strip_bytes).step_by(step_bytes) {
            let range = start..strip_bytes.min(start + step_bytes);
            let data: Vec<&[u8]> = data.iter().map(|strip| &strip[range.clone()]).collect();
            let mut expected: Vec<&mut [u8]> =
                buffer.chunks_mut(range.len()).take(parity.len()).collect();
            self.encode(&data, &mut expected)?;
            if expected
                .iter()
                .zip(parity)
                .any(|(expected, strip)| **expected != strip[range.clone()])
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Brings `parity` up to date after data strip `strip` has changed from `old` to `new`, without
    /// reading the other data.
    ///
    /// ```
    /// use twillfs::codec::{Code, Codec};
    ///
    /// let codec = Codec::new(Code::auto(2, 2)?)?;
    /// let [kept, old, new, mut p, mut q] = [1, 2, 3, 0, 0].map(|byte| vec![byte; codec.cell_bytes()]);
    /// codec.encode(&[&kept, &old], &mut [&mut p, &mut q])?;
    /// codec.update(1, &old, &new, &mut [&mut p, &mut q])?;
    /// assert!(codec.verify(&[&kept, &new], &[&p, &q])?);
    /// # Ok::<(), twillfs::codec::Error>(())
    /// ```
    pub fn update(
        &self,
        strip: usize,
        old: &[u8],
        new: &[u8],
        parity: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        require!(
            strip < self.code.k(),
            "the data strips are 0 to {}, not {strip}",
            self.code.k() - 1
        );
        let updater = self.updaters[strip].get_or_init(|| self.compile_updater(strip));
        updater
            .as_ref()
            .map_err(Error::clone)?
            .run(&[old, new], parity)
    }

    /// Overwrites the strips in the set `lost` with what they held. `stripe` is all k+m strips.
    pub fn reconstruct(&self, stripe: &mut [&mut [u8]], lost: u64) -> Result<(), Error> {
        self.reconstruct_set(stripe, StripSet::from_mask(lost))
    }

    /// [`Codec::reconstruct`], with the lost strips named by their indices, in any order.
    ///
    /// ```
    /// use twillfs::codec::{Code, Codec};
    ///
    /// let codec = Codec::new(Code::auto(200, 56)?)?;
    /// let mut stripe: Vec<_> = (0..=255).map(|byte| vec![byte; codec.cell_bytes()]).collect();
    /// let mut strips: Vec<_> = stripe.iter_mut().map(|strip| &mut strip[..]).collect();
    /// codec.reconstruct_strips(&mut strips, &Vec::from_iter(200..256))?; // This encodes.
    ///
    /// strips[150].fill(0);
    /// codec.reconstruct_strips(&mut strips, &[150, 200])?;
    /// assert_eq!(strips[150][0], 150);
    /// # Ok::<(), twillfs::codec::Error>(())
    /// ```
    pub fn reconstruct_strips(
        &self,
        stripe: &mut [&mut [u8]],
        lost: &[usize],
    ) -> Result<(), Error> {
        self.reconstruct_set(stripe, StripSet::from_indices(lost, self.strip_count())?)
    }

    fn reconstruct_set(&self, stripe: &mut [&mut [u8]], lost: StripSet) -> Result<(), Error> {
        let strip_count = self.strip_count();
        if stripe.len() != strip_count {
            return Err(Error::Buffers(format!(
                "expected {strip_count} strips, not {}",
                stripe.len()
            )));
        }
        let decoder = self.decoder_of_sets(lost.others(strip_count), lost)?;
        let mut read = decoder.source_strips().peekable();
        let (mut sources, mut wanted) = (Vec::with_capacity(self.code.k()), Vec::new());
        for (index, strip) in stripe.iter_mut().enumerate() {
            if lost.contains(index) {
                wanted.push(&mut **strip);
            } else if read.next_if_eq(&index).is_some() {
                sources.push(&**strip);
            }
        }
        decoder.decode(&sources, &mut wanted)
    }

    /// The decoder that computes the strips `wanted` from the cheapest k of those `available`. It is
    /// compiled on first use, and then kept in an LRU cache.
    ///
    /// ```
    /// use twillfs::codec::{Code, Codec};
    ///
    /// let codec = Codec::new(Code::auto(2, 2)?)?;
    /// let [a, b, mut p, mut q, mut found] = [1, 2, 0, 0, 0].map(|byte| vec![byte; codec.cell_bytes()]);
    /// codec.encode(&[&a, &b], &mut [&mut p, &mut q])?;
    ///
    /// let decoder = codec.decoder(0b1100, 0b0010)?;
    /// assert_eq!(decoder.sources(), 0b1100);
    /// decoder.decode(&[&p, &q], &mut [&mut found])?;
    /// assert_eq!(found, b);
    /// # Ok::<(), twillfs::codec::Error>(())
    /// ```
    pub fn decoder(&self, available: u64, wanted: u64) -> Result<Arc<Decoder>, Error> {
        self.decoder_of_sets(StripSet::from_mask(available), StripSet::from_mask(wanted))
    }

    /// [`Codec::decoder`], with the strips named by their indices. Those `wanted` are in ascending
    /// order, as the decoder will make them.
    pub fn decoder_of_strips(
        &self,
        available: &[usize],
        wanted: &[usize],
    ) -> Result<Arc<Decoder>, Error> {
        require!(
            wanted.is_sorted(),
            "the wanted strips must be in ascending order"
        );
        let set = |indices| StripSet::from_indices(indices, self.strip_count());
        self.decoder_of_sets(set(available)?, set(wanted)?)
    }

    pub(super) fn decoder_of_sets(
        &self,
        available: StripSet,
        wanted: StripSet,
    ) -> Result<Arc<Decoder>, Error> {
        let (k, m) = (self.code.k(), self.code.m());
        require!(
            available.is_within(k + m) && wanted.is_within(k + m),
            "a {k}+{m} code has only strips 0 to {}",
            k + m - 1
        );
        if available.count() < k {
            return Err(Error::TooManyErasures {
                available: available.count(),
                needed: k,
            });
        }
        self.decoders.get_or_build((available, wanted), || {
            Decoder::new(&self.code, &self.options, available, wanted)
        })
    }

    /// Compiles now every decoder that [`Codec::reconstruct`] could need. Shapes with more than 2048
    /// failure patterns are refused: 10+4 has 1470.
    pub fn compile_all_decoders(&self) -> Result<(), Error> {
        let (k, m, most) = (
            self.code.k(),
            self.code.m(),
            Cache::<Decoder>::CAPACITY.get(),
        );
        let mut patterns = vec![StripSet::default()];
        for strip in 0..k + m {
            let with_room = patterns.iter().filter(|lost| lost.count() < m);
            patterns.extend(with_room.map(|lost| lost.with(strip)).collect::<Vec<_>>());
            require!(
                patterns.len() <= most + 1,
                "{k}+{m} has more than {most} failure patterns: compile them on demand"
            );
        }
        patterns[1..]
            .iter()
            .try_for_each(|&lost| self.decoder_of_sets(lost.others(k + m), lost).map(drop))
    }

    /// How many decoders have been compiled so far.
    pub fn compiled_decoders(&self) -> u64 {
        self.decoders.built()
    }

    fn strip_count(&self) -> usize {
        self.code.k() + self.code.m()
    }

    /// The inputs are the old strip, the new strip and the parity. The outputs are the parity again.
    fn compile_updater(&self, strip: usize) -> Result<Program, Error> {
        let (k, m, w) = (self.code.k(), self.code.m(), self.code.w());
        if self.code.is_wide() {
            let rows = self.code.coefficients().chunks(k);
            let matrix = Vec::from_iter(rows.flat_map(|row| [row[strip]; 2]));
            return Ok(Program::Wide(
                Multiplier::new(&matrix, 2, w, &self.options)?.adding(),
            ));
        }
        let mut equations = Equations::new((2 + m) * w);
        let changes: Vec<_> = (0..w)
            .map(|packet| equations.add_sum(vec![packet, w + packet]))
            .collect();
        for (parity, row) in (2 * w..).zip(self.code.encoding()?.flatten().rows) {
            let changes = (0..w)
                .filter(|packet| row[strip * w + packet])
                .map(|packet| changes[packet]);
            let sum = equations.add_sum(changes.chain([parity]).collect());
            equations.outputs.push(sum);
        }
        let mut geometry = Geometry::whole_strips(2, m, w, self.options.packet_bytes);
        geometry.inputs = (0..equations.input_count).collect();
        // Another schedule might read a parity packet again after overwriting it.
        let options = Options {
            schedule: Some(Schedule::Structured),
            ..self.options
        };
        Kernel::new(&equations.tidy(), geometry, &options).map(Program::Narrow)
    }
}

impl std::fmt::Debug for Codec {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Codec")
            .field("code", &self.code)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}
