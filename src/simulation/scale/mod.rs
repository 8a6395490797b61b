//! Benchmarks on real threads, the real clock and a real disk, which scripts/bench-scale runs.
//!
//! Each test is one phase, and needs a process of its own. It leaves its volume for the next.

mod files;
mod harness;
mod invented;
mod plan;
mod segments;
mod steps;
