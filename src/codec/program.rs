//! What computes some strips from others, whichever way the code's width calls for.

use super::kernel::{Geometry, Kernel};
use super::wide::Multiplier;
use super::{Error, Isa};

pub(super) enum Program {
    Narrow(Kernel),
    Wide(Multiplier),
}

impl Program {
    pub fn isa(&self) -> Isa {
        match self {
            Self::Narrow(kernel) => kernel.isa(),
            Self::Wide(multiplier) => multiplier.isa,
        }
    }

    pub fn geometry(&self) -> &Geometry {
        match self {
            Self::Narrow(kernel) => kernel.geometry(),
            Self::Wide(multiplier) => &multiplier.geometry,
        }
    }

    pub fn run(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), Error> {
        match self {
            Self::Narrow(kernel) => kernel.run(sources, targets),
            Self::Wide(multiplier) => multiplier.run(sources, targets),
        }
    }

    pub fn run_parallel(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) -> Result<(), Error> {
        match self {
            Self::Narrow(kernel) => kernel.run_parallel(sources, targets),
            Self::Wide(multiplier) => multiplier.run_parallel(sources, targets),
        }
    }
}
