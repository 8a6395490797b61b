//! Tests that hold the on-disk format still.

mod frozen;
mod snapshots;
mod vectors;
