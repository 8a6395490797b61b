//! Notices files that another program adds or removes, by the modification times of the folders.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{FileType, Stat};

use super::file::stat_in;
use super::folder::{Folder, is_no_folder};

/// How long a directory must be left alone before we believe that `rm` or `cp` has finished.
pub const QUIET: Duration = Duration::from_millis(300);
/// There are at least four checks a second, so each of the 256 buckets has its turn within one.
const BUCKETS_PER_TURN: usize = 64;
/// Every write ends with a check too, and most of those should cost no more than the top folders.
const TURN_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stamp {
    Absent,
    Unreadable,
    Modified(SystemTime),
}

pub struct Watch {
    /// As last seen. A folder that is known to be absent has no entry, and costs the checks nothing.
    stamps: BTreeMap<Folder, Stamp>,
    next_bucket: u8,
    last_turn: Option<Instant>,
    /// When another program was last seen to change a folder, until that is reported.
    disturbed: Option<Instant>,
}

impl Watch {
    pub fn new(root: &OwnedFd) -> Self {
        let mut watch = Self {
            stamps: BTreeMap::new(),
            next_bucket: 0,
            last_turn: None,
            disturbed: None,
        };
        watch.accept(root, &Folder::all());
        watch
    }

    /// Takes these folders as they are now, after a change of our own. Returns those that differ.
    pub fn accept(&mut self, root: &OwnedFd, folders: &[Folder]) -> Vec<Folder> {
        let mut changed = Vec::new();
        for (&folder, stamp) in folders.iter().zip(stamps(root, folders)) {
            let before = match stamp {
                Stamp::Absent => self.stamps.remove(&folder),
                _ => self.stamps.insert(folder, stamp),
            };
            if before.unwrap_or(Stamp::Absent) != stamp {
                changed.push(folder);
            }
        }
        changed
    }

    /// Whether another program has changed any of these folders since they were last seen.
    pub fn notice(&mut self, root: &OwnedFd, folders: &[Folder]) -> bool {
        let changed = self.accept(root, folders);
        if changed.contains(&Folder::Shards) {
            // It may have gained buckets, which the coming checks will look for.
            for bucket in Folder::buckets() {
                self.stamps.entry(bucket).or_insert(Stamp::Absent);
            }
        }
        if !changed.is_empty() {
            self.disturbed = Some(Instant::now());
        }
        !changed.is_empty()
    }

    /// The folders for one check: the top two, and the buckets whose turn it is.
    pub fn due_for_check(&mut self, now: Instant) -> Vec<Folder> {
        let mut folders = vec![Folder::Root, Folder::Shards];
        if self
            .last_turn
            .is_some_and(|last| now < last + TURN_INTERVAL)
        {
            return folders;
        }
        self.last_turn = Some(now);
        let start = Folder::Bucket(self.next_bucket);
        let in_turn = self.stamps.range(start..);
        let wrapped = self.stamps.range(Folder::Bucket(0)..start);
        let buckets = in_turn.chain(wrapped).map(|(&bucket, _)| bucket);
        folders.extend(buckets.take(BUCKETS_PER_TURN));
        if let Some(Folder::Bucket(last)) = folders.last() {
            self.next_bucket = last.wrapping_add(1);
        }
        folders
    }

    /// The folders that would show an `rm -rf` which a new file in `folder` could make fail.
    pub fn due_before_creating_in(&self, folder: Folder) -> Vec<Folder> {
        // While `rm` is in its first bucket, only that one has changed, yet it has already listed
        // `shards` and would miss a new bucket.
        if self.disturbed.is_some() || !self.stamps.contains_key(&folder) {
            Folder::all()
        } else {
            folder.path()
        }
    }

    pub fn is_quiet(&self) -> bool {
        self.disturbed.is_none_or(|seen| seen.elapsed() >= QUIET)
    }

    /// True once for each disturbance, when it is over.
    pub fn take_disturbance(&mut self) -> bool {
        self.is_quiet() && self.disturbed.take().is_some()
    }
}

pub fn was_modified_lately(root: &OwnedFd) -> bool {
    stamps(root, &Folder::all()).iter().any(|stamp| {
        matches!(stamp, Stamp::Modified(time) if time.elapsed().is_ok_and(|age| age < QUIET))
    })
}

/// Opens nothing, so that a lack of descriptors cannot look like a change.
fn stamps(root: &OwnedFd, folders: &[Folder]) -> Vec<Stamp> {
    let shards = stat_in(root, &Folder::Shards.name());
    let is_folder = |stat: &Stat| FileType::from_raw_mode(stat.st_mode) == FileType::Directory;
    let stamp = |&folder: &Folder| match (folder, &shards) {
        (Folder::Root, _) => stamp_of(&stat_in(root, &folder.name())),
        (Folder::Shards, _) | (_, Err(_)) => stamp_of(&shards),
        (_, Ok(stat)) if !is_folder(stat) => Stamp::Absent,
        _ => {
            let path = format!("{}/{}", Folder::Shards.name(), folder.name());
            stamp_of(&stat_in(root, &path))
        }
    };
    folders.iter().map(stamp).collect()
}

fn stamp_of(found: &io::Result<Stat>) -> Stamp {
    match found {
        Ok(stat) => u64::try_from(stat.st_mtime)
            .ok()
            .map(|seconds| Duration::new(seconds, stat.st_mtime_nsec as u32))
            .and_then(|since_1970| SystemTime::UNIX_EPOCH.checked_add(since_1970))
            .map_or(Stamp::Unreadable, Stamp::Modified),
        Err(error) if is_no_folder(error) => Stamp::Absent,
        Err(_) => Stamp::Unreadable,
    }
}
