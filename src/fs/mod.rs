//! POSIX semantics. Nothing here needs a mount, or knows of members.
//!
//! The kernel checks permissions; this layer does the rest.

mod acl;
mod attributes;
mod claims;
mod content;
mod extended;
mod filesystem;
mod lookups;
mod namespace;
pub mod node_id;
mod ranges;
mod readahead;
mod rename;
pub mod snapshots;
mod streams;
mod transaction;
mod trim;

pub use attributes::{NewAttributes, NewTime, Privileges};
pub use content::Origin;
pub use extended::SetMode;
pub use filesystem::{Filesystem, Node};
pub use namespace::{LONGEST_NAME, NewNode, Owner};
pub use ranges::{Allocation, Seek};
pub use rename::RenameMode;

pub use crate::volume::Errno;

pub type Result<T> = std::result::Result<T, Errno>;
