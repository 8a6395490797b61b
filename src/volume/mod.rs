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
mod destroy;
mod error;
pub mod finding;
mod history;
mod labels;
mod ledger;
mod locked;
mod membership;
mod newest;
mod open;
mod opening;
mod options;
mod parts;
mod paths;
mod reserves;
mod roster;
mod shrink;
mod space;
mod takeover;
mod unlock;

pub use admission::Effect;
pub use background::{FRAGMENT_BYTES, MOST_SCATTERED_FILES};
pub use backlog::Backlog;
#[cfg(any(test, fuzzing))]
pub use catalog::Catalog;
pub use catalog::{EXTENTS_PER_STEP, State};
#[cfg(any(test, fuzzing))]
pub use create::format;
pub use create::{Blueprint, Created, Encryption, Shape, create};
pub use destroy::Doomed;
pub use error::{Errno, Error, Refusal};
pub use ledger::Ledger;
pub use locked::{Glimpse, Locked};
pub use options::{Adoption, Options, Provenance};
pub use parts::Volume;
pub use paths::{MadeDirectories, check_apart, directory_at, directory_found_at};
pub use reserves::memory_beside;
pub use roster::{MOST_MEMBERS, Newcomer, Occupancy};
pub use shrink::{Density, Eagerness, Shrinking};
pub use space::{Need, Usage};
pub use unlock::{Keeper, Lock, Unlocked, key_error};
