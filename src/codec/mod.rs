//! XOR erasure codes, compiled to machine code at run time.
//!
//! A [`Code`] says what the parity is, and a [`Codec`] computes it. With `default-features = false`,
//! the crate is this module alone.
//!
//! Two calls protect bytes of any length. [`Codec::split_stream`] and [`Codec::join_stream`] do the
//! same over readers and writers.
//!
//! ```
//! use twillfs::codec::{Code, Codec};
//!
//! let codec = Codec::new(Code::auto(4, 2)?)?;
//! let shards = codec.split(b"any four of the six will do")?;
//! let left = [&shards[5], &shards[0], &shards[4], &shards[2]];
//! assert_eq!(codec.join(left)?, b"any four of the six will do");
//! # Ok::<(), twillfs::codec::Error>(())
//! ```
//!
//! The other calls work in place on the caller's strips, and allocate none:
//!
//! ```
//! use twillfs::codec::{Code, Codec};
//!
//! let codec = Codec::new(Code::auto(3, 2)?)?;
//! let strip_bytes = 16 * codec.cell_bytes();
//! let [mut a, mut b, mut c] = [1, 2, 3].map(|byte| vec![byte; strip_bytes]);
//! let [mut p, mut q] = [0, 0].map(|byte| vec![byte; strip_bytes]);
//! codec.encode(&[&a, &b, &c], &mut [&mut p, &mut q])?;
//!
//! // Lose any two strips, and name them by their bits.
//! a.fill(0);
//! c.fill(0);
//! assert!(!codec.verify(&[&a, &b, &c], &[&p, &q])?);
//! codec.reconstruct(&mut [&mut a, &mut b, &mut c, &mut p, &mut q], 0b00101)?;
//! assert_eq!((a, c), (vec![1; strip_bytes], vec![3; strip_bytes]));
//! # Ok::<(), twillfs::codec::Error>(())
//! ```
//!
//! An erasure code restores strips that are known to be lost. Finding out which are damaged takes a
//! checksum. Shards carry their own, but for strips it is the caller's to keep.

#![warn(missing_docs)]
// `lab` looks deeper than the library's API does.
#![cfg_attr(not(feature = "filesystem"), allow(dead_code))]

pub(crate) mod bitmatrix;
mod code;
mod coder;
pub(crate) mod construction;
mod decoder;
mod error;
pub(crate) mod kernel;
pub mod lt;
mod options;
mod program;
pub(crate) mod schedule;
pub(crate) mod search;
mod shards;
mod split;
mod strips;
mod wide;
mod xcode;

pub use code::Code;
pub use coder::Codec;
pub use construction::Family;
pub use decoder::Decoder;
pub use error::Error;
pub use kernel::{Isa, Order};
pub use options::Options;
pub use schedule::Schedule;
pub use shards::StreamError;
pub use split::SplitEncoder;
pub use xcode::XCode;

/// The packet size of volumes, and the library's default: one cache line.
pub const PACKET_BYTES: usize = 64;
