//! Where backing filesystems differ in ways that no call reports.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self as sys, IFlags};

const BTRFS: u32 = 0x9123_683e;
const EXFAT: u32 = 0x2011_bab0;
const EXT4: u32 = 0xef53;
const FAT: u32 = 0x4d44;
const FUSE: u32 = 0x6573_5546;
const NFS: u32 = 0x6969;
const SMB: u32 = 0xfe53_4d42;
const TMPFS: u32 = 0x0102_1994;
const XFS: u32 = 0x5846_5342;
const EXTENTS_FLAG: u32 = 0x8_0000;

#[derive(Clone, Copy)]
pub struct Quirks {
    magic: u32,
    /// Tells ext4 from ext2 and ext3, which have its magic number.
    has_extents: bool,
}

impl Quirks {
    pub fn of(directory: &OwnedFd) -> io::Result<Self> {
        let magic = sys::fstatfs(directory)?.f_type as u32;
        let has_flag = |flags: IFlags| flags.bits() & EXTENTS_FLAG != 0;
        let has_extents = magic == EXT4 && sys::ioctl_getflags(directory).is_ok_and(has_flag);
        Ok(Self { magic, has_extents })
    }

    /// A read with RWF_NOWAIT still starts the kernel reading ahead, for which btrfs waits until it
    /// has the checksums from the disk. Only filesystems that are known to be better are trusted.
    pub fn honours_nowait(self) -> bool {
        self.has_extents || matches!(self.magic, TMPFS | XFS)
    }

    /// The others may make them up anew at each mount.
    pub fn keeps_inode_numbers(self) -> bool {
        !matches!(self.magic, EXFAT | FAT | FUSE | SMB)
    }

    /// An open file that is unlinked gets a hidden name, and loses that some time after its close.
    pub fn hides_unlinked_files(self) -> bool {
        matches!(self.magic, FUSE | NFS)
    }

    /// Has btrfs overwrite a file in place, so that this needs no space. It can only while the
    /// file is empty. Without it the file is as safe, but cannot be written on a full disk.
    pub fn forbid_copy_on_write(self, file: &File) {
        if self.magic == BTRFS && file.metadata().is_ok_and(|it| it.len() == 0) {
            let _ = sys::ioctl_getflags(file).and_then(|inherited| {
                // Compression rules it out, and has to be lifted by a call of its own.
                let plain = inherited - IFlags::COMPRESSED;
                sys::ioctl_setflags(file, plain)?;
                sys::ioctl_setflags(file, plain | IFlags::NOCOW)
            });
        }
    }
}
