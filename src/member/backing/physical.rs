//! A physical disk, and what tells it from the others.

use std::hash::{DefaultHasher, Hash, Hasher};

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PhysicalDisk {
    /// Such as `/dev/sda`.
    pub device: String,
    pub serial: Option<String>,
    pub id: DiskId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DiskId {
    Found(u64),
    /// Stands for the unknown disks of this filesystem.
    Under(u64),
}

pub fn fingerprint(name: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    hasher.finish()
}
