use super::error::require;
use super::{Error, Isa, Order, PACKET_BYTES, Schedule};

/// Each new kernel is checked on whole cells, so their size needs a bound.
const MAX_CELL_BYTES: usize = 4 << 20;

/// How kernels are built. Of these, only `packet_bytes` changes the parity.
///
/// ```
/// use twillfs::codec::{Code, Codec, Isa, Options};
///
/// let mut options = Options::default();
/// options.isa = Some(Isa::Portable);
/// options.packet_bytes = 1000;
/// let codec = Codec::with_options(Code::auto(4, 2)?, options)?;
/// assert_eq!(codec.cell_bytes(), 1000 * codec.code().w());
/// # Ok::<(), twillfs::codec::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The tier. By default, the one that `TWILLFS_ISA` names, or else the CPU's best.
    pub isa: Option<Isa>,
    /// How XORs are shared. By default, whichever is cheapest on the tier. A wide code has no
    /// schedule, and no use for this, `order` or `streaming`.
    pub schedule: Option<Schedule>,
    /// The order of the XORs in machine code. By default, whichever is cheapest on the tier.
    /// The portable tier always finishes one sum before it starts the next.
    pub order: Option<Order>,
    /// Any size that keeps a cell within 4 MiB; 64 by default. A size that is no multiple of the
    /// tier's vectors runs on a narrower tier.
    pub packet_bytes: usize,
    /// Write results past the cache even when a call is small. That is faster for stripes that come
    /// from RAM and whose results are not read again soon. Calls of some megabytes always do.
    pub streaming: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            isa: None,
            schedule: None,
            order: None,
            packet_bytes: PACKET_BYTES,
            streaming: false,
        }
    }
}

impl Options {
    /// The tier on which cells of `w` packets will run.
    pub(crate) fn tier(&self, w: usize) -> Result<Isa, Error> {
        let (packet_bytes, most) = (self.packet_bytes, MAX_CELL_BYTES / w);
        require!(
            (1..=most).contains(&packet_bytes),
            "with w = {w}, a packet must be from 1 to {most} bytes, not {packet_bytes}"
        );
        Ok(Isa::choose(self.isa)?.narrowed_for(packet_bytes))
    }
}
