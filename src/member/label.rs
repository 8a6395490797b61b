//! The label: a member's identity, kept in two files that are never written at the same time.

use std::io;

use serde::{Deserialize, Serialize};

use super::verdict::{Erasure, MountId, Ruling};
use super::{Caching, Disk, FileName, Home, MemberId, Naming, VolumeId};
use crate::base::{Buffer, PAGE, record};

pub const FORMAT_VERSION: u32 = 2;
/// The incompatible features.
pub const SNAPSHOTS: u64 = 1;
pub const COMPRESSION: u64 = 2;
pub const ENCRYPTION: u64 = 4;
pub const MAGIC: record::Magic = *b"twillLBL";
const COPIES: [FileName; 2] = [FileName::Label(0), FileName::Label(1)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub format: u32,
    /// A release that does not know one of these bits must refuse the volume.
    pub incompatible_features: u64,
    /// A release that does not know one of these bits may ignore it.
    pub compatible_features: u64,
    pub volume: VolumeId,
    pub member: MemberId,
    /// Random. Tells the member from a directory whose `add` was cut short.
    pub token: u64,
    /// The highest mount epoch promised here. No later mount may use it again.
    pub epoch: u32,
    /// The last mount that may have written here. It shows whose the files are if the roots are lost.
    pub claim: Option<MountId>,
    /// The directory that it was written in.
    pub home: Option<Home>,
    pub naming: Naming,
}

/// What all labels of a volume say alike, and a mount can change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Notice {
    pub incompatible_features: u64,
    pub naming: Naming,
}

#[derive(Debug, thiserror::Error)]
pub enum LabelError {
    #[error("it has no label")]
    Absent,
    #[error("both copies of its label are damaged")]
    Damaged,
    #[error(
        "it has format version {0}, and this release reads up to {FORMAT_VERSION}; upgrade twillfs"
    )]
    NewerFormat(u32),
    #[error("it uses features ({0:#x}) that this release does not know; upgrade twillfs")]
    UnknownFeatures(u64),
    #[error("it is a copy of a member, which is used only where SOURCE names it by its path")]
    Copied,
    #[error(
        "its label is from before the upgrade, so it may be a copy; if it is not, mount the volume once by its paths"
    )]
    MaybeCopied,
    #[error("its label claims far more mounts than the volume has had; empty it, and `replace` it")]
    ImpossibleEpoch,
    #[error("{0}")]
    Io(#[from] io::Error),
}

impl Label {
    pub fn new(volume: VolumeId, member: MemberId, token: u64, epoch: u32) -> Self {
        Self {
            format: FORMAT_VERSION,
            incompatible_features: 0,
            compatible_features: 0,
            volume,
            member,
            token,
            epoch,
            claim: None,
            home: None,
            naming: Naming::default(),
        }
    }

    pub fn notice(&self) -> Notice {
        Notice {
            incompatible_features: self.incompatible_features,
            naming: self.naming,
        }
    }

    pub fn with_notice(self, notice: Notice) -> Self {
        Self {
            incompatible_features: notice.incompatible_features,
            naming: notice.naming,
            ..self
        }
    }

    pub fn is_encrypted(&self) -> bool {
        self.incompatible_features & ENCRYPTION != 0
    }

    /// As a mount with this epoch writes it. That shuts out the releases that know an older format.
    pub fn promising(self, epoch: u32) -> Self {
        Self {
            format: FORMAT_VERSION,
            epoch: epoch.max(self.epoch),
            ..self
        }
    }

    /// `None` if the label does not say.
    pub fn is_at_home(&self, found: Home) -> Option<bool> {
        self.home.map(|home| home.is_same_as(found))
    }

    /// The name that a volume has by these labels.
    pub fn latest_naming(labels: impl IntoIterator<Item = Self>) -> Naming {
        let namings = labels.into_iter().map(|label| (label.epoch, label.naming));
        namings.max().unwrap_or_default().1
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, LabelError> {
        let payload = record::unseal(&MAGIC, bytes).ok_or(LabelError::Damaged)?;
        // The version comes first in every format, whatever follows it.
        match record::decode::<u32>(payload) {
            Some(1..=FORMAT_VERSION) => {}
            Some(newer) if newer > FORMAT_VERSION => return Err(LabelError::NewerFormat(newer)),
            _ => return Err(LabelError::Damaged),
        }
        let label: Self = record::decode(payload).ok_or(LabelError::Damaged)?;
        match label.incompatible_features & !(SNAPSHOTS | COMPRESSION | ENCRYPTION) {
            0 => Ok(label),
            unknown => Err(LabelError::UnknownFeatures(unknown)),
        }
    }

    pub fn read(disk: &dyn Disk) -> Result<Self, LabelError> {
        match COPIES.map(|copy| read_copy(disk, copy)) {
            [Err(refusal), _] | [_, Err(refusal)] if refusal.needs_newer_release() => Err(refusal),
            [Ok(first), Ok(second)]
                if (second.epoch, second.claim) > (first.epoch, first.claim) =>
            {
                Ok(second)
            }
            [Ok(label), _] | [_, Ok(label)] => Ok(label),
            [Err(LabelError::Absent), Err(error)] | [Err(error), _] => Err(error),
        }
    }

    /// Writes both copies and returns how many were damaged or missing.
    pub fn write(&self, disk: &dyn Disk, ruling: Ruling) -> io::Result<u64> {
        let mut copies = COPIES.map(|copy| (read_copy(disk, copy).is_ok(), copy));
        // A damaged copy goes first, so that a torn write never takes the only good one.
        copies.sort();
        for (_, copy) in copies {
            self.write_copy(disk, copy, ruling)?;
        }
        Ok(copies.iter().filter(|(intact, _)| !intact).count() as u64)
    }

    /// Rewrites only the copies that differ from this label, and returns how many did.
    pub fn repair(&self, disk: &dyn Disk, ruling: Ruling) -> io::Result<u64> {
        let mut repaired = 0;
        for copy in COPIES {
            if read_copy(disk, copy).ok() != Some(*self) {
                // Without any label the directory is no longer ours to write in.
                disk.check()?;
                self.write_copy(disk, copy, ruling)?;
                repaired += 1;
            }
        }
        Ok(repaired)
    }

    fn write_copy(&self, disk: &dyn Disk, copy: FileName, ruling: Ruling) -> io::Result<()> {
        if !ruling.is_accepted() {
            return Err(io::Error::other(ruling.standing.to_string()));
        }
        // A killed daemon may have left the other copy readable, but not yet durable.
        for other in COPIES.into_iter().filter(|&other| other != copy) {
            if read_copy(disk, other).is_ok() {
                disk.sync(other)?;
            }
        }
        disk.create(copy)?;
        disk.write(copy, 0, &record::seal(&MAGIC, self), Caching::Direct)?;
        disk.sync(copy)
    }
}

impl LabelError {
    pub fn needs_newer_release(&self) -> bool {
        matches!(self, Self::NewerFormat(_) | Self::UnknownFeatures(_))
    }
}

fn read_copy(disk: &dyn Disk, copy: FileName) -> Result<Label, LabelError> {
    let mut page = Buffer::zeroed(PAGE);
    match disk.read(copy, 0, &mut page, Caching::Direct) {
        Ok(_) => Label::parse(&page),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(LabelError::Absent),
        Err(error) => Err(error.into()),
    }
}

/// Deletes all that the volume put in the directory, the labels last.
pub fn erase_member(disk: &dyn Disk, _: Erasure) -> io::Result<()> {
    let shards = disk
        .list_shards(super::ALL_GROUPS)?
        .into_iter()
        .map(FileName::Shard);
    let fixed = [FileName::Reserve, FileName::Journal, FileName::Meta];
    shards
        .chain(fixed)
        .chain(COPIES)
        .try_for_each(|file| disk.remove(file))
}
