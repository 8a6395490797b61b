//! What a member's directory lies on: a pool of free space, and physical disks.
//!
//! It is all learnt from what the kernel and udev hold in memory, so no disk is read or woken.
//! Where they do not tell, a filesystem counts as one disk of its own.

mod filesystem;
mod mounts;
mod physical;
mod sharing;
mod sysfs;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use filesystem::Filesystem;
pub use mounts::{Mount, MountTable, fstab_mountpoints};
use physical::{DiskId, PhysicalDisk, fingerprint};
pub use sharing::{disk_tolerance, sharing_warnings};
use sysfs::Sysfs;

/// As it was when the member was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backing {
    /// Equal for members that draw on the same free space.
    pub filesystem: u64,
    site: Option<&'static Site>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Site {
    mountpoint: Option<PathBuf>,
    disks: BTreeSet<PhysicalDisk>,
}

impl Site {
    /// Sites are few, and keeping each for good lets `Backing` be `Copy`.
    fn intern(self) -> &'static Self {
        static SITES: Mutex<BTreeSet<&Site>> = Mutex::new(BTreeSet::new());
        let mut sites = SITES.lock();
        let known = sites.get(&self).copied();
        let site = known.unwrap_or_else(|| Box::leak(Box::new(self)));
        sites.insert(site);
        site
    }
}

impl Backing {
    pub fn of(directory: BorrowedFd<'_>) -> io::Result<Self> {
        let mounts = MountTable::read();
        let filesystem = Filesystem::of(directory, &mounts)?;
        let site = Site {
            mountpoint: mounts.of(directory).map(|mount| mount.mountpoint.clone()),
            disks: Sysfs::under(Path::new("/")).disks_of(&filesystem),
        };
        Ok(Self {
            filesystem: fingerprint(&filesystem),
            site: Some(site.intern()),
        })
    }

    /// A bucket's space is its own, and its server stands for its disk.
    pub(super) fn of_bucket(url: &Path, server: String) -> Self {
        let disk = PhysicalDisk {
            id: DiskId::Found(fingerprint(&server)),
            device: server,
            serial: None,
        };
        let site = Site {
            mountpoint: None,
            disks: BTreeSet::from([disk]),
        };
        Self {
            filesystem: fingerprint(url),
            site: Some(site.intern()),
        }
    }

    /// One filesystem on a disk of its own.
    #[cfg(any(test, fuzzing))]
    pub fn simulated(disk: u64) -> Self {
        Self {
            filesystem: disk,
            site: None,
        }
    }

    #[cfg(test)]
    pub fn simulated_on(filesystem: u64, disks: &[u64]) -> Self {
        let disk = |&number| PhysicalDisk {
            device: format!("/dev/disk{number}"),
            serial: None,
            id: DiskId::Found(number),
        };
        let site = Site {
            mountpoint: None,
            disks: disks.iter().map(disk).collect(),
        };
        Self {
            filesystem,
            site: Some(site.intern()),
        }
    }

    fn known_disks(self) -> impl Iterator<Item = &'static PhysicalDisk> {
        self.site.into_iter().flat_map(|site| &site.disks)
    }

    /// At least one. The loss of any of them is taken to be the loss of the member.
    pub fn disks(self) -> impl Iterator<Item = DiskId> {
        let is_unknown = self.known_disks().next().is_none();
        let stand_in = is_unknown.then_some(DiskId::Under(self.filesystem));
        self.known_disks().map(|disk| disk.id).chain(stand_in)
    }

    /// The most of `others` that one disk would take along with this member.
    pub fn crowding(self, others: &[Self]) -> usize {
        let count_on = |disk| {
            let is_on_it = |other: &&Self| other.disks().any(|it| it == disk);
            others.iter().filter(is_on_it).count()
        };
        self.disks().map(count_on).max().unwrap_or(0)
    }

    pub fn mountpoint(self) -> Option<&'static Path> {
        self.site?.mountpoint.as_deref()
    }

    /// Those of several disks are joined by commas.
    pub fn device(self) -> Option<String> {
        self.list(|disk| Some(&disk.device))
    }

    /// In the order of `device`.
    pub fn serial(self) -> Option<String> {
        self.list(|disk| disk.serial.as_deref())
    }

    fn list(self, field: fn(&PhysicalDisk) -> Option<&str>) -> Option<String> {
        let values = self.known_disks().map(|it| field(it).unwrap_or_default());
        let values: Vec<_> = values.collect();
        let is_any_known = values.iter().any(|value| !value.is_empty());
        is_any_known.then(|| values.join(","))
    }
}
