//! The kernel's side of a volume. This is the only layer that names a fuser type.

mod adapter;
mod cache;
mod caller;
mod crew;
mod flags;
mod maps;
mod mount;
mod privileged;
mod reads;
mod reply;
mod table;

pub use cache::KernelCache;
pub use flags::{Access, Flags};
pub use mount::{Connection, Mount, check_available};
pub use table::MountEntry;
