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
mod exposure;
mod feasibility;
mod heal;
mod inspect;
mod mover;
mod patch;
mod reclaim;
mod relocate;
mod report;
mod request;
mod room;
mod status;
mod tasks;
mod worker;

pub use advice::Step;
pub use inspect::inspect;
pub use report::{
    Counters, Event, EventKind, Holdup, JobKind, JobReport, JobStatus, LastScrub, MemberState,
    MemberStatus, MountStanding, SetAside, Status, VolumeState,
};
pub use request::Request;
pub use worker::{Jobs, Worker};

type Result<T> = std::result::Result<T, crate::volume::Error>;
