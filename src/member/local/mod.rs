//! A member in a directory of a local filesystem.
//!
//! Open descriptors keep working after `rm -rf` or `mv`, so `sync` and `check` compare them with
//! what the path names now.

mod file;
mod folder;
mod gauge;
mod glance;
mod handle;
mod home;
mod open_files;
mod quirks;
#[cfg(test)]
mod tests;
mod unsynced;
mod watch;

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{self as sys, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::disk::Cached;
use super::shortage::outlast_shortage;
use super::{
    Access, Backing, Caching, Directory, Disk, FileName, Glance, Home, Presence,
    is_short_of_resources, is_shortage, vanished,
};
use crate::base::{Buffer, PAGE};
use file::{label_in, stat_in};
use folder::{Folder, OPEN_FOLDER, base_name, beside, is_no_folder, names_in};
use gauge::Gauge;
use handle::Handle;
use home::{birth, home_of};
use open_files::OpenFiles;
use quirks::Quirks;
use unsynced::Unsynced;
use watch::{QUIET, Watch};

pub struct LocalDirectory(pub PathBuf);

impl Directory for LocalDirectory {
    fn path(&self) -> &Path {
        &self.0
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        let disk = outlast_shortage(|| LocalDisk::open(&self.0, access))?;
        Ok(Arc::new(disk))
    }

    fn glance(&self, access: Access) -> Option<Glance> {
        Some(glance::glance_at(&self.0, access))
    }
}

impl LocalDirectory {
    /// For reading the label of a member that may be in use. It takes no lock.
    pub fn open_unlocked(&self) -> io::Result<Arc<dyn Disk>> {
        let root = sys::open(&self.0, OPEN_FOLDER, Mode::empty())?;
        Ok(Arc::new(LocalDisk::on(root, &self.0, Access::Read)?))
    }

    /// Whether a mount or a command has it open for writing.
    pub fn is_in_use(&self) -> bool {
        let lock = |root| sys::flock(&root, FlockOperation::NonBlockingLockShared);
        sys::open(&self.0, OPEN_FOLDER, Mode::empty()).and_then(lock) == Err(Errno::WOULDBLOCK)
    }

    /// Reads no file.
    pub fn has_label(&self) -> bool {
        let is_there = |copy| self.0.join(base_name(FileName::Label(copy))).is_file();
        (0..2).any(is_there)
    }
}

struct LocalDisk {
    path: PathBuf,
    access: Access,
    backing: Backing,
    identity: (u64, u64),
    quirks: Quirks,
    gauge: Gauge,
    home: Home,
    /// `None` once released.
    held: Mutex<Option<Held>>,
    entries: Mutex<Entries>,
}

struct Held {
    /// Carries the lock. Each change holds a reference, so a hung write keeps the member locked
    /// and cannot land after it has been readmitted.
    root: Arc<OwnedFd>,
    /// A small read of an open file needs no second thread, so many stay open.
    files: OpenFiles,
}

struct Entries {
    watch: Watch,
    unsynced: Unsynced,
}

fn identity(stat: &Stat) -> (u64, u64) {
    (stat.st_dev, stat.st_ino)
}

impl LocalDisk {
    fn open(path: &Path, access: Access) -> io::Result<Self> {
        let root = sys::open(path, OPEN_FOLDER, Mode::empty())?;
        let lock = match access {
            Access::Read => FlockOperation::NonBlockingLockShared,
            Access::Write => FlockOperation::NonBlockingLockExclusive,
        };
        sys::flock(&root, lock)?;
        Self::on(root, path, access)
    }

    fn on(root: OwnedFd, path: &Path, access: Access) -> io::Result<Self> {
        let quirks = Quirks::of(&root)?;
        Ok(Self {
            path: path.into(),
            access,
            backing: Backing::of(root.as_fd())?,
            identity: identity(&sys::fstat(&root)?),
            quirks,
            gauge: Gauge::default(),
            home: home_of(&root, path, quirks)?,
            entries: Mutex::new(Entries {
                watch: Watch::new(&root),
                unsynced: Unsynced::default(),
            }),
            held: Mutex::new(Some(Held {
                root: Arc::new(root),
                files: OpenFiles::new(),
            })),
        })
    }

    fn root(&self) -> io::Result<Arc<OwnedFd>> {
        let held = self.held.lock().as_ref().map(|held| Arc::clone(&held.root));
        held.map_or_else(|| self.reopen_root().map(Arc::new), Ok)
    }

    /// Another disk may have taken the path since the release, and its files are not this member's.
    fn reopen_root(&self) -> io::Result<OwnedFd> {
        let root = match sys::open(&self.path, OPEN_FOLDER, Mode::empty()).map_err(Into::into) {
            Err(error) if is_no_folder(&error) => return Err(vanished()),
            root => root?,
        };
        // Once a directory is closed and removed, the next one made may get its inode number.
        if identity(&sys::fstat(&root)?) == self.identity && birth(&root) == self.home.birth {
            Ok(root)
        } else {
            Err(vanished())
        }
    }

    fn locked_root(&self) -> io::Result<Arc<OwnedFd>> {
        match &*self.held.lock() {
            Some(held) if self.access == Access::Write => Ok(Arc::clone(&held.root)),
            _ => Err(Errno::ROFS.into()),
        }
    }

    /// Runs something that opens files and may be repeated.
    fn with_root<T>(&self, mut act: impl FnMut(&OwnedFd) -> io::Result<T>) -> io::Result<T> {
        let mut is_repeat = false;
        outlast_shortage(|| {
            if std::mem::replace(&mut is_repeat, true) {
                self.with_files(OpenFiles::take_all);
            }
            act(&*self.root()?)
        })
    }

    /// What `act` returns is closed after the mutex is free, since a close can block.
    fn with_files<T>(&self, act: impl FnOnce(&mut OpenFiles) -> T) -> Option<T> {
        self.held.lock().as_mut().map(|held| act(&mut held.files))
    }

    fn open_file(&self, file: FileName, caching: Caching) -> Option<Arc<Handle>> {
        self.with_files(|files| files.get(file, caching))?
    }

    fn file(&self, file: FileName, caching: Caching) -> io::Result<Arc<Handle>> {
        if let Some(open) = self.open_file(file, caching) {
            return Ok(open);
        }
        let open = |flags| {
            self.with_root(|root| {
                beside(root, file, |at, name| {
                    Handle::open(at, name, flags, caching)
                })
            })
        };
        if self.access == Access::Read {
            return Ok(self.remember(file, caching, open(OFlags::RDONLY)?));
        }
        match open(OFlags::RDWR) {
            Ok(opened) => Ok(self.remember(file, caching, opened)),
            Err(error) if is_shortage(&error) => Err(error),
            // A disk that has turned read-only is still worth reading.
            Err(_) => Ok(Arc::new(open(OFlags::RDONLY)?)),
        }
    }

    fn remember(&self, file: FileName, caching: Caching, opened: Handle) -> Arc<Handle> {
        let opened = Arc::new(opened);
        self.with_files(|files| files.insert(file, caching, Arc::clone(&opened)));
        opened
    }

    fn forget(&self, file: FileName) {
        self.with_files(|files| files.take(file));
    }

    /// Runs a change to an existing file, under the lock.
    fn change<T>(
        &self,
        file: FileName,
        caching: Caching,
        act: impl FnOnce(&Handle) -> io::Result<T>,
    ) -> io::Result<T> {
        let _lock = self.locked_root()?;
        let outcome = act(&*self.file(file, caching)?).inspect_err(|error| self.gauge.note(error));
        outcome.map_err(|error| match Errno::from_io_error(&error) {
            // The file could only be opened for reading.
            Some(Errno::BADF) => Errno::ROFS.into(),
            _ => error,
        })
    }

    fn stat(&self, file: FileName) -> io::Result<Stat> {
        self.with_root(|root| beside(root, file, |at, name| stat_in(at, name)))
    }

    fn confirm_in_place(&self, root: &OwnedFd) -> io::Result<()> {
        let here = match sys::stat(&self.path) {
            Ok(stat) => identity(&stat) == self.identity,
            Err(Errno::NOENT | Errno::NOTDIR) => false,
            Err(errno) => return Err(errno.into()),
        };
        if here {
            label_in(root).map(drop)
        } else {
            Err(vanished())
        }
    }

    /// Notices files added to these folders or removed from them by another program.
    fn notice_disturbance(&self, root: &OwnedFd, entries: &mut Entries, folders: &[Folder]) {
        if !entries.watch.notice(root, folders) {
            return;
        }
        entries.unsynced.doubt_folders();
        self.with_files(OpenFiles::take_all);
    }

    /// Runs a change that may add entries to folders, on the way to `file`.
    fn add_entries<T>(
        &self,
        file: FileName,
        add: impl Fn(&OwnedFd, &mut Vec<Folder>) -> io::Result<T>,
    ) -> io::Result<T> {
        let root = self.locked_root()?;
        let mut entries = self.entries.lock();
        // A new file would make a running `rm -rf` fail, so wait to see how that ends.
        loop {
            let folders = entries.watch.due_before_creating_in(Folder::of(file));
            self.notice_disturbance(&root, &mut entries, &folders);
            if entries.watch.is_quiet() {
                break;
            }
            std::thread::sleep(QUIET);
        }
        if !matches!(file, FileName::Label(_)) {
            self.confirm_in_place(&root)?;
        }
        let mut changed = Vec::new();
        let added = self.with_root(|_| add(&root, &mut changed));
        entries.watch.accept(&root, &changed);
        for folder in changed {
            entries.unsynced.note_new_entry(folder);
        }
        added.inspect_err(|error| self.gauge.note(error))
    }
}

impl Disk for LocalDisk {
    fn create(&self, file: FileName) -> io::Result<()> {
        let created = self.add_entries(file, |root, changed| file::create(root, file, changed));
        self.forget(file);
        let created = self.remember(file, Caching::Direct, created?);
        if matches!(file, FileName::Meta | FileName::Journal | FileName::Reserve) {
            self.quirks.forbid_copy_on_write(&created);
        }
        Ok(())
    }

    fn prepare(&self, file: FileName) -> io::Result<()> {
        self.add_entries(file, |root, changed| {
            file::make_folders(root, file, changed)
        })
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        let renamed = self.add_entries(to, |root, changed| file::rename(root, (from, to), changed));
        [from, to].into_iter().for_each(|file| self.forget(file));
        renamed
    }

    fn read(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize> {
        self.file(file, caching)?.read(offset, out)
    }

    fn read_if_cached(&self, file: FileName, offset: u64, out: &mut [u8]) -> Cached {
        if self.quirks.honours_nowait()
            && let Some(open) = self.open_file(file, Caching::Cached)
        {
            open.read_if_cached(offset, out)
        } else {
            Cached::Unknown
        }
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], caching: Caching) -> io::Result<()> {
        self.change(file, caching, |open| open.write(offset, data))
    }

    fn sync(&self, file: FileName) -> io::Result<()> {
        let root = self.locked_root()?;
        let open = self.file(file, Caching::Direct);
        // Never repeated, since a sync that fails may drop its data and succeed the next time.
        let synced = open.as_ref().map_or(Ok(()), |open| open.sync_data());
        synced.inspect_err(|error| self.gauge.note(error))?;
        // Taken now, since a shortage closes the files that nobody holds.
        let cached = self.open_file(file, Caching::Cached);
        self.with_root(|_| self.entries.lock().unsynced.sync(&root))?;
        self.confirm_in_place(&root)?;
        // Whatever descriptor took the writes has to be the file that the name leads to.
        let named = identity(&self.stat(file)?);
        for used in [Some(open?), cached].into_iter().flatten() {
            if identity(&sys::fstat(&**used)?) != named {
                self.forget(file);
                return Err(io::ErrorKind::NotFound.into());
            }
        }
        Ok(())
    }

    fn allocate(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        let allocate = |open: &Handle| open.fallocate(FallocateFlags::empty(), &range);
        if self.change(file, Caching::Direct, allocate)? {
            return Ok(());
        }
        // A filesystem without fallocate cannot punch either, so only the end of the file is free.
        let zeros = Buffer::zeroed(1 << 20);
        let length = self.length(file)?.next_multiple_of(PAGE as u64);
        (length..range.end)
            .step_by(zeros.len())
            .try_for_each(|offset| {
                let bytes = zeros.len().min((range.end - offset) as usize);
                self.write(file, offset, &zeros[..bytes], Caching::Direct)
            })
    }

    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<bool> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.change(file, Caching::Direct, |open| open.fallocate(flags, &range))
    }

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()> {
        self.change(file, Caching::Direct, |file| file.set_len(length))
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        let root = self.locked_root()?;
        let is_hidden_if_open = self.quirks.hides_unlinked_files();
        // Held open so that the slow part, freeing its blocks, comes after the mutex is free.
        let _last_reference = (!is_hidden_if_open && !is_short_of_resources())
            .then(|| self.file(file, Caching::Direct));
        let mut entries = self.entries.lock();
        // Only an erased member loses a label, and its folders are empty by then.
        let is_erasing = matches!(file, FileName::Label(_));
        let changing = if is_erasing {
            Folder::all()
        } else {
            vec![Folder::of(file)]
        };
        self.notice_disturbance(&root, &mut entries, &changing);
        self.forget(file);
        let unlink = |at: &OwnedFd, name: &str| Ok(sys::unlinkat(at, name, AtFlags::empty())?);
        let removed = self.with_root(|_| beside(&root, file, unlink));
        if is_hidden_if_open {
            // A close takes effect late, and the change that follows would look like another's.
            folder::await_hidden_files(&root, Folder::of(file));
        }
        if is_erasing {
            folder::remove_empty_folders(&root);
        }
        entries.watch.accept(&root, &changing);
        removed.or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    fn length(&self, file: FileName) -> io::Result<u64> {
        Ok(self.stat(file)?.st_size as u64)
    }

    fn written_from(&self, file: FileName, offset: u64) -> io::Result<Option<Range<u64>>> {
        self.file(file, Caching::Direct)?.written_from(offset)
    }

    fn list_shards(&self, groups: Range<u16>) -> io::Result<Vec<u64>> {
        self.with_root(|root| folder::list_shards(root, groups.clone()))
    }

    fn is_empty(&self) -> io::Result<bool> {
        for name in self.with_root(names_in)? {
            if !matches!(name?.as_str(), "." | ".." | "lost+found") {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn check(&self) -> io::Result<Presence> {
        self.with_files(OpenFiles::take_excess);
        let root = self.root()?;
        self.confirm_in_place(&root)?;
        // Whoever holds the mutex may be waiting for the disk, and the next check will do.
        let disturbed = self.entries.try_lock().is_some_and(|mut entries| {
            let folders = entries.watch.due_for_check(Instant::now());
            self.notice_disturbance(&root, &mut entries, &folders);
            entries.watch.take_disturbance()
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
        Ok(Presence {
            backing: self.backing,
            ..self.with_root(|root| self.gauge.read(root))?
        })
    }

    fn home(&self) -> Home {
        self.home
    }

    fn is_settled(&self) -> bool {
        !self
            .root()
            .is_ok_and(|root| watch::was_modified_lately(&root))
    }

    fn release(&self) {
        let held = self.held.lock().take();
        drop(held);
    }
}
