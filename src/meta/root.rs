//! The root: the one page whose write makes a commit.
//!
//! The first two pages of each member's `meta` file hold its two latest roots. A new root goes over
//! the older one, so a write torn on every member at once still leaves the last commit.

use std::io;

use serde::{Deserialize, Serialize};

use super::pages::Pointer;
use crate::member::{Buffer, Caching, Disk, FileName, MemberId, PAGE, VolumeId, record};

pub const MAGIC: record::Magic = *b"twillROT";
pub const ROOT_SLOTS: u32 = 2;
const REMEMBERED_MOUNTS: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RootId {
    pub epoch: u32,
    pub commit: u64,
    /// Random for each mount. Halves that were mounted apart can reach the same epoch.
    pub mount: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub volume: VolumeId,
    pub id: RootId,
    /// The latest root known to have reached a majority when this one was written.
    pub settled: RootId,
    /// Marks the journal records that follow this commit.
    pub journal: u64,
    /// The members on which every page of this commit was durable before the root was written.
    pub holders: Vec<MemberId>,
    /// Of the redb file.
    pub length: u64,
    pub table: Pointer,
    /// The last root of each earlier mount, oldest first.
    pub history: Vec<RootId>,
}

/// What one member's two root pages hold.
#[derive(Clone, Debug, Default)]
pub struct Roots {
    pub newest: Option<Root>,
    /// The page to write next.
    pub spare_slot: u32,
}

impl Root {
    pub fn genesis(volume: VolumeId) -> Self {
        Self {
            volume,
            id: RootId::default(),
            settled: RootId::default(),
            journal: 0,
            holders: Vec::new(),
            length: 0,
            table: Pointer::default(),
            history: Vec::new(),
        }
    }

    pub fn parse(page: &[u8]) -> Option<Self> {
        let root: Self = record::decode(record::unseal(&MAGIC, page)?)?;
        (root.history.len() <= REMEMBERED_MOUNTS && root.id.commit < 1 << 63).then_some(root)
    }

    pub(super) fn begin_mount(&mut self, epoch: u32, mount: u64) {
        if self.history.len() == REMEMBERED_MOUNTS {
            self.history.remove(0);
        }
        self.history.push(self.id);
        self.id = RootId {
            epoch,
            mount,
            ..self.id
        };
    }

    /// Whether `other` follows a commit that was acknowledged and that this root knows nothing of.
    /// A commit that a crash cut short is not such a one.
    pub fn has_diverged_from(&self, other: &Self) -> bool {
        let theirs = other.settled;
        let forgotten = self
            .history
            .first()
            .is_some_and(|oldest| theirs.epoch < oldest.epoch);
        let includes = |ours: &RootId| {
            (ours.epoch, ours.mount) == (theirs.epoch, theirs.mount) && ours.commit >= theirs.commit
        };
        !forgotten && !self.history.iter().chain([&self.id]).any(includes)
    }
}

impl Roots {
    pub fn read(disk: &dyn Disk, volume: VolumeId) -> Self {
        let read = |slot: u32| {
            let mut page = Buffer::zeroed(PAGE);
            disk.read(
                FileName::Meta,
                u64::from(slot) * PAGE as u64,
                &mut page,
                Caching::Direct,
            )
            .ok()?;
            Some((
                Root::parse(&page).filter(|root| root.volume == volume)?,
                slot,
            ))
        };
        match (0..ROOT_SLOTS)
            .filter_map(read)
            .max_by_key(|(root, _)| root.id)
        {
            Some((root, slot)) => Self {
                newest: Some(root),
                spare_slot: 1 - slot,
            },
            None => Self::default(),
        }
    }
}

pub(super) fn write_root(disk: &dyn Disk, slot: u32, sealed: &[u8]) -> io::Result<()> {
    disk.write(
        FileName::Meta,
        u64::from(slot) * PAGE as u64,
        sealed,
        Caching::Direct,
    )?;
    disk.sync(FileName::Meta)
}
