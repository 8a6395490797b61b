use super::construction::array::{is_prime, x_code};
use super::decoder::Cache;
use super::error::require;
use super::kernel::{Geometry, Kernel};
use super::schedule::{Checks, Equations};
use super::strips::StripSet;
use super::{Error, Isa, Options};

const MAX_STRIPS: usize = 37;

/// X-code: a prime number n of strips, any two of which may be lost.
///
/// It is vertical, so it is no [`Family`](super::Family). A cell is n packets, and in every strip
/// the first n-2 of them are data and the last two parity.
///
/// ```
/// use twillfs::codec::{Options, XCode};
///
/// let code = XCode::new(5, Options::default())?;
/// let mut strips = [1, 2, 3, 4, 5].map(|byte| vec![byte; code.cell_bytes()]);
/// code.encode(&mut strips.each_mut().map(|strip| &mut strip[..]))?;
/// let encoded = strips.clone();
///
/// strips[0].fill(0);
/// strips[3].fill(0);
/// code.reconstruct(&mut strips.each_mut().map(|strip| &mut strip[..]), 0b01001)?;
/// assert_eq!(strips, encoded);
/// # Ok::<(), twillfs::codec::Error>(())
/// ```
pub struct XCode {
    checks: Checks,
    options: Options,
    encoder: Kernel,
    decoders: Cache<Kernel>,
}

impl XCode {
    /// Compiles the encoder for `strip_count` strips: a prime from 3 to 37.
    pub fn new(strip_count: usize, mut options: Options) -> Result<Self, Error> {
        let (equations, data, parity) = Self::encoding(strip_count)?;
        let encoder = compile(&equations, strip_count, data, parity, &options)?;
        options.isa = Some(encoder.isa());
        Ok(Self {
            checks: x_code(strip_count),
            options,
            encoder,
            decoders: Cache::new(),
        })
    }

    /// The equations, with the packets that are their inputs and outputs.
    pub(crate) fn encoding(n: usize) -> Result<(Equations, Vec<usize>, Vec<usize>), Error> {
        require!(
            (3..=MAX_STRIPS).contains(&n) && is_prime(n),
            "x-code needs k+2, its number of strips, to be a prime from 3 to {MAX_STRIPS}, not {n}"
        );
        let (data, parity): (Vec<usize>, Vec<usize>) =
            (0..n * n).partition(|packet| packet % n < n - 2);
        Ok((x_code(n).solve(&data, &parity)?, data, parity))
    }

    /// The tier that it runs on.
    pub fn isa(&self) -> Isa {
        self.encoder.isa()
    }

    /// What the length of a strip must be a multiple of.
    pub fn cell_bytes(&self) -> usize {
        self.encoder.geometry().cell_bytes()
    }

    /// Fills in the parity packets of every cell of all the strips.
    pub fn encode(&self, stripe: &mut [&mut [u8]]) -> Result<(), Error> {
        self.encoder.run(&[], stripe)
    }

    /// Overwrites the strips whose bits are set in `lost` with what they held.
    pub fn reconstruct(&self, stripe: &mut [&mut [u8]], lost: u64) -> Result<(), Error> {
        let n = self.checks.w;
        require!(lost >> n == 0, "this x-code has only strips 0 to {}", n - 1);
        let available = n - lost.count_ones() as usize;
        if available < n - 2 {
            return Err(Error::TooManyErasures {
                available,
                needed: n - 2,
            });
        }
        let left = !lost & ((1 << n) - 1);
        let pattern = (StripSet::from_mask(left), StripSet::from_mask(lost));
        let decoder = self.decoders.get_or_build(pattern, || {
            let (known, wanted) = (self.checks.packets_of(left), self.checks.packets_of(lost));
            compile(
                &self.checks.solve(&known, &wanted)?,
                n,
                known,
                wanted,
                &self.options,
            )
        })?;
        decoder.run(&[], stripe)
    }
}

fn compile(
    equations: &Equations,
    n: usize,
    inputs: Vec<usize>,
    outputs: Vec<usize>,
    options: &Options,
) -> Result<Kernel, Error> {
    let geometry = Geometry {
        source_count: 0,
        target_count: n,
        w: n,
        packet_bytes: options.packet_bytes,
        inputs,
        outputs,
    };
    Kernel::new(equations, geometry, options)
}

impl std::fmt::Debug for XCode {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("XCode")
            .field("strip_count", &self.checks.w)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}
