//! What the parity is. How it gets computed is the business of `schedule` and `kernel`.

pub(crate) mod array;
pub(crate) mod cauchy;
mod family;
pub(crate) mod field;
pub(crate) mod shape;

pub use family::Family;
