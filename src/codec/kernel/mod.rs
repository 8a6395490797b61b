//! Runs equations over strips. All of the codec's `unsafe` is below this module.

mod portable;

use super::Error;
use super::code::MAX_STRIPS;
use super::schedule::Equations;
use portable::Interpreter;

/// The start of each source strip, then of each target strip.
type StripTable = [*mut u8; MAX_STRIPS];

/// Where a kernel's packets lie. Packet s·w+r is packet r of strip s, counting sources and then
/// targets. Inputs may lie in any strip, outputs only in targets.
#[derive(Debug, Clone)]
pub(crate) struct Geometry {
    pub source_count: usize,
    pub target_count: usize,
    pub w: usize,
    pub packet_bytes: usize,
    pub inputs: Vec<usize>,
    pub outputs: Vec<usize>,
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

    fn strip_count(&self) -> usize {
        self.source_count + self.target_count
    }

    fn cell_bytes(&self) -> usize {
        self.w * self.packet_bytes
    }

    /// The packet's strip, and its offset in a cell.
    fn locate(&self, packet: usize) -> (usize, usize) {
        (packet / self.w, packet % self.w * self.packet_bytes)
    }

    /// What memory safety rests on, besides the lengths that each call checks.
    fn is_sound(&self) -> bool {
        let targets = self.source_count * self.w..self.strip_count() * self.w;
        self.strip_count() <= MAX_STRIPS
            && self.inputs.iter().all(|&input| input < targets.end)
            && self.outputs.iter().all(|output| targets.contains(output))
    }
}

pub(crate) struct Kernel {
    geometry: Geometry,
    interpreter: Interpreter,
}

impl Kernel {
    pub fn new(equations: &Equations, geometry: Geometry) -> Result<Self, Error> {
        if !geometry.is_sound() {
            return Err(Error::Kernel("its packets lie outside its strips".into()));
        }
        Ok(Self {
            interpreter: Interpreter::new(equations, &geometry),
            geometry,
        })
    }

    pub fn run(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), Error> {
        let strip_bytes = self.strip_bytes(sources, targets)?;
        let mut strips: StripTable = [std::ptr::null_mut(); MAX_STRIPS];
        let sources = sources.iter().map(|source| source.as_ptr().cast_mut());
        let targets = targets.iter_mut().map(|target| target.as_mut_ptr());
        strips
            .iter_mut()
            .zip(sources.chain(targets))
            .for_each(|(entry, strip)| *entry = strip);
        // SAFETY: the strips' number and length were just checked, and `new` saw that the geometry
        // writes only to targets, which are borrowed mutably.
        unsafe { self.interpreter.run(&self.geometry, &strips, strip_bytes) };
        Ok(())
    }

    /// The length that all the strips share, if they suit this kernel.
    pub fn strip_bytes(&self, sources: &[&[u8]], targets: &[&mut [u8]]) -> Result<usize, Error> {
        let Geometry {
            source_count,
            target_count,
            ..
        } = self.geometry;
        if (sources.len(), targets.len()) != (source_count, target_count) {
            return Err(Error::Buffers(format!(
                "expected {source_count} strips to read and {target_count} to write, not {} and {}",
                sources.len(),
                targets.len()
            )));
        }
        let mut lengths = sources
            .iter()
            .map(|source| source.len())
            .chain(targets.iter().map(|target| target.len()));
        let strip_bytes = lengths.next().unwrap_or(0);
        if let Some(other) = lengths.find(|&length| length != strip_bytes) {
            return Err(Error::Buffers(format!(
                "strips must be of one length, not {strip_bytes} and {other} bytes"
            )));
        }
        let cell_bytes = self.geometry.cell_bytes();
        if !strip_bytes.is_multiple_of(cell_bytes) {
            return Err(Error::Buffers(format!(
                "a strip must be a whole number of {cell_bytes}-byte cells, not {strip_bytes} bytes"
            )));
        }
        Ok(strip_bytes)
    }
}
