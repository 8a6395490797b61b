//! Tells whether a directory has changed, from what the kernel has cached.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{self as sys, Mode, OFlags};

use super::file::stat_in;
use super::folder::{Folder, OPEN_FOLDER, base_name};
use super::gauge::Gauge;
use super::handle::Handle;
use crate::member::{Access, Caching, FileName, Glance};

const LABELS: [FileName; 2] = [FileName::Label(0), FileName::Label(1)];

pub fn glance_at(path: &Path, access: Access) -> Glance {
    let root = sys::open(path, OPEN_FOLDER, Mode::empty());
    let mut hasher = DefaultHasher::new();
    root.as_ref().err().hash(&mut hasher);
    if let Ok(root) = &root {
        let files = LABELS
            .into_iter()
            .chain([FileName::Meta, FileName::Journal]);
        let folders = [Folder::Root, Folder::Shards].map(Folder::name);
        for name in files.map(base_name).chain(folders) {
            let stat = stat_in(root, &name).map_err(|error| error.raw_os_error());
            let times = |it: &sys::Stat| (it.st_mtime, it.st_ctime, it.st_ctime_nsec);
            stat.map(|it| (it.st_dev, it.st_ino, it.st_size, times(&it)))
                .hash(&mut hasher);
        }
    }
    Glance {
        contents: hasher.finish(),
        is_writable: access == Access::Write && root.is_ok_and(|root| is_writable(&root)),
    }
}

/// Only opening tells: ext4 keeps its mount flags when an error turns it read-only.
fn is_writable(root: &OwnedFd) -> bool {
    let is_refused = |label| {
        Handle::open(root, &base_name(label), OFlags::RDWR, Caching::Cached)
            .is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound)
    };
    let space = Gauge::default().read(root);
    !LABELS.into_iter().any(is_refused) && space.is_ok_and(|space| space.has_room())
}
