//! An erasure-coded filesystem over ordinary directories, and the XOR codec under it.

#[cfg(feature = "filesystem")]
mod cli;

#[cfg(feature = "filesystem")]
pub use cli::run;

pub mod codec;
