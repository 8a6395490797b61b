//! XOR erasure codes, compiled to machine code at run time.

mod bitmatrix;
mod code;
mod coder;
mod error;
mod kernel;
mod schedule;

pub use code::{Code, Family};
pub use coder::{Codec, Decoder};
pub use error::Error;

/// The packet size of volumes, and the library's default: one cache line.
pub const PACKET_BYTES: usize = 64;
