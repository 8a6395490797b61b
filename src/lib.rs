//! An erasure-coded filesystem over ordinary directories, and the XOR codec under it.

#[cfg(feature = "filesystem")]
mod base;
#[cfg(feature = "filesystem")]
mod cli;
#[cfg(all(test, feature = "filesystem"))]
mod compatibility;
#[cfg(feature = "filesystem")]
mod control;
#[cfg(feature = "filesystem")]
mod crypto;
#[cfg(feature = "filesystem")]
mod daemon;
#[cfg(feature = "filesystem")]
mod extract;
#[cfg(feature = "filesystem")]
mod fs;
#[cfg(feature = "filesystem")]
mod fuse;
#[cfg(feature = "filesystem")]
mod jobs;
#[cfg(feature = "filesystem")]
mod lab;
#[cfg(feature = "filesystem")]
mod member;
#[cfg(feature = "filesystem")]
mod meta;
#[cfg(all(feature = "filesystem", any(test, fuzzing)))]
mod simulation;
#[cfg(feature = "filesystem")]
mod snapshots;
#[cfg(feature = "filesystem")]
mod store;
#[cfg(feature = "filesystem")]
mod text;
#[cfg(feature = "filesystem")]
mod volume;

#[cfg(feature = "filesystem")]
#[doc(hidden)]
pub use cli::run;
#[cfg(all(feature = "filesystem", fuzzing))]
pub use simulation::fuzzing;

pub mod codec;
