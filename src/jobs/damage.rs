//! Remembers which data is beyond recovery, and names the files that it belongs to.
//!
//! The record is of addresses, so a file stops being listed once it is deleted or rewritten.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{Result, Worker};
use crate::fs::Volume;
use crate::meta::format::{Damage, InodeId};
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Tables};
use crate::store::{Run, SegmentId, merged};

const MOST_FILES_IN_STATUS: usize = 1000;
/// Stands for files that cannot be named, because the metadata itself is unreadable.
const WHOLE_VOLUME: &str = ".";

pub fn clear_damage(tables: &mut Tables, segment: SegmentId) -> meta::Result<()> {
    let prefix = Key::of_segment(Kind::Damage, segment);
    for suffix in tables.suffixes(&prefix, &prefix, usize::MAX)? {
        tables.remove(prefix.clone().bytes(&suffix));
    }
    Ok(())
}

/// The inodes that use the unreadable ranges of one run.
fn victims(
    tables: &mut Tables,
    ([segment, page], damage): &([u64; 2], Damage),
) -> meta::Result<Vec<InodeId>> {
    let run = Run {
        page: *page as u32,
        bytes: damage.run_bytes,
    };
    let mut references = tables.references(SegmentId(*segment), run, usize::MAX)?;
    references.retain(|reference| {
        let data = reference.data();
        (damage.ranges.iter()).any(|range| range.start < data.end && data.start < range.end)
    });
    Ok(references.iter().map(|reference| reference.inode).collect())
}

/// Paths from the volume's root, sorted. It stops looking once it has `enough`.
pub fn damaged_files(volume: &Volume, enough: usize) -> Result<Vec<String>> {
    let (mut paths, mut inodes) = (BTreeSet::new(), BTreeSet::new());
    for record in volume.with(|state| state.tables.all(&Key::of(Kind::Damage)))? {
        volume.with(|state| {
            for inode in victims(&mut state.tables, &record)? {
                if inodes.insert(inode) {
                    let named = state.tables.paths(inode)?.into_iter();
                    paths.extend(named.map(|path| String::from_utf8_lossy(&path).into_owned()));
                }
            }
            meta::Result::Ok(())
        })?;
        if paths.len() >= enough {
            break;
        }
    }
    paths.extend(volume.view(|state| state.tables.failure.as_ref().map(|_| WHOLE_VOLUME.into())));
    Ok(paths.into_iter().collect())
}

impl Worker {
    /// `complete` says that every shard was checked, so that nothing else in the segment is lost.
    pub(super) fn record_damage(
        &self,
        segment: SegmentId,
        lost: &[(Run, Vec<Range<u32>>)],
        complete: bool,
    ) -> Result<()> {
        Ok(self.volume.with(|state| {
            if complete {
                clear_damage(&mut state.tables, segment)?;
            }
            for (run, ranges) in lost {
                let key = Key::of_segment(Kind::Damage, segment).number(run.page.into());
                let known = state.tables.get::<Damage>(&key)?;
                let before = known.iter().flat_map(|known| &known.ranges);
                let damage = Damage {
                    run_bytes: run.bytes,
                    ranges: merged(before.chain(ranges).cloned().collect()),
                };
                if known.as_ref() != Some(&damage) {
                    state.tables.put(key, &damage);
                }
            }
            meta::Result::Ok(())
        })?)
    }

    pub(super) fn damaged_segments(&self) -> Result<BTreeSet<SegmentId>> {
        let records = self
            .volume
            .with(|state| state.tables.all::<2, Damage>(&Key::of(Kind::Damage)))?;
        Ok(records
            .into_iter()
            .map(|([segment, _], _)| SegmentId(segment))
            .collect())
    }

    /// What is left in a row that cannot be decoded has no redundancy. So once no file uses the
    /// unreadable part of a segment, the rest is moved.
    pub(super) fn move_off_damage(&mut self) -> Result<bool> {
        let version = self.volume.view(|state| state.tables.version());
        if !self.volume.is_writable() || self.salvage_version == Some(version) {
            return Ok(false);
        }
        let records = (self.volume).with(|state| state.tables.all(&Key::of(Kind::Damage)))?;
        for runs in records.chunk_by(|left: &([u64; 2], Damage), right| left.0[0] == right.0[0]) {
            let id = SegmentId(runs[0].0[0]);
            let is_unused = |run| self.volume.with(|state| victims(&mut state.tables, run));
            if !self.salvaged.contains(&id)
                && runs
                    .iter()
                    .all(|run| is_unused(run).is_ok_and(|it| it.is_empty()))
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
        self.volume.update(|state| state.tables.failure = None);
        self.damaged_segments()?
            .into_iter()
            .for_each(|segment| self.volume.store.suspect(segment));
        Ok(false)
    }

    pub(super) fn list_damage(&mut self) -> Result<bool> {
        let (version, unreadable) = self
            .volume
            .view(|state| (state.tables.version(), state.tables.failure.is_some()));
        let listed_as_unreadable = self
            .jobs
            .damaged_files
            .lock()
            .iter()
            .any(|path| path == WHOLE_VOLUME);
        if self.damage_version.replace(version) != Some(version)
            || unreadable != listed_as_unreadable
        {
            let files = damaged_files(&self.volume, MOST_FILES_IN_STATUS)
                .unwrap_or_else(|_| vec![WHOLE_VOLUME.into()]);
            let count = files.len();
            if std::mem::replace(&mut *self.jobs.damaged_files.lock(), files).len() > count {
                self.jobs.wake_all();
            }
        }
        Ok(false)
    }

    /// Reads every record. A page with no good copy matters only if redb still uses it.
    pub(super) fn read_all_metadata(&self) {
        let (everything, mut next) = (Key::default(), Key::default());
        self.volume.update(|state| state.tables.failure = None);
        while let Ok(Some(last)) = self.volume.with(|state| {
            state
                .tables
                .suffixes(&everything, &next, 1024)
                .map(|mut keys| keys.pop())
        }) {
            next = Key::from_bytes(&last).bytes(&[0]);
        }
    }
}
