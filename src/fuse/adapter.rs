//! Translates each kernel request into one call on the volume.
//!
//! A round trip costs more than most operations, so everything is cached for long, and `open`,
//! `create`, `opendir` and `flush` answer ENOSYS, after which the kernel stops sending them. Only
//! snapshots come and go behind its back, and their names are not cached.
//!
//! `allow_root` is the exception. fuser enforces it by refusing other users' requests, so the
//! kernel must send one for each open and each step of a path.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request,
    StatxMask, TimeOrNow, WriteFlags,
};

use super::cache::KernelCache;
use super::caller::{MappedTimes, is_in_group};
use super::crew::Crew;
use super::reads::{LARGEST_LONE_READ_BYTES, MOST_KERNEL_READS, Reads};
use super::reply::{self, Answer, Cached, attributes, file_type};
use super::{Access, Flags};
use crate::fs::{
    self, Allocation, NewAttributes, NewNode, NewTime, Node, Origin, Privileges, RenameMode, Seek,
    SetMode, node_id,
};
use crate::meta::format::InodeId;

pub struct Adapter {
    fs: Arc<fs::Filesystem>,
    reads: Reads,
    cache: KernelCache,
    crew: Arc<Crew>,
    mapped_times: MappedTimes,
    access: Access,
    /// Files bypass the kernel's page cache.
    direct_io: bool,
    skips_open: bool,
    skips_opendir: bool,
}

fn id(node: INodeNo) -> InodeId {
    InodeId(node.0)
}

fn owner(owner: Owner) -> fs::Owner {
    fs::Owner {
        uid: owner.uid,
        gid: owner.gid,
    }
}

impl Adapter {
    pub fn new(
        fs: Arc<fs::Filesystem>,
        flags: &Flags,
        cache: KernelCache,
        crew: Arc<Crew>,
    ) -> Self {
        Self {
            reads: Reads::new(&fs),
            fs,
            cache,
            crew,
            access: flags.access,
            direct_io: flags.direct_io,
            mapped_times: MappedTimes::default(),
            skips_open: false,
            skips_opendir: false,
        }
    }

    fn cached(&self, node: fs::Result<Node>) -> fs::Result<Cached> {
        node.map(|node| Cached::new(node, self.access))
    }

    fn make(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        mode: u32,
        umask: u32,
        device: u32,
        by: Owner,
    ) -> fs::Result<Cached> {
        let new = NewNode {
            mode,
            umask,
            device,
            owner: owner(by),
            target: b"",
        };
        self.cached(self.fs.make(id(parent), name.map(OsStr::as_bytes), &new))
    }

    fn open_flags(&self) -> FopenFlags {
        if self.direct_io {
            FopenFlags::FOPEN_DIRECT_IO
        } else {
            FopenFlags::FOPEN_KEEP_CACHE
        }
    }

    /// Root counts as every owner.
    fn is_owned_by(&self, request: &Request, node: INodeNo) -> bool {
        let owner = self.fs.attributes(id(node)).map(|node| node.inode.uid);
        request
            .uid()
            .is_some_and(|uid| uid == 0 || owner == Ok(uid))
    }

    /// For changes of data whose requests have no flag for clearing the set-id bits.
    fn drop_privileges(&self, request: &Request, node: INodeNo) -> fs::Result<()> {
        if request.uid() == Some(0) || !self.fs.attributes(id(node))?.is_set_id_file() {
            return Ok(());
        }
        let new = NewAttributes {
            privileges: Privileges::Drop {
                is_in_group: &|gid| is_in_group(request, gid),
            },
            ..NewAttributes::default()
        };
        self.fs.set_attributes(id(node), &new).map(drop)
    }

    fn sync(&self, reply: ReplyEmpty) {
        reply.answer(self.fs.sync());
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let offered = config.capabilities();
        // Not FUSE_ASYNC_DIO: the kernel leaves cached pages stale after an asynchronous direct
        // write, and a later store through a mapping writes them back over it.
        let wanted = InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
            | InitFlags::FUSE_CACHE_SYMLINKS;
        config
            .add_capabilities(wanted & offered)
            .map_err(|refused| io::Error::other(format!("FUSE refused {refused:?}")))?;
        let may_skip = self.access != Access::OwnerAndRoot;
        self.skips_open =
            may_skip && !self.direct_io && offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        self.skips_opendir = may_skip && offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(MOST_KERNEL_READS);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin(request.pid());
        match self.fs.lookup(id(parent), name.as_bytes()).transpose() {
            Some(found) => reply.answer(self.cached(found)),
            None if node_id::may_appear(id(parent), name.as_bytes()) => reply.error(Errno::ENOENT),
            None => reply::absent(reply),
        }
    }

    fn forget(&self, request: &Request, node: INodeNo, count: u64) {
        let _shift = self.crew.begin(request.pid());
        self.fs.forget(id(node), count);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(self.cached(self.fs.attributes(id(node))));
    }

    /// It would only add a birth time, which is not kept, at a round trip for each call.
    fn statx(
        &self,
        _: &Request,
        _: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let _shift = self.crew.begin(request.pid());
        let time = |time| match time {
            TimeOrNow::Now => NewTime::Now,
            TimeOrNow::SpecificTime(time) => NewTime::At(SystemTime::into(time)),
        };
        // chown(-1, -1) arrives with nothing in it, and the kernel lets anyone call it. A writer's
        // request to clear the bits looks the same, so the write itself sees to that.
        let is_empty = (mode, uid, gid, size) == (None, None, None, None)
            && accessed.is_none()
            && modified.is_none();
        let is_in_group = |gid| is_in_group(request, gid);
        let privileges = if kill_suid_gid || (is_empty && self.is_owned_by(request, node)) {
            Privileges::Drop {
                is_in_group: &is_in_group,
            }
        } else {
            Privileges::Keep
        };
        let new = NewAttributes {
            mode,
            uid,
            gid,
            size,
            accessed: accessed.map(time),
            modified: modified.map(time),
            privileges,
        };
        let outcome = self.fs.set_attributes(id(node), &new);
        if let (Ok(changed), Some(NewTime::At(_))) = (&outcome, new.modified) {
            self.mapped_times.note_set(request, changed);
        }
        reply.answer(self.cached(outcome));
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(
            self.fs
                .read_link(id(node))
                .as_deref()
                .map_err(|errno| *errno),
        );
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        by: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(self.make(parent, Some(name), mode, umask, device, by));
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        by: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(self.make(
            parent,
            Some(name),
            libc::S_IFDIR | (mode & 0o7777),
            umask,
            0,
            by,
        ));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        by: Owner,
        reply: ReplyCreate,
    ) {
        let _shift = self.crew.begin(request.pid());
        // The kernel then uses mknod, and has no handle to release.
        if self.skips_open {
            return reply.error(Errno::ENOSYS);
        }
        reply.answer(
            self.make(parent, Some(name), mode, umask, 0, by)
                .map(|node| (node, self.open_flags())),
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        by: Owner,
        reply: ReplyCreate,
    ) {
        let _shift = self.crew.begin(request.pid());
        // The kernel takes the one link away itself, as if the file had been unlinked.
        let made = self.make(parent, None, mode, umask, 0, by);
        reply.answer(made.map(|mut made| {
            made.node.inode.links = 1;
            (made, self.open_flags())
        }));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        by: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin(request.pid());
        let new = NewNode {
            mode: libc::S_IFLNK | 0o777,
            owner: owner(by),
            target: target.as_os_str().as_bytes(),
            ..NewNode::default()
        };
        reply.answer(self.cached(self.fs.make(id(parent), Some(name.as_bytes()), &new)));
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(self.cached(self.fs.link(id(node), id(parent), name.as_bytes())));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(self.fs.remove(id(parent), name.as_bytes(), false));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(self.fs.remove(id(parent), name.as_bytes(), true));
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old_name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        by: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin(request.pid());
        let mode = if flags.contains(RenameFlags::RENAME_EXCHANGE) {
            RenameMode::Exchange
        } else {
            RenameMode::Move {
                may_replace: !flags.contains(RenameFlags::RENAME_NOREPLACE),
                whiteout: flags
                    .contains(RenameFlags::RENAME_WHITEOUT)
                    .then(|| by.map(owner).unwrap_or_default()),
            }
        };
        reply.answer(self.fs.rename(
            (id(from), old_name.as_bytes()),
            (id(to), new_name.as_bytes()),
            mode,
        ));
    }

    fn open(&self, request: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _shift = self.crew.begin(request.pid());
        reply::opened(reply, self.skips_open, self.open_flags());
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _shift = self.crew.begin(request.pid());
        reply::opened(reply, self.skips_opendir, FopenFlags::empty());
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _shift = self.crew.begin(request.pid());
        if size > LARGEST_LONE_READ_BYTES || self.crew.has_request_waiting() {
            self.crew.expect_more();
        }
        self.reads.serve(id(node), offset, size, reply);
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _shift = self.crew.begin(request.pid());
        let is_in_group = |gid| is_in_group(request, gid);
        let origin = if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            Origin::Call(Privileges::Drop {
                is_in_group: &is_in_group,
            })
        } else if flags.contains(WriteFlags::FUSE_WRITE_CACHE) && self.mapped_times.stand(id(node))
        {
            Origin::EarlierMapping
        } else {
            Origin::Call(Privileges::Keep)
        };
        let mut written = self.fs.write(id(node), offset, data, origin);
        // The kernel follows an O_SYNC write with an fsync only if it went through the page cache.
        if opened.0 & libc::O_DSYNC != 0 && (self.direct_io || opened.0 & libc::O_DIRECT != 0) {
            written = written.and_then(|()| self.fs.sync());
        }
        // Pages that are being written back cannot be dropped until they are answered.
        if written.is_err() && !flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.cache.forget(node, offset, data.len() as u64);
        }
        reply.answer(written.map(|()| data.len() as u32));
        // The kernel does not ask before it opens or maps a file for writing.
        if written == Err(fs::Errno(libc::EROFS)) {
            self.cache.forget_later(id(node));
        }
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request.pid());
        self.sync(reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request.pid());
        self.sync(reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request.pid());
        self.sync(reply);
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let _shift = self.crew.begin(request.pid());
        let listed = self.fs.list(id(node), after, |cookie, entry| {
            let kind = file_type(u32::from(entry.kind) << 12);
            !reply.add(
                INodeNo(entry.inode.0),
                cookie,
                kind,
                OsStr::from_bytes(&entry.name),
            )
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(reply::errno(errno)),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _shift = self.crew.begin(request.pid());
        let mut any = false;
        let listed = self.fs.list_nodes(id(node), after, |cookie, name, node| {
            any = true;
            let generation = Generation(node.inode.generation.into());
            !reply.add(
                INodeNo(node.id.0),
                cookie,
                OsStr::from_bytes(name),
                &Cached::new(*node, self.access)
                    .time
                    .min(reply::name_time(node)),
                &attributes(node),
                generation,
            )
        });
        match listed {
            // Entries that have been counted as references have to reach the kernel.
            Err(errno) if !any => reply.error(reply::errno(errno)),
            _ => reply.ok(),
        }
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _shift = self.crew.begin(request.pid());
        let inodes = self.fs.inode_count().unwrap_or(0);
        reply::usage(reply, self.fs.usage(), inodes);
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin(request.pid());
        let mode = match flags {
            0 => SetMode::Any,
            libc::XATTR_CREATE => SetMode::Create,
            libc::XATTR_REPLACE => SetMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        reply.answer(
            self.fs
                .set_attribute(id(node), name.as_bytes(), value, mode, &|gid| {
                    is_in_group(request, gid)
                }),
        );
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let _shift = self.crew.begin(request.pid());
        reply::sized(reply, size, self.fs.attribute(id(node), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin(request.pid());
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let joined = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .filter(visible)
                .flat_map(|name| name.into_iter().chain([0]))
                .collect::<Vec<_>>()
        };
        reply::sized(reply, size, self.fs.attribute_names(id(node)).map(joined));
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request.pid());
        reply.answer(self.fs.remove_attribute(id(node), name.as_bytes()));
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let _shift = self.crew.begin(request.pid());
        reply.error(Errno::ENOTTY);
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin(request.pid());
        let zero = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let how = Allocation {
            zero,
            keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
        };
        let dropped = self.drop_privileges(request, node);
        let done = dropped.and_then(|()| self.fs.allocate(id(node), offset, length, how));
        // It may have failed after zeroing a part.
        if done.is_err() && zero {
            self.cache.forget(node, offset, length);
        }
        reply.answer(done);
    }

    fn lseek(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _shift = self.crew.begin(request.pid());
        let wanted = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        reply.answer(self.fs.seek(id(node), offset as u64, wanted));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _shift = self.crew.begin(request.pid());
        // The reply counts in 32 bits.
        let length = length.min(0xffff_f000);
        let cloned = self.drop_privileges(request, target).and_then(|()| {
            self.fs
                .clone_range((id(source), from), (id(target), to), length)
        });
        reply.answer(cloned.map(|bytes| bytes as u32));
    }
}
