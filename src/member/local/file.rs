//! Finds and makes a member's files and folders.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{self as sys, AtFlags, Gid, Mode, OFlags, Stat, Uid};
use rustix::io::Errno;

use super::folder::{Folder, base_name, beside};
use super::handle::Handle;
use crate::member::{Caching, FileName, is_shortage, vanished};

pub fn stat_in(folder: impl AsFd, name: &str) -> io::Result<Stat> {
    Ok(sys::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?)
}

pub fn label_in(root: &OwnedFd) -> io::Result<Stat> {
    for copy in 0..2 {
        match stat_in(root, &base_name(FileName::Label(copy))) {
            Err(error) if !is_shortage(&error) => {}
            outcome => return outcome,
        }
    }
    Err(vanished())
}

/// Makes the folders that lead to the file. Each folder that gains an entry is added to `changed`,
/// even if a later step fails.
pub fn make_folders(root: &OwnedFd, file: FileName, changed: &mut Vec<Folder>) -> io::Result<()> {
    let label = label_in(root).ok();
    for folder in Folder::of(file).path() {
        let Some(parent) = folder.parent() else {
            continue;
        };
        parent.enter(root, |at| {
            match sys::mkdirat(at, folder.name(), Mode::RWXU) {
                Ok(()) => changed.push(parent),
                Err(Errno::EXIST) => return Ok(()),
                Err(errno) => return Err(errno.into()),
            }
            // Left behind without its owner, it would be taken as finished the next time.
            let opened = folder.open_in(at).inspect_err(|_| {
                let _ = sys::unlinkat(at, folder.name(), AtFlags::REMOVEDIR);
            })?;
            give_owner_of(label.as_ref(), opened);
            Ok(())
        })?;
    }
    Ok(())
}

/// Opens the file, after making it and its folders where they are missing.
pub fn create(root: &OwnedFd, file: FileName, changed: &mut Vec<Folder>) -> io::Result<Handle> {
    make_folders(root, file, changed)?;
    let label = label_in(root).ok();
    changed.push(Folder::of(file));
    beside(root, file, |at, name| {
        let open = |flags| Handle::open(at, name, OFlags::RDWR | flags, Caching::Direct);
        match open(OFlags::CREATE | OFlags::EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => open(OFlags::empty()),
            new => new.inspect(|new| give_owner_of(label.as_ref(), &**new)),
        }
    })
}

pub fn rename(
    root: &OwnedFd,
    (from, to): (FileName, FileName),
    changed: &mut Vec<Folder>,
) -> io::Result<()> {
    make_folders(root, to, changed)?;
    changed.extend([from, to].map(Folder::of));
    beside(root, from, |old_folder, old| {
        beside(root, to, |new_folder, new| {
            Ok(sys::renameat(old_folder, old, new_folder, new)?)
        })
    })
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
