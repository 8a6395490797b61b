//! What is done with snapshots: naming, scheduling, weighing, comparing, sending and receiving them.

mod diff;
mod names;
mod receive;
mod schedule;
mod send;
pub mod stream;
mod twins;
mod weighing;

pub use diff::{Difference, diff};
pub use names::{check_name, find, select, take};
pub use receive::{Unfinished, abort, receive, unfinished};
pub use schedule::Scheduler;
pub use send::{Parcel, send};
pub use weighing::{Relief, Weighing};

type Result<T> = std::result::Result<T, crate::volume::Error>;
