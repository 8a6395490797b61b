//! Names the files that have data beyond recovery, and moves the rest away from it.

use std::collections::BTreeSet;

use super::{Result, Worker};
use crate::fs::node_id::{CONTROL_NAME, SHELF_NAME};
use crate::meta::Timeline;
use crate::store::SegmentId;
use crate::volume::Ledger;

const MOST_FILES_IN_STATUS: usize = 1000;
const MOST_FILES_IN_SNAPSHOTS: usize = 100_000;
/// Stands for files that cannot be named, because the metadata itself is unreadable.
const WHOLE_VOLUME: &str = ".";

/// Paths from the volume's root, sorted, and then those in snapshots. It stops looking once it has `enough`.
pub fn damaged_files(ledger: &Ledger, enough: usize) -> Result<Vec<String>> {
    let (mut paths, mut past_paths, mut seen) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    // While a `receive` is unfinished, users see that snapshot in place of the live files.
    let shown = ledger.with_timeline(Timeline::anchor);
    let spell = |prefix: &str, path: Vec<u8>| format!("{prefix}{}", String::from_utf8_lossy(&path));
    for run in ledger.damaged_runs()? {
        for extent in ledger.victims(&run)? {
            let inode = extent.inode;
            if extent.is_in(shown) && seen.insert((inode, None)) {
                paths.extend(
                    ledger
                        .paths(inode, shown)?
                        .into_iter()
                        .map(|it| spell("", it)),
                );
            }
            let room = enough
                .min(MOST_FILES_IN_SNAPSHOTS)
                .saturating_sub(past_paths.len());
            let snapshots = ledger.with_timeline(|timeline| {
                let all = timeline
                    .listed(extent.born..)
                    .take_while(|it| extent.is_in(Some(it.0)));
                let new = all.take(room).filter(|it| seen.insert((inode, Some(it.0))));
                Vec::from_iter(
                    new.map(|(at, it)| (at, format!("{CONTROL_NAME}/{SHELF_NAME}/{}/", it.name))),
                )
            });
            for (generation, prefix) in snapshots {
                let named = ledger.paths(inode, Some(generation))?.into_iter();
                past_paths.extend(named.map(|it| spell(&prefix, it)));
            }
        }
        if paths.len() >= enough {
            break;
        }
    }
    paths.extend(ledger.has_failed().then(|| WHOLE_VOLUME.into()));
    Ok(paths.into_iter().chain(past_paths).collect())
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
