//! What snapshots keep, in the one table.
//!
//! Live keys stay as they are. A snapshot reads the first version of a record that was saved for it
//! or for a later one, and otherwise the live record. Extents are split and joined by the mover,
//! so they have no versions by key: each says when it was born, and a saved one also how long it
//! lasted.
//!
//! The changes since each snapshot have an index, by generation. It names every record that has a
//! version, and the ranges of files, joined where they touch, that were written or removed. It is
//! what `diff` and `send` read, what a deletion sweeps, and what a rollback undoes.

mod index;
mod reading;
mod records;
mod rollback;
mod saving;
mod sweep;
