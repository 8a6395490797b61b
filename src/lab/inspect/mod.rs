//! Looking inside a code.

mod render;
mod report;

pub use report::Report;
