//! Turns the volume's results into fuser's replies.

use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyWrite, ReplyXattr,
};

use super::Access;
use crate::fs::{self, Node, node_id};
use crate::meta::format::{Inode, InodeId};

const LONG_TIME: Duration = Duration::from_secs(24 * 60 * 60);
const DIRECTORY_BYTES: u64 = 4096;
/// Programs size their buffers by this, and each write is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub fn errno(errno: fs::Errno) -> Errno {
    Errno::from_i32(errno.0)
}

/// A node, and how long the kernel may keep its attributes.
pub struct Cached {
    pub node: Node,
    pub time: Duration,
}

impl Cached {
    pub fn new(node: Node, access: Access) -> Self {
        // A write can clear the set-id bits without the kernel's knowing. Under `allow_root` the
        // kernel lets everyone in, and other users are refused only when it has to ask us.
        // The list of snapshots changes behind its back.
        let time =
            if node.is_set_id_file() || node.id == node_id::SHELF || access == Access::OwnerAndRoot
            {
                Duration::ZERO
            } else {
                LONG_TIME
            };
        Self { node, time }
    }
}

/// How long the kernel may keep the name that led to it.
pub fn name_time(node: &Node) -> Duration {
    if node_id::is_fleeting(node.id) {
        Duration::ZERO
    } else {
        LONG_TIME
    }
}

pub fn file_type(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    }
}

pub fn attributes(&Node { id, inode }: &Node) -> FileAttr {
    let (size, occupied) = match inode.is_directory() {
        true => (DIRECTORY_BYTES, DIRECTORY_BYTES),
        false => (inode.size, inode.mapped_bytes),
    };
    FileAttr {
        ino: INodeNo(id.0),
        size,
        blocks: occupied.div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.changed.into(),
        kind: file_type(inode.mode),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// Inode 0 lets the kernel cache that the name does not exist.
pub fn absent(reply: ReplyEntry) {
    let node = Node {
        id: InodeId(0),
        inode: Inode::default(),
    };
    reply.answer(Ok(Cached {
        node,
        time: LONG_TIME,
    }));
}

pub fn opened(reply: ReplyOpen, can_skip: bool, flags: FopenFlags) {
    if can_skip {
        reply.error(Errno::ENOSYS)
    } else {
        reply.opened(FileHandle(0), flags)
    }
}

/// A `limit` of zero asks only for the size.
pub fn sized(reply: ReplyXattr, limit: u32, value: fs::Result<impl AsRef<[u8]>>) {
    match value.as_ref().map(AsRef::as_ref) {
        Ok(value) if limit == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > limit as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(value),
        Err(error) => reply.error(errno(*error)),
    }
}

pub trait Answer<T> {
    fn answer(self, outcome: fs::Result<T>);
}

macro_rules! answers {
    ($($kind:ty: |$reply:ident, $value:tt: $type:ty| $success:expr;)*) => {$(
        impl Answer<$type> for $kind {
            fn answer(self, outcome: fs::Result<$type>) {
                let $reply = self;
                match outcome {
                    Ok($value) => $success,
                    Err(error) => $reply.error(errno(error)),
                }
            }
        }
    )*};
}

fn generation(node: &Node) -> Generation {
    Generation(node.inode.generation.into())
}

answers! {
    ReplyEmpty: |reply, (): ()| reply.ok();
    ReplyData: |reply, data: &[u8]| reply.data(data);
    ReplyWrite: |reply, count: u32| reply.written(count);
    ReplyLseek: |reply, offset: u64| reply.offset(offset as i64);
    ReplyAttr: |reply, it: Cached| reply.attr(&it.time, &attributes(&it.node));
    ReplyEntry: |reply, it: Cached| {
        reply.entry_with_ttls(&it.time, &name_time(&it.node), &attributes(&it.node), generation(&it.node))
    };
    ReplyCreate: |reply, (it, flags): (Cached, FopenFlags)| {
        reply.created(&it.time, &attributes(&it.node), generation(&it.node), FileHandle(0), flags)
    };
}

pub fn usage(reply: fuser::ReplyStatfs, usage: crate::volume::Usage, inodes: u64) {
    const BLOCK_BYTES: u64 = 4096;
    /// About what a file costs in metadata.
    const BYTES_PER_INODE: u64 = 2048;
    let free_blocks = usage.free_bytes / BLOCK_BYTES;
    let free_inodes = usage.free_bytes / BYTES_PER_INODE;
    reply.statfs(
        usage.used_bytes.div_ceil(BLOCK_BYTES) + free_blocks,
        free_blocks,
        free_blocks,
        inodes + free_inodes,
        free_inodes,
        BLOCK_BYTES as u32,
        crate::fs::LONGEST_NAME as u32,
        BLOCK_BYTES as u32,
    );
}
