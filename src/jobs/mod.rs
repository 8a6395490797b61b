//! Background work: healing, reclaiming space, and the jobs that users start.
//!
//! One worker does all of it, a step at a time. It alone repairs, moves or deletes what is in the
//! log, so none of these can race with another.

mod advice;
mod audit;
mod bare;
mod board;
mod census;
mod damage;
mod defragment;
mod exposure;
mod feasibility;
mod heal;
mod inspect;
mod mover;
mod naming;
mod orders;
mod patch;
mod reclaim;
mod relocate;
mod report;
mod request;
mod room;
mod scales;
mod scattered;
mod sharing;
mod snapshots;
mod spare;
mod status;
mod tasks;
mod weight;
mod worker;

pub use advice::Step;
pub use inspect::{history, inspect, look};
pub use orders::{Obeyed, Order, Steering};
pub use report::{
    Counters, Event, EventKind, Holdup, JobKind, JobReport, JobStatus, LastScrub, LayoutShare,
    MemberState, MemberStatus, MountStanding, SetAside, SnapshotStatus, Status, VolumeState,
};
pub use request::{NewBuckets, Request};
pub use worker::{Jobs, Worker};

type Result<T> = std::result::Result<T, crate::volume::Error>;
