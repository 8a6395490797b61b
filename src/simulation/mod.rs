//! Runs the shipped code on fake members, from one seed, against a model.
//!
//! In `simulator` faults stay within the redundancy, so any loss is a bug. In `reckless` they do
//! not, and the bug is a loss that twillfs causes. In `filling` the disks run out of room.
//! Those three do one thing at a time. In `interleaved` the seed also says which thread runs next,
//! and so it does in `buckets`, where the members are on servers and daemons supersede each other.

// The fuzz targets need only the fake machine.
#![cfg_attr(not(test), allow(dead_code))]

#[cfg(test)]
mod buckets;
mod budget;
mod compare;
mod content;
mod drive;
pub mod features;
#[cfg(test)]
mod filling;
pub mod fuzzing;
mod healing;
#[cfg(test)]
mod interleaved;
mod machine;
mod medium;
mod model;
mod mount;
mod operation;
mod operator;
mod reckless;
mod replica;
#[cfg(test)]
mod scale;
mod simulator;
mod snapshots;
#[cfg(test)]
mod tests;
mod workload;
