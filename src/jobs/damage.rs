//! Names the files that have data beyond recovery, and moves the rest away from it.

use std::collections::BTreeSet;

use super::{Result, Worker};
use crate::store::SegmentId;
use crate::volume::Ledger;

const MOST_FILES_IN_STATUS: usize = 1000;
/// Stands for files that cannot be named, because the metadata itself is unreadable.
const WHOLE_VOLUME: &str = ".";

/// Paths from the volume's root, sorted. It stops looking once it has `enough`.
pub fn damaged_files(ledger: &Ledger, enough: usize) -> Result<Vec<String>> {
    let (mut paths, mut inodes) = (BTreeSet::new(), BTreeSet::new());
    for run in ledger.damaged_runs()? {
        for inode in ledger
            .victims(&run)?
            .into_iter()
            .filter(|&it| inodes.insert(it))
        {
            let named = ledger.paths(inode)?.into_iter();
            paths.extend(named.map(|path| String::from_utf8_lossy(&path).into_owned()));
        }
        if paths.len() >= enough {
            break;
        }
    }
    paths.extend(ledger.has_failed().then(|| WHOLE_VOLUME.into()));
    Ok(paths.into_iter().collect())
}

impl Worker {
    pub(super) fn damaged_segments(&self) -> Result<BTreeSet<SegmentId>> {
        let runs = self.volume.ledger.damaged_runs()?;
        Ok(runs.into_iter().map(|run| run.segment).collect())
    }

    /// What is left in a row that cannot be decoded has no redundancy. So once no file uses the
    /// unreadable part of a segment, the rest is moved.
    pub(super) fn move_off_damage(&mut self) -> Result<bool> {
        let version = self.volume.ledger.version();
        if !self.volume.space.is_writable() || self.salvage_version == Some(version) {
            return Ok(false);
        }
        let damaged = self.volume.ledger.damaged_runs()?;
        for runs in damaged.chunk_by(|left, right| left.segment == right.segment) {
            let id = runs[0].segment;
            if !self.salvaged.contains(&id)
                && runs.iter().all(|run| {
                    self.volume
                        .ledger
                        .victims(run)
                        .is_ok_and(|it| it.is_empty())
                })
            {
                self.salvaged.insert(id);
                self.rewrite(id)?;
                self.jobs.wake_all();
                return Ok(true);
            }
        }
        self.salvage_version = Some(version);
        Ok(false)
    }

    /// A member that has returned may have what was lost.
    pub(super) fn recheck_damage(&mut self) -> Result<bool> {
        self.volume.ledger.forget_failure();
        self.damaged_segments()?
            .into_iter()
            .for_each(|segment| self.volume.store.suspect(segment));
        Ok(false)
    }

    pub(super) fn list_damage(&mut self) -> Result<bool> {
        let (version, unreadable) = (
            self.volume.ledger.version(),
            self.volume.ledger.has_failed(),
        );
        let listed_as_unreadable = self
            .jobs
            .damaged_files
            .lock()
            .iter()
            .any(|path| path == WHOLE_VOLUME);
        if self.damage_version.replace(version) != Some(version)
            || unreadable != listed_as_unreadable
        {
            let files = damaged_files(&self.volume.ledger, MOST_FILES_IN_STATUS)
                .unwrap_or_else(|_| vec![WHOLE_VOLUME.into()]);
            let count = files.len();
            if std::mem::replace(&mut *self.jobs.damaged_files.lock(), files).len() > count {
                self.jobs.wake_all();
            }
        }
        Ok(false)
    }
}
