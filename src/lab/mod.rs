//! The benchmarks, the papers' experiments and code inspection. Nothing here knows of volumes, and
//! nothing prints: results go back to the caller as values.

pub mod bench;
mod choice;
pub mod inspect;
mod matrix;

pub use choice::Choice;
pub use matrix::Matrix;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Codec(#[from] crate::codec::Error),
    #[error("{0}")]
    Failed(String),
}
