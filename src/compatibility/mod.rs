//! Tests that hold the on-disk format still.

mod frozen;
mod vectors;
