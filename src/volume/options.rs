//! How a volume is opened.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::Keeper;
use crate::member::bucket::Terms;
use crate::member::verdict::Quorum;

/// How the directories of a mount were arrived at. Only one that the user has named may be a copy.
#[derive(Clone, Debug, Default)]
pub struct Provenance {
    /// What followed the `@`, if they were searched for.
    pub searched_for: Option<String>,
    /// Those that a glob has matched.
    pub matched: Vec<PathBuf>,
    pub adoption: Adoption,
}

/// What a mount that writes makes of the copies that it is given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Adoption {
    /// A search goes on taking them for copies.
    Never,
    /// They become members, and if there is no original among them, a volume of their own.
    #[default]
    Copies,
    /// They become a volume of their own, being clones that cannot be told from their originals.
    Clones,
}

impl Provenance {
    pub fn is_named(&self, path: &Path) -> bool {
        self.searched_for.is_none() && !self.matched.iter().any(|it| it == path)
    }
}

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
    pub provenance: Provenance,
    /// A member that has been lost for this long is rebuilt on the others.
    pub rebuild_after: Option<Duration>,
    /// Without one, an encrypted volume is refused.
    pub keeper: Option<Arc<Keeper>>,
    /// For the members that are in buckets.
    pub terms: Terms,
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
            provenance: Provenance::default(),
            rebuild_after: None,
            keeper: None,
            terms: Terms::default(),
        }
    }
}
