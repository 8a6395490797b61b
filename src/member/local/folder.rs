//! Where each file of a member lives. No symlink inside the member's directory is followed.

use std::io;
use std::iter;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::fs::{self as sys, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::member::{FileName, shard_group};

const HIDDEN_FILE_WAIT: Duration = Duration::from_millis(100);
pub const OPEN_FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Folder {
    /// The member's directory.
    Root,
    /// `shards`, which holds the buckets and the shards of format 1.
    Shards,
    /// `shards/XX`, for one group.
    Bucket(u8),
}

impl Folder {
    pub fn of(file: FileName) -> Self {
        match file {
            FileName::Shard(segment) => Self::of_group(shard_group(segment)),
            _ => Self::Root,
        }
    }

    fn of_group(group: u16) -> Self {
        group.try_into().map_or(Self::Shards, Self::Bucket)
    }

    pub fn buckets() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self::Bucket)
    }

    pub fn all() -> Vec<Self> {
        [Self::Root, Self::Shards]
            .into_iter()
            .chain(Self::buckets())
            .collect()
    }

    pub fn parent(self) -> Option<Self> {
        match self {
            Self::Root => None,
            Self::Shards => Some(Self::Root),
            Self::Bucket(_) => Some(Self::Shards),
        }
    }

    /// From the member's directory down to this folder.
    pub fn path(self) -> Vec<Self> {
        let mut path: Vec<_> = iter::successors(Some(self), |folder| folder.parent()).collect();
        path.reverse();
        path
    }

    pub fn name(self) -> String {
        match self {
            Self::Root => ".".into(),
            Self::Shards => "shards".into(),
            Self::Bucket(number) => format!("{number:02x}"),
        }
    }

    pub fn open_in(self, parent: &OwnedFd) -> io::Result<OwnedFd> {
        let flags = OPEN_FOLDER | OFlags::NOFOLLOW;
        Ok(sys::openat(parent, self.name(), flags, Mode::empty())?)
    }

    /// Calls `act` with this folder open.
    pub fn enter<T>(
        self,
        root: &OwnedFd,
        act: impl FnOnce(&OwnedFd) -> io::Result<T>,
    ) -> io::Result<T> {
        match self {
            Self::Root => act(root),
            Self::Shards => act(&self.open_in(root)?),
            Self::Bucket(_) => act(&self.open_in(&Self::Shards.open_in(root)?)?),
        }
    }
}

pub fn base_name(file: FileName) -> String {
    match file {
        FileName::Label(copy) => format!("label.{copy}"),
        FileName::Meta => "meta".into(),
        FileName::Journal => "journal".into(),
        FileName::Reserve => "reserve".into(),
        FileName::Shard(segment) => format!("{segment:016x}"),
    }
}

/// Calls `act` with the folder that holds `file`, and the file's name there.
pub fn beside<T>(
    root: &OwnedFd,
    file: FileName,
    act: impl FnOnce(&OwnedFd, &str) -> io::Result<T>,
) -> io::Result<T> {
    Folder::of(file).enter(root, |folder| act(folder, &base_name(file)))
}

/// Whether a folder failed to open because nothing, a file or a symlink is in its place.
pub fn is_no_folder(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)
    )
}

pub fn names_in(folder: &OwnedFd) -> io::Result<impl Iterator<Item = io::Result<String>> + use<>> {
    let entries = sys::Dir::read_from(folder)?;
    Ok(entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())))
}

/// A file counts only at the place where its id belongs, since no other call would find it.
pub fn list_shards(root: &OwnedFd, groups: Range<u16>) -> io::Result<Vec<u64>> {
    let shards = match Folder::Shards.open_in(root) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        shards => shards?,
    };
    let mut segments = Vec::new();
    for folder in groups.map(Folder::of_group) {
        let bucket = match (folder != Folder::Shards).then(|| folder.open_in(&shards)) {
            Some(Err(error)) if is_no_folder(&error) => continue,
            opened => opened.transpose()?,
        };
        for name in names_in(bucket.as_ref().unwrap_or(&shards))? {
            segments.extend(segment_named(&name?, folder));
        }
    }
    Ok(segments)
}

fn segment_named(name: &str, folder: Folder) -> Option<u64> {
    let segment = u64::from_str_radix(name, 16).ok()?;
    let file = FileName::Shard(segment);
    (Folder::of(file) == folder && base_name(file) == name).then_some(segment)
}

/// Waits a moment for FUSE or NFS to remove the files that were still open when they were unlinked.
pub fn await_hidden_files(root: &OwnedFd, folder: Folder) {
    let is_hidden = |name: String| name.starts_with(".fuse_hidden") || name.starts_with(".nfs");
    let has_any = |opened: &OwnedFd| Ok(names_in(opened)?.map_while(Result::ok).any(is_hidden));
    let began = Instant::now();
    while folder.enter(root, has_any).unwrap_or(false) && began.elapsed() < HIDDEN_FILE_WAIT {
        std::thread::sleep(HIDDEN_FILE_WAIT / 20);
    }
}

/// A folder that still holds anything stays.
pub fn remove_empty_folders(root: &OwnedFd) {
    if let Ok(shards) = Folder::Shards.open_in(root) {
        for bucket in Folder::buckets() {
            let _ = sys::unlinkat(&shards, bucket.name(), AtFlags::REMOVEDIR);
        }
    }
    let _ = sys::unlinkat(root, Folder::Shards.name(), AtFlags::REMOVEDIR);
}
