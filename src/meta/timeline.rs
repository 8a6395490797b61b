//! The records of the snapshots themselves. Every change asks about them, so they stay in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use super::format::{Calendar, Detour, Generation, Snapshot, SnapshotKind};
use super::key::{Key, Kind, numbers};
use super::value::decode;
use super::{Error, Result};

#[derive(Default)]
pub struct Timeline {
    pub calendar: Calendar,
    pub detour: Option<Detour>,
    /// Grows with each change.
    pub revision: u64,
    /// All that are not deleted, anchors included.
    kept: BTreeMap<Generation, Snapshot>,
    names: BTreeMap<String, Generation>,
    anchors: BTreeSet<Generation>,
    /// Those that have yet to be swept.
    deleted: BTreeSet<Generation>,
}

fn invalid() -> Error {
    Error::Invalid("a snapshot is malformed".into())
}

impl Timeline {
    pub(super) fn follows(key: &Key) -> bool {
        key.is(Kind::Calendar) || key.is(Kind::Snapshot) || key.is(Kind::Detour)
    }

    pub(super) fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.revision += 1;
        if key == [Kind::Calendar as u8] {
            self.calendar = value.map(decode).transpose()?.unwrap_or_default();
        } else if key == [Kind::Detour as u8] {
            self.detour = value.map(decode).transpose()?;
        } else {
            let [number] = numbers(
                key.strip_prefix(&[Kind::Snapshot as u8])
                    .ok_or_else(invalid)?,
            )?;
            let generation = Generation(number.try_into().map_err(|_| invalid())?);
            self.set_snapshot(generation, value.map(decode).transpose()?);
        }
        Ok(())
    }

    fn set_snapshot(&mut self, generation: Generation, snapshot: Option<Snapshot>) {
        if let Some(old) = self.kept.remove(&generation)
            && self.names.get(&old.name) == Some(&generation)
        {
            self.names.remove(&old.name);
        }
        self.anchors.remove(&generation);
        self.deleted.remove(&generation);
        match snapshot {
            None => {}
            Some(it) if it.is_deleted => drop(self.deleted.insert(generation)),
            Some(it) => {
                match it.kind {
                    SnapshotKind::Anchor => drop(self.anchors.insert(generation)),
                    _ => drop(self.names.insert(it.name.clone(), generation)),
                }
                self.kept.insert(generation, it);
            }
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let is_name = |name: &String| {
            (1..=255).contains(&name.len())
                && !name.contains(['/', '\0'])
                && name != "."
                && name != ".."
        };
        let is_valid = self.recorded(self.calendar.next..).is_empty()
            && self.names.keys().all(is_name)
            && self.anchor().is_none_or(|it| self.get(it).is_some());
        is_valid.then_some(()).ok_or_else(invalid)
    }

    pub fn get(&self, generation: Generation) -> Option<&Snapshot> {
        self.kept.get(&generation)
    }

    pub fn named(&self, name: &str) -> Option<Generation> {
        self.names
            .get(name)
            .copied()
            .filter(|&it| !self.is_doomed(it))
    }

    /// A rollback that has begun discards the later snapshots, and has yet to delete some.
    fn is_doomed(&self, generation: Generation) -> bool {
        self.anchor().is_some_and(|anchor| generation > anchor)
    }

    /// Of those that have a name.
    pub fn count(&self) -> usize {
        match self.detour {
            Some(_) => self.listed(..).count(),
            None => self.names.len(),
        }
    }

    /// Oldest first, anchors included.
    pub fn kept(
        &self,
        range: impl RangeBounds<Generation>,
    ) -> impl DoubleEndedIterator<Item = (Generation, &Snapshot)> {
        self.kept.range(range).map(|(&at, snapshot)| (at, snapshot))
    }

    /// Those of them that users see.
    pub fn listed(
        &self,
        range: impl RangeBounds<Generation>,
    ) -> impl DoubleEndedIterator<Item = (Generation, &Snapshot)> {
        self.kept(range)
            .filter(|it| it.1.kind != SnapshotKind::Anchor && !self.is_doomed(it.0))
    }

    /// All that may have changes on record, in no order.
    pub fn recorded(&self, range: impl RangeBounds<Generation> + Clone) -> Vec<Generation> {
        let kept = self.kept(range.clone()).map(|it| it.0);
        kept.chain(self.deleted.range(range).copied()).collect()
    }

    pub fn deleted(&self) -> &BTreeSet<Generation> {
        &self.deleted
    }

    /// The snapshot that stands in for the live files.
    pub fn anchor(&self) -> Option<Generation> {
        self.detour.as_ref().map(|it| it.anchor)
    }

    /// Those that a transfer has left behind.
    pub fn spent_anchors(&self) -> impl Iterator<Item = Generation> {
        (self.anchors.iter().copied()).filter(|&it| Some(it) != self.anchor())
    }

    pub fn newest(&self) -> Option<(Generation, &Snapshot)> {
        self.kept.last_key_value().map(|(&at, it)| (at, it))
    }

    /// The newest snapshot, if it has a live extent that was born then.
    pub fn last_to_have(&self, born: Generation) -> Option<Generation> {
        self.newest().map(|it| it.0).filter(|&it| born <= it)
    }

    /// Whether some snapshot has only one of two live extents that were born then.
    pub(super) fn tells_apart(&self, one: Generation, other: Generation) -> bool {
        one != other && self.kept(one.min(other)..one.max(other)).next().is_some()
    }
}
