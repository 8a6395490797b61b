//! The kernel's side of a volume. This is the only layer that names a fuser type.

mod adapter;
mod cache;
mod caller;
mod flags;
mod mount;
mod privileged;
mod reply;
mod table;

pub use flags::{Access, Flags};
pub use mount::{Connection, Mount, check_available};
pub use table::MountEntry;
