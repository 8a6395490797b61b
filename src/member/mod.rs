//! One backing directory or bucket behind a trait: label, I/O and health.
//! This is the only layer that touches backing files or a server.

mod backing;
pub mod bucket;
mod disk;
mod groups;
mod home;
mod id;
mod intercept;
pub mod label;
mod lane;
mod link;
mod local;
mod meter;
mod name;
mod round;
mod set;
mod shortage;
mod sweep;
mod unverified;
pub mod verdict;

pub use backing::{
    Backing, Mount, MountTable, disk_tolerance, fstab_mountpoints, sharing_warnings,
};
pub use disk::{
    Access, Caching, Directory, Disk, FileName, Glance, Presence, is_absence, is_full, vanished,
};
pub use groups::{ALL_GROUPS, next_in_groups, shard_group};
pub use home::Home;
pub use id::{MemberId, VolumeId};
pub use intercept::Delayed;
#[cfg(test)]
pub use intercept::Intercepted;
pub use label::{Label, Notice};
pub use link::{Link, Traffic};
pub use local::LocalDirectory;
pub use meter::{Meter, Requests};
pub use name::{Name, Naming};
pub use round::{Round, on_each};
pub use set::{Member, Members};
pub use shortage::{is_short_of_resources, is_shortage, log_shortage_if_over};
pub use unverified::Unverified;
