//! The speed of the codec, and the experiments of the papers behind it.

pub mod chart;
pub mod codec;
pub mod families;
mod isa_l;
mod jerasure;
pub mod lt;
mod race;
#[cfg(feature = "peers")]
mod reed_solomon_simd;
mod report;
pub mod scheduling;
pub mod techniques;
pub mod threads;

pub use race::STAGGER_BYTES;
pub use report::Report;
