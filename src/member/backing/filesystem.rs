//! Which pool of free space a directory draws on. `st_dev` alone would make one of each btrfs
//! subvolume, ZFS dataset and overlay.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{self as sys, Mode, OFlags};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use super::mounts::{Mount, MountTable};

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Filesystem {
    /// By its UUID.
    Btrfs(String),
    /// By the name of its pool.
    Zfs(String),
    /// By the numbers of the devices that it is mounted from, or else by its own.
    Plain(Vec<u64>),
}

impl Filesystem {
    pub fn of(directory: BorrowedFd<'_>, mounts: &MountTable) -> io::Result<Self> {
        let upper = mounts
            .of(directory)
            .and_then(|it| upper_layer(directory, it));
        let directory = upper.as_ref().map_or(directory, AsFd::as_fd);
        if let Some(uuid) = btrfs_uuid(directory) {
            return Ok(Self::Btrfs(uuid));
        }
        let device = sys::fstat(directory)?.st_dev;
        let named = mounts.of(directory).and_then(|it| Self::named(it, device));
        Ok(named.unwrap_or(Self::Plain(vec![device])))
    }

    /// For those whose own device number says too little.
    pub(super) fn named(mount: &Mount, device: u64) -> Option<Self> {
        let source = mount.source.to_str()?;
        if mount.kind == "zfs" {
            return Some(Self::Zfs(source.split(['/', '@']).next()?.into()));
        }
        let is_anonymous = sys::major(device) == 0;
        if !is_anonymous && mount.kind != "bcachefs" {
            return None;
        }
        let devices: Vec<_> = source.split(':').filter_map(block_device).collect();
        (!devices.is_empty()).then_some(Self::Plain(devices))
    }
}

fn block_device(path: &str) -> Option<u64> {
    // Looking up any other path could touch a disk.
    let node = path.starts_with("/dev/").then(|| std::fs::metadata(path));
    let node = node?.ok()?;
    node.file_type().is_block_device().then(|| node.rdev())
}

/// Where an overlay keeps what is written. The overlay holds that path in the kernel's cache.
fn upper_layer(directory: BorrowedFd<'_>, mount: &Mount) -> Option<OwnedFd> {
    let mut options = mount.options.iter().filter(|_| mount.kind == "overlay");
    let path = options.find_map(|option| option.as_bytes().strip_prefix(b"upperdir="))?;
    let path = Some(Path::new(OsStr::from_bytes(path))).filter(|path| path.is_absolute())?;
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let upper = sys::open(path, flags, Mode::empty()).ok()?;
    // In a container the path is the host's, and may name something else here.
    let size = |folder| sys::fstatvfs(folder).ok().map(|space| space.f_blocks);
    let is_the_same = size(upper.as_fd())? == size(directory)?;
    is_the_same.then_some(upper)
}

fn btrfs_uuid(directory: BorrowedFd<'_>) -> Option<String> {
    /// `struct btrfs_ioctl_fs_info_args`
    #[repr(C)]
    struct Info {
        _counts: [u64; 2],
        uuid: [u8; 16],
        _rest: [u8; 992],
    }
    const FS_INFO: Opcode = opcode::read::<Info>(0x94, 31);

    if sys::fstatfs(directory).ok()?.f_type as u32 != libc::BTRFS_SUPER_MAGIC as u32 {
        return None;
    }
    let mut info = Info {
        _counts: [0; 2],
        uuid: [0; 16],
        _rest: [0; 992],
    };
    // SAFETY: on btrfs this request fills in an `Info`, for which any bytes are valid.
    unsafe { ioctl(directory, Updater::<FS_INFO, Info>::new(&mut info)) }.ok()?;
    let digits = format!("{:032x}", u128::from_be_bytes(info.uuid));
    Some(
        [0..8, 8..12, 12..16, 16..20, 20..32]
            .map(|part| &digits[part])
            .join("-"),
    )
}
