//! Keeps for the newest snapshot what a change takes away from it.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::reading::LONGEST_SAVED_BYTES;
use crate::meta::format::Generation;
use crate::meta::key::{Key, Kind, Part, split_inode};
use crate::meta::{Reference, Result, Tables};

impl Tables {
    /// To be called at the end of each operation that changes files. Extents see to themselves.
    pub fn save_versions(&mut self) -> Result<()> {
        let Some((newest, snapshot)) = self.timeline.newest() else {
            return Ok(());
        };
        let mut first_changes = BTreeMap::new();
        for (key, old) in self.undo.iter().filter(|(key, _)| key.is(Kind::Inode)) {
            if split_inode(key.tail())?.1 != Part::Extent && !snapshot.predates(key.tail())? {
                (first_changes.entry(key.clone())).or_insert_with(|| old.clone());
            }
        }
        for (key, old) in first_changes {
            match &self.versions(&key, newest, 2)?[..] {
                [] => {
                    let old = old.map_or_else(|| self.get_below(&key), Ok)?;
                    if old != self.get_live(&key)? {
                        self.put_version(&key, newest, &old);
                        self.has_saved = true;
                    }
                }
                // So a name that comes and goes leaves nothing behind.
                [(until, old)] if *old == self.get_live(&key)? => self.remove_version(&key, *until),
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn put_version(&mut self, key: &Key, until: Generation, value: &Option<Bytes>) {
        self.put(key.saved(until), value);
        self.put(key.changed(until), &());
    }

    pub(super) fn remove_version(&mut self, key: &Key, until: Generation) {
        self.remove(key.saved(until));
        self.remove(key.changed(until));
    }

    /// Saves the part of an extent that lies in `range`.
    pub(in crate::meta) fn save_extent(
        &mut self,
        whole: &Reference,
        range: &Range<u64>,
        until: Generation,
    ) -> Result<()> {
        let range = whole.start.max(range.start)..whole.end().min(range.end);
        let saved = Reference {
            until: Some(until),
            ..*whole
        };
        for start in range.clone().step_by(LONGEST_SAVED_BYTES as usize) {
            let part = saved.clipped(&(start..range.end.min(start + LONGEST_SAVED_BYTES)));
            part.inspect(|part| self.insert(part));
        }
        self.has_saved = true;
        self.mark_changed(until, whole.inode, range)
    }
}
