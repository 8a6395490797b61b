//! The kernel's side of a volume. This is the only layer that names a fuser type.

mod adapter;
mod cache;
mod caller;
mod mount;
mod privileged;
mod reply;
mod table;

pub use mount::{Access, Connection, Flags, Mount, check_available};
pub use table::MountEntry;
