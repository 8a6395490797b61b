//! One backing directory behind a trait: label, I/O and health.
//! This is the only layer that touches backing files.

mod backing;
mod buffer;
mod disk;
mod host;
mod intercept;
pub mod label;
mod lane;
mod link;
mod local;
pub mod record;
mod round;
mod set;
mod shortage;
mod unverified;
pub mod verdict;

pub use backing::{
    Backing, Mount, MountTable, disk_tolerance, fstab_mountpoints, sharing_warnings,
};
pub use buffer::Buffer;
pub use disk::{
    Access, Caching, Directory, Disk, FileName, Glance, PAGE, Presence, is_absence, is_full,
    vanished,
};
pub use host::{Host, Signal};
pub use intercept::Delayed;
pub use label::{Label, MemberId, VolumeId};
pub use link::{Link, Traffic};
pub use local::LocalDirectory;
pub use round::{Round, on_each};
pub use set::{Member, Members};
pub use shortage::{is_short_of_resources, is_shortage, log_shortage_if_over};
pub use unverified::Unverified;
