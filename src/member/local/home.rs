//! Asks the filesystem what tells a directory from a copy of it.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{self as sys, AtFlags, StatxFlags};
use rustix::ioctl::{Getter, Opcode, ioctl, opcode};

use super::quirks::Quirks;
use crate::base::record;
use crate::member::Home;

pub fn home_of(directory: &OwnedFd, path: &Path, quirks: Quirks) -> io::Result<Home> {
    let stat = sys::fstat(directory)?;
    // Some filesystems give their device number, which changes with the order of the disks.
    let id = Some(sys::fstatvfs(directory)?.f_fsid).filter(|&id| id != 0 && id != stat.st_dev);
    Ok(Home {
        filesystem: id.or_else(|| uuid(directory)),
        inode: Some(stat.st_ino).filter(|_| quirks.keeps_inode_numbers()),
        birth: birth(directory),
        path: record::checksum(path.as_os_str().as_bytes()),
    })
}

/// `None` where the filesystem or the kernel does not tell.
pub fn birth(directory: &OwnedFd) -> Option<(i64, u32)> {
    let stat = sys::statx(directory, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME).ok()?;
    let is_known = stat.stx_mask & StatxFlags::BTIME.bits() != 0;
    is_known.then_some((stat.stx_btime.tv_sec, stat.stx_btime.tv_nsec))
}

/// Its checksum, from Linux 6.10 on.
fn uuid(directory: &OwnedFd) -> Option<u64> {
    /// `struct fsuuid2`: a length, and up to 16 bytes.
    type Uuid = [u8; 17];
    const GET_UUID: Opcode = opcode::read::<Uuid>(0x15, 0);
    // SAFETY: this request fills in a `Uuid`, for which any bytes are valid.
    let uuid = unsafe { ioctl(directory, Getter::<GET_UUID, Uuid>::new()) }.ok()?;
    Some(record::checksum(&uuid))
}
