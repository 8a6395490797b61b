//! The running of a volume: its members, its space, the write buffer and the commit.
//!
//! Each type here has one job, and at most one lock that is held for long. docs/architecture.md
//! lists the locks and their order.

mod admission;
mod background;
mod backlog;
mod buffer;
mod catalog;
mod commit;
mod create;
mod error;
mod ledger;
mod membership;
mod open;
mod options;
mod parts;
mod paths;
mod reserves;
mod roster;
mod shrink;
mod space;

pub use admission::Effect;
pub use backlog::Backlog;
#[cfg(any(test, fuzzing))]
pub use catalog::Catalog;
pub use catalog::{EXTENTS_PER_STEP, State};
#[cfg(any(test, fuzzing))]
pub use create::format;
pub use create::{Shape, create};
pub use error::{Errno, Error, Refusal};
pub use ledger::Ledger;
pub use options::Options;
pub use parts::Volume;
pub use paths::{MadeDirectories, check_apart, local_directory};
pub use roster::{Newcomer, Occupancy};
pub use shrink::{Density, Eagerness, Shrinking};
pub use space::{Need, Usage};
