//! Taking and deleting snapshots. Neither touches any file's records.

use crate::meta::format::{Calendar, Detour, Generation, Position, Schedule, Snapshot};
use crate::meta::key::{Key, Kind, Part, numbers, split_inode};
use crate::meta::{Result, Tables};

pub fn snapshot_key(generation: Generation) -> Key {
    Key::of(Kind::Snapshot).number(generation.0.into())
}

impl Snapshot {
    /// Whether the record with this tail to its key is of a later inode or name. It then needs no version.
    pub(in crate::meta) fn predates(&self, tail: &[u8]) -> Result<bool> {
        let (inode, part, rest) = split_inode(tail)?;
        Ok(inode.0 >= self.next_inode
            || (matches!(part, Part::Link | Part::Listing)
                && numbers::<1>(rest)?[0] >= self.next_cookie))
    }
}

impl Tables {
    /// No data may be buffered, since a saved extent has to be a stored one. The generation is
    /// the calendar's next or a later one, and not the last there is.
    pub fn add_snapshot(&mut self, generation: Generation, snapshot: &Snapshot) {
        let calendar = self.timeline.calendar;
        assert!(generation >= calendar.next && !self.has_buffered_data());
        let next = Generation(generation.0 + 1);
        self.put(Key::of(Kind::Calendar), &Calendar { next, ..calendar });
        self.put_snapshot(generation, snapshot);
    }

    pub fn put_snapshot(&mut self, generation: Generation, snapshot: &Snapshot) {
        self.put(snapshot_key(generation), snapshot);
    }

    pub fn delete_snapshot(&mut self, generation: Generation) {
        if let Some(snapshot) = self.timeline.get(generation).cloned() {
            let is_deleted = true;
            self.put_snapshot(
                generation,
                &Snapshot {
                    is_deleted,
                    ..snapshot
                },
            );
        }
    }

    pub fn set_schedule(&mut self, schedule: Schedule) {
        let calendar = Calendar {
            schedule,
            ..self.timeline.calendar
        };
        self.put(Key::of(Kind::Calendar), &calendar);
    }

    /// Forgets how far a transfer had got.
    pub fn set_detour(&mut self, detour: Option<Detour>) {
        self.remove(Key::of(Kind::Received));
        match detour {
            Some(detour) => self.put(Key::of(Kind::Detour), &detour),
            None => self.remove(Key::of(Kind::Detour)),
        }
    }

    /// Of the last edit of the transfer that has been applied.
    pub fn received(&mut self) -> Result<Position> {
        Ok(self.get(&Key::of(Kind::Received))?.unwrap_or_default())
    }

    pub fn set_received(&mut self, position: &Position) {
        self.put(Key::of(Kind::Received), position);
    }
}
