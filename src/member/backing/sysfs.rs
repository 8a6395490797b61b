//! Follows a filesystem down to its physical disks. No device is ever opened.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{major, minor};

use super::filesystem::Filesystem;
use super::physical::{DiskId, PhysicalDisk, fingerprint};

pub struct Sysfs {
    sys: PathBuf,
    udev: PathBuf,
}

fn text(path: PathBuf) -> Option<String> {
    trimmed(&fs::read(path).ok()?)
}

fn trimmed(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes);
    let text = text.trim_matches(|it: char| it.is_whitespace() || it == '\0');
    (!text.is_empty()).then(|| text.into())
}

fn entries(folder: PathBuf) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).collect()
}

/// The name by which a loop device was given its file or device.
fn loop_source(device: &Path) -> Option<String> {
    // Any number of deleted files can have had one name.
    text(device.join("loop/backing_file")).filter(|path| !path.ends_with(" (deleted)"))
}

impl Sysfs {
    pub fn under(root: &Path) -> Self {
        Self {
            sys: root.join("sys"),
            udev: root.join("run/udev/data"),
        }
    }

    pub fn disks_of(&self, filesystem: &Filesystem) -> BTreeSet<PhysicalDisk> {
        let mut pending = self.devices_of(filesystem);
        let (mut seen, mut disks) = (BTreeSet::new(), BTreeMap::new());
        while let Some(link) = pending.pop() {
            let device = link.canonicalize().ok();
            let Some(device) = device.filter(|device| seen.insert(device.clone())) else {
                continue;
            };
            let lower = self.devices_under(&device);
            if lower.is_empty() {
                let disk = self.describe(&device);
                disks.insert(disk.id, disk);
            }
            pending.extend(lower);
        }
        disks.into_values().collect()
    }

    fn devices_of(&self, filesystem: &Filesystem) -> Vec<PathBuf> {
        match filesystem {
            Filesystem::Plain(numbers) => numbers
                .iter()
                .map(|&it| (self.sys).join(format!("dev/block/{}:{}", major(it), minor(it))))
                .collect(),
            Filesystem::Btrfs(uuid) => entries(self.sys.join(format!("fs/btrfs/{uuid}/devices"))),
            // ZFS tells sysfs nothing, but it labels each device with the name of the pool.
            Filesystem::Zfs(pool) => {
                let mut devices = entries(self.sys.join("class/block"));
                devices.retain(|device| {
                    self.property(device, "ID_FS_TYPE").as_deref() == Some("zfs_member")
                        && self.property(device, "ID_FS_LABEL").as_ref() == Some(pool)
                });
                devices
            }
        }
    }

    fn devices_under(&self, device: &Path) -> Vec<PathBuf> {
        if device.join("partition").exists() {
            return device.parent().map(Path::to_owned).into_iter().collect();
        }
        let looped = loop_source(device).and_then(|source| {
            let name = source.strip_prefix("/dev/")?;
            Some(self.sys.join("class/block").join(name)).filter(|lower| lower.exists())
        });
        // Device mapper, md and bcache all list theirs here.
        let mut lower = entries(device.join("slaves"));
        lower.extend(looped);
        lower
    }

    fn describe(&self, device: &Path) -> PhysicalDisk {
        // An image file stands for a disk, as it does in a virtual machine. The namespaces of an
        // NVMe drive lead to one piece of hardware. Serials will not do: enclosures repeat them.
        let identity = loop_source(device).map(PathBuf::from);
        let identity = identity.or_else(|| device.join("device").canonicalize().ok());
        let name = device.file_name().unwrap_or_default().to_string_lossy();
        PhysicalDisk {
            device: format!("/dev/{}", name.replace('!', "/")),
            serial: self.serial(device),
            id: DiskId::Found(fingerprint(identity.as_deref().unwrap_or(device))),
        }
    }

    fn serial(&self, disk: &Path) -> Option<String> {
        // The kernel's copy of a SCSI page, which starts with a header.
        let page = || trimmed(fs::read(disk.join("device/vpd_pg80")).ok()?.get(4..)?);
        (self.property(disk, "ID_SERIAL_SHORT"))
            .or_else(|| text(disk.join("device/serial")))
            .or_else(page)
            .or_else(|| virtio_serial(disk))
    }

    /// What udev found when the device appeared.
    fn property(&self, device: &Path, name: &str) -> Option<String> {
        let record = text(self.udev.join(format!("b{}", text(device.join("dev"))?)))?;
        let prefix = format!("E:{name}=");
        let value = record.lines().find_map(|line| line.strip_prefix(&prefix))?;
        trimmed(value.as_bytes())
    }
}

/// Each reading asks the hypervisor, and the path of a lost member is opened twice a second.
fn virtio_serial(disk: &Path) -> Option<String> {
    type Attachment = (PathBuf, Option<String>);
    static KNOWN: Mutex<BTreeMap<Attachment, Option<String>>> = Mutex::new(BTreeMap::new());
    let attachment = (disk.to_owned(), text(disk.join("diskseq")));
    if let Some(serial) = KNOWN.lock().get(&attachment) {
        return serial.clone();
    }
    let serial = text(disk.join("serial"));
    KNOWN.lock().insert(attachment, serial.clone());
    serial
}
