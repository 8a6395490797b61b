//! The `twillfs` command, driven from outside on real mounts.
//!
//! These need root, FUSE and the programs that `scripts/test` installs. `scripts/soak` runs the
//! same tests at full size.

mod advice;
mod boot;
mod buckets;
mod commands;
mod compression;
mod crashes;
mod disks;
mod encryption;
mod filesystems;
mod finding;
mod full;
mod growing;
mod healing;
mod kernel;
mod managing;
mod manual;
mod media;
mod metrics;
mod migrating;
mod monitoring;
mod posix;
mod programs;
mod project;
mod races;
mod refusals;
mod replication;
mod samba;
mod sandbox;
mod shortages;
mod sleeping;
mod slips;
mod snapshots;
mod space;
mod stopping;
mod streams;
mod survival;
mod takeover;
mod trust;
mod volume;
