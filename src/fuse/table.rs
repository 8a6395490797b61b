//! The twillfs mounts that the kernel lists. Finding one never touches it, so it works as well on
//! a mount whose daemon is dead or stuck.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fmt, fs, io};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::member::{Mount, MountTable};

/// Names a mounted filesystem for as long as it lives. Its bind mounts share the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    major: u32,
    minor: u32,
}

impl fmt::Display for Device {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}:{}", self.major, self.minor)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub mountpoint: PathBuf,
    pub device: Device,
    /// The user id of the daemon.
    pub owner: u32,
}

impl MountEntry {
    /// Every twillfs mount that is not hidden by a later mount at the same place.
    pub fn all() -> io::Result<Vec<Self>> {
        const TABLE: &str = "/proc/self/mountinfo";
        match fs::read(TABLE) {
            Ok(table) => Ok(parse(&table)),
            Err(error) => Err(io::Error::other(format!(
                "cannot read {TABLE}: {error}; mount /proc"
            ))),
        }
    }

    /// The same without further bind mounts of a filesystem.
    pub fn one_of_each() -> io::Result<Vec<Self>> {
        let all = Self::all()?;
        let is_first =
            |entry: &&Self| all.iter().find(|it| it.device == entry.device) == Some(entry);
        Ok(all.iter().filter(is_first).cloned().collect())
    }

    /// The twillfs mount at a canonical path.
    pub fn at(mountpoint: &Path) -> io::Result<Option<Self>> {
        Ok(Self::all()?
            .into_iter()
            .find(|entry| entry.mountpoint == mountpoint))
    }

    /// Everywhere that this filesystem is mounted now.
    pub fn places(&self) -> io::Result<Vec<Self>> {
        Ok(Self::all()?
            .into_iter()
            .filter(|entry| entry.device == self.device)
            .collect())
    }

    /// A process in whose namespace this filesystem is mounted, and the mountpoint there.
    pub fn holder(&self) -> Option<(u32, PathBuf)> {
        fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
            let pid = process.file_name().to_str()?.parse().ok()?;
            let entries = parse(&fs::read(process.path().join("mountinfo")).ok()?);
            let held = entries.into_iter().find(|it| it.device == self.device)?;
            Some((pid, held.mountpoint))
        })
    }

    /// Whether the daemon has gone.
    pub fn is_dead(&self) -> bool {
        self.is_served() == Some(false)
    }

    /// `None` if this user may not look into the mount. The kernel caches `stat`, but never `statfs`.
    pub fn is_served(&self) -> Option<bool> {
        match rustix::fs::statfs(&self.mountpoint) {
            Err(Errno::NOTCONN | Errno::CONNABORTED) => Some(false),
            // To a user who is kept out, the kernel answers with zeros.
            Ok(answer) if answer.f_namelen != 0 => Some(true),
            _ => None,
        }
    }

    /// Fails every request, also those that are waiting for the daemon.
    pub fn abort(&self) {
        let switch = format!("/sys/fs/fuse/connections/{}/abort", self.device.minor);
        if fs::write(switch, "1").is_err() {
            // It does that too, even if the mount is busy and stays.
            let _ = rustix::mount::unmount(
                &self.mountpoint,
                UnmountFlags::FORCE | UnmountFlags::NOFOLLOW,
            );
        }
    }

    /// Fails while any file on the mount is in use.
    pub fn unmount(&self) -> io::Result<()> {
        self.remove(UnmountFlags::empty(), "-u")
    }

    /// Takes the mount out of the tree even while it is in use.
    pub fn detach(&self) -> io::Result<()> {
        self.remove(UnmountFlags::DETACH, "-uz")
    }

    fn remove(&self, flags: UnmountFlags, helper_flags: &str) -> io::Result<()> {
        match rustix::mount::unmount(&self.mountpoint, flags | UnmountFlags::NOFOLLOW) {
            Err(Errno::PERM) => {}
            result => return Ok(result?),
        }
        let mut helper = Command::new("fusermount3");
        let output = helper
            .args([helper_flags, "--"])
            .arg(&self.mountpoint)
            .output()
            .map_err(|error| {
                io::Error::other(format!(
                    "cannot run fusermount3: {error}; install the fuse3 package"
                ))
            })?;
        if output.status.success() {
            return Ok(());
        }
        Err(io::Error::other(
            String::from_utf8_lossy(&output.stderr).trim(),
        ))
    }
}

fn parse(table: &[u8]) -> Vec<MountEntry> {
    let mut entries: Vec<MountEntry> = Vec::new();
    for mount in MountTable::parse(table).iter() {
        entries.retain(|earlier| earlier.mountpoint != mount.mountpoint);
        entries.extend(twillfs_entry(mount));
    }
    entries
}

fn twillfs_entry(mount: &Mount) -> Option<MountEntry> {
    if mount.kind != "fuse.twillfs" {
        return None;
    }
    let (major, minor) = mount.device.to_str()?.split_once(':')?;
    let mut options = mount.options.iter();
    let owner = options.find_map(|option| option.to_str()?.strip_prefix("user_id="))?;
    Some(MountEntry {
        mountpoint: mount.mountpoint.clone(),
        device: Device {
            major: major.parse().ok()?,
            minor: minor.parse().ok()?,
        },
        owner: owner.parse().ok()?,
    })
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn only_visible_twillfs_mounts_are_listed() {
        let table = b"\
22 1 254:0 / / rw shared:1 - ext4 /dev/vda rw
30 22 0:41 / /mnt/a\\040b\xff rw,nosuid shared:7 master:2 - fuse.twillfs /x:/y rw,user_id=1000,group_id=7
31 22 0:42 / /mnt/hidden rw - fuse.twillfs /z rw,user_id=0,group_id=0
32 31 0:43 / /mnt/hidden rw - tmpfs none rw
33 22 0:44 / /mnt/other rw - fuse.sshfs host: rw,user_id=0,group_id=0
";
        let device = Device {
            major: 0,
            minor: 41,
        };
        assert_eq!(
            parse(table),
            [MountEntry {
                mountpoint: OsStr::from_bytes(b"/mnt/a b\xff").into(),
                device,
                owner: 1000
            }]
        );
    }
}
