//! XORs of whole blocks, on the same kernels as every other code.

use std::sync::OnceLock;

use crate::codec::bitmatrix::xor_into;
use crate::codec::kernel::{Geometry, Kernel};
use crate::codec::schedule::Equations;
use crate::codec::{Error, Options, PACKET_BYTES};

/// The most sources that one pass over the target takes.
const FAN_IN: usize = 8;

/// Sets `target` to the XOR of `sources`, which are at least one, and all of its length.
pub(super) fn assign(target: &mut [u8], sources: &[&[u8]]) -> Result<(), Error> {
    sources
        .chunks(FAN_IN)
        .enumerate()
        .try_for_each(|(pass, sources)| combine(target, sources, pass > 0))
}

pub(super) fn add(target: &mut [u8], source: &[u8]) -> Result<(), Error> {
    combine(target, &[source], true)
}

fn combine(target: &mut [u8], sources: &[&[u8]], keep_target: bool) -> Result<(), Error> {
    let (body, tail) = target.split_at_mut(target.len() / PACKET_BYTES * PACKET_BYTES);
    if !keep_target {
        tail.fill(0);
    }
    let mut bodies = [&[][..]; FAN_IN];
    for (source_body, source) in bodies.iter_mut().zip(sources) {
        *source_body = &source[..body.len()];
        xor_into(tail, &source[body.len()..]);
    }
    kernel(sources.len(), keep_target)?.run(&bodies[..sources.len()], &mut [body])
}

fn kernel(source_count: usize, keep_target: bool) -> Result<&'static Kernel, Error> {
    static KERNELS: [[OnceLock<Result<Kernel, Error>>; 2]; FAN_IN] =
        [const { [const { OnceLock::new() }; 2] }; FAN_IN];
    let kernel = KERNELS[source_count - 1][usize::from(keep_target)].get_or_init(|| {
        let mut geometry = Geometry::whole_strips(source_count, 1, 1, PACKET_BYTES);
        geometry.inputs.extend(keep_target.then_some(source_count));
        let mut equations = Equations::new(geometry.inputs.len());
        equations.outputs = vec![equations.add_sum(geometry.inputs.clone())];
        Kernel::new(&equations, geometry, &Options::default())
    });
    kernel.as_ref().map_err(Error::clone)
}
