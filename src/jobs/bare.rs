//! Recognises the bare mountpoint of an absent disk. A member made there would fill the disk that
//! holds the mountpoint, and be hidden as soon as the right one is mounted.
//!
//! Nothing records where a disk was mounted, so this goes by the other members and by fstab.

use std::fs;
use std::path::{Path, PathBuf};

use super::Result;
use crate::member::bucket::is_url;
use crate::member::{Member, Members, MountTable, fstab_mountpoints};
use crate::volume::Error;

/// Where the members are mounted, and what is mounted now.
pub struct Surroundings {
    homes: Vec<Home>,
    mounts: MountTable,
}

struct Home {
    path: PathBuf,
    /// Unknown for a member that has not been seen since the volume was opened.
    mountpoint: Option<&'static Path>,
}

impl Surroundings {
    pub fn of(members: &Members) -> Self {
        let home = |member: &Member| Home {
            path: member.path.lock().clone(),
            mountpoint: (member.link()).and_then(|link| link.presence().backing.mountpoint()),
        };
        let homes: Vec<_> = members.all().iter().map(|it| home(it)).collect();
        let mounts = match homes.iter().any(|home| home.mountpoint.is_some()) {
            true => MountTable::read(),
            false => MountTable::parse(&[]),
        };
        Self { homes, mounts }
    }

    /// For the path of a lost member. It touches no disk, and so follows no links.
    pub fn lacks_its_disk(&self, path: &Path) -> bool {
        let here = self.mounts.holding(path);
        here.and_then(|here| self.sign_of_lost_disk(path, path, &here.mountpoint))
            .is_some()
    }

    pub fn refuse_bare_mountpoint(&self, path: &Path) -> Result<()> {
        // One that holds something is refused for that.
        if is_url(path) || !holds_at_most(path, None) {
            return Ok(());
        }
        let real = resolve(path);
        let Some(here) = self.mounts.holding(&real).map(|it| &it.mountpoint) else {
            return Ok(());
        };
        let was_always_here = |home: &Home| home.path == path && home.mountpoint == Some(here);
        if self.homes.iter().any(was_always_here) {
            return Ok(());
        }
        let sign = (self.sign_of_lost_disk(path, &real, here))
            .or_else(|| self.sign_in_fstab(&real, here))
            .or_else(|| self.sign_beside_others(&real, here));
        sign.map_or(Ok(()), |sign| {
            Err(Error::other(format!(
                "{} looks like the bare mountpoint of an absent disk: {sign}, so the member would fill the filesystem at {}; mount the disk first, or give --force if it does belong there",
                path.display(),
                here.display()
            )))
        })
    }

    fn mountpoints(&self) -> impl Iterator<Item = &'static Path> {
        self.homes.iter().filter_map(|home| home.mountpoint)
    }

    /// `real` is `path` with its links followed, and `here` is the mountpoint that it lies under.
    fn sign_of_lost_disk(&self, path: &Path, real: &Path, here: &Path) -> Option<String> {
        let is_below = |mountpoint: &&Path| *mountpoint != here && mountpoint.starts_with(here);
        let mut gone = (self.mountpoints().filter(is_below))
            .filter(|mountpoint| !self.mounts.is_mounted(mountpoint));
        if let Some(gone) = gone.find(|mountpoint| real.starts_with(mountpoint)) {
            return Some(format!("nothing is mounted at {} now", gone.display()));
        }
        let predecessors = || self.homes.iter().filter(|home| home.path == path);
        let is_unseen =
            predecessors().next().is_some() && predecessors().all(|it| it.mountpoint.is_none());
        let on_own_disks = self.mountpoints().filter(is_below).count();
        let on_this_one = self.mountpoints().filter(|&it| it == here).count();
        (is_unseen && on_own_disks >= on_this_one.max(1))
            .then(|| "other members have a disk mounted for them, and it has none".into())
    }

    fn sign_in_fstab(&self, real: &Path, here: &Path) -> Option<String> {
        let is_a_folder_of_members = |listed: &Path| {
            let mut plain = self.homes.iter().filter(|it| it.mountpoint == Some(here));
            plain.any(|home| home.path.starts_with(listed))
        };
        let absent = fstab_mountpoints().into_iter().find(|listed| {
            real.starts_with(listed)
                && listed.is_absolute()
                && !here.starts_with(listed)
                && !is_a_folder_of_members(listed)
        })?;
        let absent = absent.display();
        Some(format!("/etc/fstab lists {absent}, which is not mounted"))
    }

    /// Such as an empty /mnt/disk7, where members have their disks at /mnt/disk1 and /mnt/disk2.
    fn sign_beside_others(&self, real: &Path, here: &Path) -> Option<String> {
        let on_this_one = self.mountpoints().filter(|&it| it == here).count();
        let mut inner = None;
        for folder in real.ancestors().take_while(|&folder| folder != here) {
            if !holds_at_most(folder, inner) {
                break;
            }
            let is_beside = |mountpoint: &&Path| mountpoint.parent() == folder.parent();
            // A new folder that is named as the member itself was never a mountpoint.
            if self.mountpoints().filter(is_beside).count() >= on_this_one.max(1)
                && (inner.is_some() || folder.exists())
            {
                return Some(format!(
                    "nothing is mounted at {}, and other members have their disks beside it",
                    folder.display()
                ));
            }
            inner = Some(folder);
        }
        None
    }
}

/// Also true of a folder that does not exist.
fn holds_at_most(folder: &Path, allowed: Option<&Path>) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.all(|entry| Some(&*entry.path()) == allowed)
}

/// Follows links as far as the path exists.
fn resolve(path: &Path) -> PathBuf {
    let through = |known: &Path| {
        let rest = path.strip_prefix(known).ok()?.components();
        let mut real = known.canonicalize().ok()?;
        real.extend(rest);
        Some(real)
    };
    path.ancestors().find_map(through).unwrap_or(path.into())
}
