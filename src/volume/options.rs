//! How a volume is opened.

use std::path::PathBuf;
use std::time::Duration;

use crate::member::verdict::Quorum;

#[derive(Clone, Debug)]
pub struct Options {
    /// Write nothing to any member.
    pub read_only: bool,
    /// Open read-only however many members are missing.
    pub salvage: bool,
    /// Write even without a majority of the members.
    pub force: bool,
    /// Changes to names and attributes are durable before they return.
    pub synchronous: bool,
    /// For metadata pages.
    pub cache_bytes: u64,
    /// Well under the 5 s that are promised, since a commit takes time too.
    pub commit_interval: Duration,
    pub slow_deadline: Duration,
    /// Longer than a disk takes to spin up.
    pub fail_deadline: Duration,
    /// Added to every member I/O, for benchmarks.
    pub member_delay: Duration,
    /// No member may lie under it, and it may not lie in a member.
    pub mountpoint: Option<PathBuf>,
}

impl Options {
    pub fn quorum(&self) -> Quorum {
        if self.read_only || self.salvage {
            Quorum::ReadOnly
        } else if self.force {
            Quorum::AnyMember
        } else {
            Quorum::Majority
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            read_only: false,
            salvage: false,
            force: false,
            synchronous: false,
            cache_bytes: 32 << 20,
            commit_interval: Duration::from_secs(2),
            slow_deadline: Duration::from_millis(500),
            fail_deadline: Duration::from_secs(25),
            member_delay: Duration::ZERO,
            mountpoint: None,
        }
    }
}
