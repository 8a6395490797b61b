//! A member in a directory of a local filesystem.
//!
//! Open descriptors keep working after `rm -rf` or `mv`, so `sync` and `check` compare them with
//! what the path names now. No symlink inside the directory is followed.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{
    self as sys, AtFlags, FallocateFlags, FileType, FlockOperation, Gid, Mode, OFlags, Stat, Uid,
};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::process::{Resource, getrlimit};

use super::disk::Cached;
use super::{Access, Caching, Directory, Disk, FileName, Presence, vanished};

const SHARDS: &str = "shards";
/// How long a directory must be left alone before we believe that `rm` or `cp` has finished.
const QUIET: Duration = Duration::from_millis(300);
const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

pub struct LocalDirectory(pub PathBuf);

impl Directory for LocalDirectory {
    fn path(&self) -> &Path {
        &self.0
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        let root = sys::open(&self.0, FOLDER, Mode::empty())?;
        let lock = match access {
            Access::Read => FlockOperation::NonBlockingLockShared,
            Access::Write => FlockOperation::NonBlockingLockExclusive,
        };
        sys::flock(&root, lock)?;
        Ok(Arc::new(LocalDisk {
            path: self.0.clone(),
            access,
            identity: identity(&sys::fstat(&root)?),
            entries: Mutex::new(Entries {
                modified: modification_times(&root),
                disturbed: None,
                unsynced: false,
            }),
            held: Mutex::new(Some(Held {
                root: Arc::new(root),
                files: no_open_files(),
            })),
        }))
    }
}

struct LocalDisk {
    path: PathBuf,
    access: Access,
    identity: (u64, u64),
    /// `None` once released.
    held: Mutex<Option<Held>>,
    entries: Mutex<Entries>,
}

struct Held {
    /// Carries the lock. Each change holds a reference, so a hung write keeps the member locked
    /// and cannot land after it has been readmitted.
    root: Arc<OwnedFd>,
    files: LruCache<(FileName, Caching), Arc<File>>,
}

struct Entries {
    /// Of the two folders, after our own last change to them.
    modified: [Option<SystemTime>; 2],
    /// When another program was last seen to change them, until that is reported.
    disturbed: Option<Instant>,
    unsynced: bool,
}

/// A small read of an open file needs no second thread, so as many stay open as the limit on
/// descriptors allows for a volume of many members.
fn no_open_files() -> LruCache<(FileName, Caching), Arc<File>> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let capacity = (limit / 64).clamp(16, 1024) as usize;
    LruCache::sparse(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN))
}

fn identity(stat: &Stat) -> (u64, u64) {
    (stat.st_dev, stat.st_ino)
}

fn stat_in(folder: impl AsFd, name: &str) -> io::Result<Stat> {
    Ok(sys::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?)
}

fn modification_times(root: &OwnedFd) -> [Option<SystemTime>; 2] {
    [".", SHARDS].map(|name| {
        let stat = stat_in(root, name).ok()?;
        let since_1970 = Duration::new(stat.st_mtime.try_into().ok()?, stat.st_mtime_nsec as u32);
        SystemTime::UNIX_EPOCH.checked_add(since_1970)
    })
}

fn base_name(file: FileName) -> String {
    match file {
        FileName::Label(copy) => format!("label.{copy}"),
        FileName::Meta => "meta".into(),
        FileName::Journal => "journal".into(),
        FileName::Reserve => "reserve".into(),
        FileName::Shard(segment) => format!("{segment:016x}"),
    }
}

fn label_in(root: &OwnedFd) -> Option<Stat> {
    (0..2).find_map(|copy| stat_in(root, &base_name(FileName::Label(copy))).ok())
}

/// A user must still be able to mount a volume after root has scrubbed it.
fn give_owner_of(label: Option<&Stat>, new: impl AsFd) {
    if let Some(label) = label.filter(|label| label.st_uid != 0) {
        let (uid, gid) = (
            Uid::from_raw_unchecked(label.st_uid),
            Gid::from_raw_unchecked(label.st_gid),
        );
        let _ = sys::fchown(new, Some(uid), Some(gid));
    }
}

fn shard_folder(root: &OwnedFd) -> io::Result<OwnedFd> {
    Ok(sys::openat(
        root,
        SHARDS,
        FOLDER | OFlags::NOFOLLOW,
        Mode::empty(),
    )?)
}

/// Calls `act` with the folder that holds `file`, and the file's name there.
fn beside<T>(
    root: &OwnedFd,
    file: FileName,
    act: impl FnOnce(&OwnedFd, &str) -> io::Result<T>,
) -> io::Result<T> {
    match file {
        FileName::Shard(_) => act(&shard_folder(root)?, &base_name(file)),
        _ => act(root, &base_name(file)),
    }
}

fn open_regular(folder: &OwnedFd, name: &str, flags: OFlags, caching: Caching) -> io::Result<File> {
    // Without NONBLOCK, opening a FIFO would wait for ever.
    let safe = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let file = sys::openat(folder, name, flags | safe, Mode::RUSR | Mode::WUSR)?;
    if FileType::from_raw_mode(sys::fstat(&file)?.st_mode) != FileType::RegularFile {
        return Err(io::Error::other(format!("{name} is not a regular file")));
    }
    // Some filesystems have no direct I/O, and only the owner may ask for NOATIME.
    let direct = if caching == Caching::Direct {
        OFlags::DIRECT
    } else {
        OFlags::empty()
    };
    let choices = [
        direct | OFlags::NOATIME,
        direct,
        OFlags::NOATIME,
        OFlags::empty(),
    ];
    choices
        .into_iter()
        .find(|&flags| sys::fcntl_setfl(&file, flags).is_ok());
    Ok(file.into())
}

fn names_in(folder: &OwnedFd) -> io::Result<impl Iterator<Item = io::Result<String>> + use<>> {
    let entries = sys::Dir::read_from(folder)?;
    Ok(entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())))
}

fn ignoring(harmless: Errno, outcome: rustix::io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(errno) if errno != harmless => Err(errno.into()),
        _ => Ok(()),
    }
}

impl LocalDisk {
    fn root(&self) -> io::Result<Arc<OwnedFd>> {
        let held = self.held.lock().as_ref().map(|held| Arc::clone(&held.root));
        match held {
            Some(root) => Ok(root),
            None => Ok(Arc::new(sys::open(&self.path, FOLDER, Mode::empty())?)),
        }
    }

    fn locked_root(&self) -> io::Result<Arc<OwnedFd>> {
        match &*self.held.lock() {
            Some(held) if self.access == Access::Write => Ok(Arc::clone(&held.root)),
            _ => Err(Errno::ROFS.into()),
        }
    }

    fn open_file(&self, file: FileName, caching: Caching) -> Option<Arc<File>> {
        self.held
            .lock()
            .as_mut()?
            .files
            .get(&(file, caching))
            .cloned()
    }

    fn file(&self, file: FileName, caching: Caching) -> io::Result<Arc<File>> {
        if let Some(open) = self.open_file(file, caching) {
            return Ok(open);
        }
        let root = self.root()?;
        let open = |flags| {
            beside(&root, file, |at, name| {
                open_regular(at, name, flags, caching)
            })
        };
        if self.access == Access::Read {
            return Ok(self.remember(file, caching, open(OFlags::RDONLY)?));
        }
        match open(OFlags::RDWR) {
            Ok(opened) => Ok(self.remember(file, caching, opened)),
            // A disk that has turned read-only is still worth reading.
            Err(_) => Ok(Arc::new(open(OFlags::RDONLY)?)),
        }
    }

    fn remember(&self, file: FileName, caching: Caching, opened: File) -> Arc<File> {
        let opened = Arc::new(opened);
        let entry = Arc::clone(&opened);
        // Closed after the mutex is free, since a close can block.
        let _evicted = self
            .held
            .lock()
            .as_mut()
            .map(|held| held.files.push((file, caching), entry));
        opened
    }

    fn forget(&self, file: FileName) {
        let _closed = [Caching::Cached, Caching::Direct]
            .map(|caching| self.held.lock().as_mut()?.files.pop(&(file, caching)));
    }

    /// Runs a change to an existing file, under the lock.
    fn change(
        &self,
        file: FileName,
        caching: Caching,
        act: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        let _lock = self.locked_root()?;
        act(&*self.file(file, caching)?).map_err(|error| match Errno::from_io_error(&error) {
            // The file could only be opened for reading.
            Some(Errno::BADF) => Errno::ROFS.into(),
            _ => error,
        })
    }

    fn confirm_in_place(&self, root: &OwnedFd) -> io::Result<()> {
        let here = match sys::stat(&self.path) {
            Ok(stat) => identity(&stat) == self.identity,
            Err(Errno::NOENT | Errno::NOTDIR) => false,
            Err(errno) => return Err(errno.into()),
        };
        if here && label_in(root).is_some() {
            Ok(())
        } else {
            Err(vanished())
        }
    }

    /// Notices files added or removed by another program.
    fn notice_disturbance(&self, root: &OwnedFd, entries: &mut Entries) -> bool {
        let modified = modification_times(root);
        if std::mem::replace(&mut entries.modified, modified) == modified {
            return false;
        }
        entries.disturbed = Some(Instant::now());
        let fresh = no_open_files();
        let _closed = self
            .held
            .lock()
            .as_mut()
            .map(|held| std::mem::replace(&mut held.files, fresh));
        true
    }
}

impl Disk for LocalDisk {
    fn create(&self, file: FileName) -> io::Result<()> {
        let root = self.locked_root()?;
        let mut entries = self.entries.lock();
        // A new file would make a running `rm -rf` fail, so wait to see how that ends.
        while self.notice_disturbance(&root, &mut entries)
            || entries.disturbed.is_some_and(|seen| seen.elapsed() < QUIET)
        {
            std::thread::sleep(QUIET);
        }
        if !matches!(file, FileName::Label(_)) {
            self.confirm_in_place(&root)?;
        }
        entries.unsynced = true;
        let label = label_in(&root);
        if matches!(file, FileName::Shard(_)) {
            match sys::mkdirat(&root, SHARDS, Mode::RWXU) {
                Ok(()) => give_owner_of(label.as_ref(), shard_folder(&root)?),
                failed => ignoring(Errno::EXIST, failed)?,
            }
        }
        let created = beside(&root, file, |at, name| {
            let open = |flags| open_regular(at, name, OFlags::RDWR | flags, Caching::Direct);
            match open(OFlags::CREATE | OFlags::EXCL) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => open(OFlags::empty()),
                new => new.inspect(|new| give_owner_of(label.as_ref(), new)),
            }
        });
        entries.modified = modification_times(&root);
        self.forget(file);
        self.remember(file, Caching::Direct, created?);
        Ok(())
    }

    fn read(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize> {
        let file = self.file(file, caching)?;
        let mut done = 0;
        while done < out.len() {
            let count = rustix::io::retry_on_intr(|| {
                rustix::io::pread(&file, &mut out[done..], offset + done as u64)
            })?;
            done += count;
            if count == 0 || !done.is_multiple_of(super::PAGE) {
                break;
            }
        }
        Ok(done)
    }

    fn read_if_cached(&self, file: FileName, offset: u64, out: &mut [u8]) -> Cached {
        let Some(file) = self.open_file(file, Caching::Cached) else {
            return Cached::Unknown;
        };
        let length = out.len();
        match rustix::io::preadv2(
            &file,
            &mut [IoSliceMut::new(out)],
            offset,
            ReadWriteFlags::NOWAIT,
        ) {
            Ok(count) if count == length => Cached::Hit,
            Ok(1..) | Err(Errno::AGAIN) => Cached::Miss,
            _ => Cached::Unknown,
        }
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], caching: Caching) -> io::Result<()> {
        match self.change(file, caching, |file| file.write_all_at(data, offset)) {
            // The device wants larger alignment, or a short write left the rest unaligned.
            Err(error)
                if caching == Caching::Direct && error.kind() == io::ErrorKind::InvalidInput =>
            {
                self.write(file, offset, data, Caching::Cached)
            }
            outcome => outcome,
        }
    }

    fn sync(&self, file: FileName) -> io::Result<()> {
        let root = self.locked_root()?;
        let open = self.file(file, Caching::Direct);
        open.as_ref().map_or(Ok(()), |open| open.sync_data())?;
        let mut entries = self.entries.lock();
        if entries.unsynced {
            if let Ok(shards) = shard_folder(&root) {
                sys::fsync(shards)?;
            }
            sys::fsync(&root)?;
            entries.unsynced = false;
        }
        drop(entries);
        self.confirm_in_place(&root)?;
        // Whatever descriptor took the writes has to be the file that the name leads to.
        let named = identity(&beside(&root, file, |at, name| stat_in(at, name))?);
        for used in [Some(open?), self.open_file(file, Caching::Cached)]
            .into_iter()
            .flatten()
        {
            if identity(&sys::fstat(&used)?) != named {
                self.forget(file);
                return Err(io::ErrorKind::NotFound.into());
            }
        }
        Ok(())
    }

    fn allocate(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        self.change(file, Caching::Direct, |file| {
            let length = range.end - range.start;
            ignoring(
                Errno::OPNOTSUPP,
                sys::fallocate(file, FallocateFlags::empty(), range.start, length),
            )
        })
    }

    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.change(file, Caching::Direct, |file| {
            ignoring(
                Errno::OPNOTSUPP,
                sys::fallocate(file, flags, range.start, range.end - range.start),
            )
        })
    }

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()> {
        self.change(file, Caching::Direct, |file| file.set_len(length))
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        let root = self.locked_root()?;
        // Held open so that the slow part, freeing its blocks, comes after the mutex is free.
        let _last_reference = self.file(file, Caching::Direct);
        let mut entries = self.entries.lock();
        self.notice_disturbance(&root, &mut entries);
        self.forget(file);
        let removed = beside(&root, file, |at, name| {
            Ok(sys::unlinkat(at, name, AtFlags::empty())?)
        });
        if matches!(file, FileName::Label(_)) {
            // Only an erased member loses a label, and its folder is empty by then.
            let _ = sys::unlinkat(&root, SHARDS, AtFlags::REMOVEDIR);
        }
        entries.modified = modification_times(&root);
        removed.or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    fn length(&self, file: FileName) -> io::Result<u64> {
        Ok(beside(&*self.root()?, file, |at, name| stat_in(at, name))?.st_size as u64)
    }

    fn list_shards(&self) -> io::Result<Vec<u64>> {
        let folder = match shard_folder(&*self.root()?) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            folder => folder?,
        };
        let mut shards = Vec::new();
        for name in names_in(&folder)? {
            let name = name?;
            let segment = u64::from_str_radix(&name, 16).ok();
            shards.extend(segment.filter(|&id| base_name(FileName::Shard(id)) == name));
        }
        Ok(shards)
    }

    fn is_empty(&self) -> io::Result<bool> {
        for name in names_in(&*self.root()?)? {
            if !matches!(name?.as_str(), "." | ".." | "lost+found") {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn check(&self) -> io::Result<Presence> {
        let root = self.root().map_err(|error| {
            if error.kind() == io::ErrorKind::NotFound {
                vanished()
            } else {
                error
            }
        })?;
        self.confirm_in_place(&root)?;
        // Whoever holds the mutex may be waiting for the disk, and the next check will do.
        let disturbed = self.entries.try_lock().is_some_and(|mut entries| {
            self.notice_disturbance(&root, &mut entries);
            let settled = entries.disturbed.take_if(|seen| seen.elapsed() >= QUIET);
            settled.is_some()
        });
        let reserve = stat_in(&root, &base_name(FileName::Reserve));
        let reserve_bytes = reserve.map_or(0, |stat| (stat.st_blocks as u64).saturating_mul(512));
        Ok(Presence {
            reserve_bytes,
            disturbed,
            ..self.space()?
        })
    }

    fn space(&self) -> io::Result<Presence> {
        let space = sys::fstatvfs(&*self.root()?)?;
        Ok(Presence {
            total_bytes: space.f_blocks.saturating_mul(space.f_frsize),
            free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
            filesystem: self.identity.0,
            ..Presence::default()
        })
    }

    fn is_settled(&self) -> bool {
        let Ok(root) = self.root() else { return true };
        let mut times = modification_times(&root).into_iter().flatten();
        !times.any(|time| time.elapsed().is_ok_and(|age| age < QUIET))
    }

    fn release(&self) {
        let held = self.held.lock().take();
        drop(held);
    }
}
