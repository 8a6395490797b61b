//! What labels, roots and the table record of a volume's history.

use serde::{Deserialize, Serialize};

use crate::member::MemberId;

/// One writable mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MountId {
    pub epoch: u32,
    /// Copies of a volume, and halves that were mounted apart, reach the same epoch.
    pub random: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RootId {
    pub epoch: u32,
    /// Counts roots, across mounts.
    pub commit: u64,
    pub random: u64,
}

/// Where a mount left off, as the next one found it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    pub last: RootId,
    /// The mark of the journal that followed that root, and how many of its records were taken.
    pub journal: u64,
    pub records: u32,
    /// Enough members were heard to show that nothing later had been acknowledged.
    pub is_closed: bool,
    /// The others. Only they can hold a write that a crash cut short.
    pub unheard: Vec<MemberId>,
}

impl RootId {
    pub fn mount(self) -> MountId {
        MountId {
            epoch: self.epoch,
            random: self.random,
        }
    }
}
