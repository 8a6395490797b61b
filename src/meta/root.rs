//! The root: the one page whose write makes a commit.
//!
//! The first two pages of each member's `meta` file hold its two latest roots. A new root goes over
//! the older one, so a write torn on every member at once still leaves the last commit.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::{Deserialize, Serialize};

use super::pointer::Pointer;
use super::slots::ROOT_SLOTS;
use crate::base::{Buffer, PAGE, record};
use crate::crypto::{KeyTable, Keys, Purpose, Seal};
use crate::member::verdict::{Ending, MountId, RootId};
use crate::member::{Caching, Disk, FileName, MemberId, VolumeId, is_absence};

pub const MAGIC: record::Magic = *b"twillROT";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub volume: VolumeId,
    pub id: RootId,
    /// The latest root known to have reached its quorum when this one was written.
    pub settled: RootId,
    /// Marks the journal records that follow this commit.
    pub journal: u64,
    /// The members on which every page of this commit was durable before the root was written.
    pub holders: Vec<MemberId>,
    /// Of the redb file.
    pub length: u64,
    pub table: Pointer,
    /// Format 1 only: the last root of each of its latest mounts. `parse` turns them into endings.
    history: Vec<RootId>,
    /// Its mount needs a majority for every write. In format 1 that is not known.
    pub needs_majority: bool,
    /// The last root that each member is known to have had, by its commit number.
    pub held: BTreeMap<MemberId, u64>,
    /// Those that are not in the table yet, oldest first. A mount's first commit puts them there.
    pub endings: Vec<Ending>,
    /// The voters that have missed a root since the last one that all of them held.
    pub absentees: BTreeSet<MemberId>,
    /// The k and m of new data.
    pub shape: (u8, u8),
    pub table_seal: Option<Seal>,
    pub key_table: Option<Box<KeyTable>>,
}

/// What one member's two root pages hold.
#[derive(Clone, Debug, Default)]
pub struct Roots {
    pub newest: Option<Root>,
    /// The page to write next.
    pub spare_slot: u32,
    pub had_errors: bool,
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
            needs_majority: true,
            held: BTreeMap::new(),
            endings: Vec::new(),
            absentees: BTreeSet::new(),
            shape: (0, 0),
            table_seal: None,
            key_table: None,
        }
    }

    /// With keys, only an authentic root counts. An encrypted volume's can be read without them.
    pub fn parse(page: &[u8], keys: Option<&Keys>) -> Option<Self> {
        let mut payload = record::unseal(&MAGIC, page)?;
        if let Some(keys) = keys {
            let (fields, seal) = Seal::split_off(payload)?;
            payload =
                (keys.open(Purpose::Root, fields, (&[], &seal), &mut [])).then_some(fields)?;
        }
        let mut root: Self = record::decode(payload)?;
        if !root.history.is_empty() {
            let ending = |last| Ending {
                last,
                ..Ending::default()
            };
            root.endings = root.history.drain(..).map(ending).collect();
            // Wrong only for a holder that had just caught up, which then merely has no vote.
            let holders = root.holders.iter();
            root.held = holders.map(|&it| (it, root.settled.commit)).collect();
        }
        (root.id.commit < 1 << 63).then_some(root)
    }

    pub(super) fn top(&self) -> Pointer {
        Pointer {
            seal: self.table_seal.unwrap_or_default(),
            ..self.table
        }
    }

    /// The root that made this state. Until a mount's first commit, its roots repeat an earlier one.
    pub fn origin(&self) -> RootId {
        let mut earlier = self.endings.iter().map(|ending| ending.last);
        let repeated = earlier.rfind(|last| last.mount() == self.settled.mount());
        repeated.unwrap_or(self.id)
    }

    pub(super) fn begin_mount(&mut self, mount: MountId, ending: Option<Ending>) {
        self.endings.extend(ending);
        (self.id.epoch, self.id.random) = (mount.epoch, mount.random);
    }

    /// For after `holders` has been set.
    pub(super) fn note_absentees(&mut self, voters: &[MemberId]) {
        let is_absent = |id: &MemberId| !self.holders.contains(id);
        let has_missed = |id: &MemberId| is_absent(id) || self.absentees.contains(id);
        self.absentees = match voters.iter().any(is_absent) {
            true => voters.iter().copied().filter(has_missed).collect(),
            false => BTreeSet::new(),
        };
    }

    /// Forgets the oldest endings if need be. A member from that far back is then set aside.
    pub(super) fn seal(&mut self, keys: Option<&Keys>) -> Option<Buffer> {
        loop {
            let mut payload = Vec::new();
            record::encode_into(self, &mut payload);
            if let Some(keys) = keys {
                payload.extend(keys.seal(Purpose::Root, &payload, &mut []).0);
            }
            let sealed = record::seal_bytes(&MAGIC, &payload);
            if sealed.len() == PAGE {
                return Some(sealed);
            }
            self.endings.drain(..self.endings.len().min(1)).next()?;
        }
    }
}

impl Roots {
    pub fn read(disk: &dyn Disk, volume: VolumeId, keys: Option<&Keys>) -> Self {
        let mut roots = Self::default();
        for slot in 0..ROOT_SLOTS {
            let (mut page, offset) = (Buffer::zeroed(PAGE), u64::from(slot) * PAGE as u64);
            if let Err(error) = disk.read(FileName::Meta, offset, &mut page, Caching::Direct) {
                roots.had_errors |= !is_absence(&error);
            } else if let Some(root) = Root::parse(&page, keys).filter(|root| root.volume == volume)
                && roots
                    .newest
                    .as_ref()
                    .is_none_or(|other| root.id >= other.id)
            {
                (roots.newest, roots.spare_slot) = (Some(root), 1 - slot);
            }
        }
        roots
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
