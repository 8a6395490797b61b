//! The `twillfs` command, driven from outside on real mounts.
//!
//! These need root, FUSE and the programs that `scripts/test` installs. `scripts/soak` runs the
//! same tests at full size.

mod boot;
mod commands;
mod crashes;
mod disks;
mod filesystems;
mod full;
mod growing;
mod healing;
mod kernel;
mod media;
mod monitoring;
mod posix;
mod programs;
mod project;
mod races;
mod refusals;
mod sandbox;
mod shortages;
mod sleeping;
mod space;
mod stopping;
mod survival;
mod trust;
mod volume;
