//! From a code's checks to a short list of XORs.

mod checks;
mod equations;

pub(crate) use checks::{Checks, strips_in};
pub(crate) use equations::Equations;
