//! Where a kernel's packets lie, and the checks that keep it inside them.

use crate::codec::Error;
use crate::codec::construction::shape::{MAX_K, MAX_M};

/// The entry of the strip table that points at the room for intermediate results. Before it, there
/// is room for a decoder that reads k strips and writes all k+m.
pub(super) const SCRATCH: usize = 2 * MAX_K + MAX_M;

/// The most of each packet that any tier handles at once, and so the size of a scratch slot.
pub(super) const WORD_BYTES: usize = 64;

/// Less of each strip than this is coded sooner than another thread can be handed it.
const MIN_RANGE_BYTES: usize = 16 << 10;

/// Packet s·w+r is packet r of strip s, counting sources and then targets. Inputs may lie in any
/// strip, outputs only in targets.
#[derive(Debug, Clone)]
pub(crate) struct Geometry {
    pub source_count: usize,
    pub target_count: usize,
    pub w: usize,
    pub packet_bytes: usize,
    pub inputs: Vec<usize>,
    pub outputs: Vec<usize>,
}

/// An entry of the strip table, and an offset within a cell.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub strip: usize,
    pub offset: usize,
}

impl Place {
    pub fn scratch(slot: usize) -> Self {
        Self {
            strip: SCRATCH,
            offset: slot * WORD_BYTES,
        }
    }
}

impl Geometry {
    /// Every packet of the sources is an input, and every packet of the targets an output.
    pub fn whole_strips(
        source_count: usize,
        target_count: usize,
        w: usize,
        packet_bytes: usize,
    ) -> Self {
        let inputs = (0..source_count * w).collect();
        let outputs = (source_count * w..(source_count + target_count) * w).collect();
        Self {
            source_count,
            target_count,
            w,
            packet_bytes,
            inputs,
            outputs,
        }
    }

    pub fn strip_count(&self) -> usize {
        self.source_count + self.target_count
    }

    pub fn cell_bytes(&self) -> usize {
        self.w * self.packet_bytes
    }

    /// How much of each strip to give a thread of the current rayon pool: whole cells.
    pub fn bytes_per_thread(&self, strip_bytes: usize) -> usize {
        let share_bytes = strip_bytes.div_ceil(rayon::current_num_threads());
        (share_bytes.max(MIN_RANGE_BYTES)).next_multiple_of(self.cell_bytes())
    }

    pub(super) fn locate(&self, packet: usize) -> Place {
        Place {
            strip: packet / self.w,
            offset: packet % self.w * self.packet_bytes,
        }
    }

    /// Whether the targets are all written, and never read.
    pub(super) fn replaces_targets(&self) -> bool {
        let targets = self.source_count * self.w..self.strip_count() * self.w;
        self.inputs.iter().all(|&input| input < targets.start)
            && self.outputs.iter().copied().eq(targets)
    }

    /// What memory safety rests on, besides `strip_bytes`.
    pub(super) fn is_sound(&self) -> bool {
        let targets = self.source_count * self.w..self.strip_count() * self.w;
        self.strip_count() <= SCRATCH
            && self.inputs.iter().all(|&input| input < targets.end)
            && self.outputs.iter().all(|output| targets.contains(output))
    }

    /// The length that all the strips share, if their number and that length are right.
    pub fn strip_bytes(
        &self,
        sources: &[&[u8]],
        targets: &[impl AsRef<[u8]>],
    ) -> Result<usize, Error> {
        let Self {
            source_count,
            target_count,
            ..
        } = *self;
        if (sources.len(), targets.len()) != (source_count, target_count) {
            return Err(Error::Buffers(format!(
                "expected {source_count} strips in and {target_count} out, not {} and {}",
                sources.len(),
                targets.len()
            )));
        }
        let mut lengths = sources
            .iter()
            .map(|source| source.len())
            .chain(targets.iter().map(|target| target.as_ref().len()));
        let strip_bytes = lengths.next().unwrap_or(0);
        if let Some(other) = lengths.find(|&length| length != strip_bytes) {
            return Err(Error::Buffers(format!(
                "strips must be of one length, not {strip_bytes} and {other} bytes"
            )));
        }
        let cell_bytes = self.cell_bytes();
        if !strip_bytes.is_multiple_of(cell_bytes) {
            return Err(Error::Buffers(format!(
                "a strip must be a whole number of {cell_bytes}-byte cells, not {strip_bytes} bytes"
            )));
        }
        Ok(strip_bytes)
    }
}
