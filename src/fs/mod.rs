//! POSIX semantics, write buffering and the commit. Nothing here needs a mount.
//!
//! The kernel checks permissions; this layer does the rest.
//!
//! Locks, in the order they are taken: `admission`, `budget`, `commits`, `intake`, `writer`, `state`. An
//! operation is one hold of `state`, and changes everything or nothing.

mod acl;
mod attributes;
mod budget;
mod commit;
mod content;
mod create;
mod error;
mod extended;
mod flush;
mod health;
mod last_look;
mod lookups;
mod membership;
mod namespace;
mod older_copy;
mod open;
mod options;
mod paths;
mod ranges;
mod readahead;
mod readmission;
mod rename;
mod reserves;
mod roster;
mod shrink;
mod space;
mod survey;
mod trim;
mod volume;

pub use attributes::{NewAttributes, NewTime, Privileges};
pub use budget::Effect;
pub use content::Origin;
#[cfg(any(test, fuzzing))]
pub use create::format;
pub use create::{Shape, create};
pub use error::{Errno, Error, Refusal};
pub use extended::SetMode;
pub use health::Occupancy;
pub use membership::Newcomer;
pub use namespace::{LONGEST_NAME, NewNode, Owner};
pub use options::Options;
pub use paths::{MadeDirectories, check_apart, local_directory};
pub use ranges::{Allocation, Seek};
pub use rename::RenameMode;
pub use shrink::Density;
pub use space::{Need, Usage};
pub use volume::{Node, State, Volume};

pub type Result<T> = std::result::Result<T, Errno>;
