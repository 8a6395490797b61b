//! What has happened to the volume. The newest entries take the places of the oldest.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use super::Error;
use super::admission::Admission;
use super::space::Space;
use crate::base::sync::Mutex;
use crate::meta::format::{Happening, Topic};
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Tables};

const MOST_ENTRIES: u64 = 1000;
const LONGEST_MESSAGE_BYTES: usize = 1000;
const ENTRIES_PER_HOLD: usize = 128;

pub struct History {
    space: Arc<Space>,
    admission: Arc<Admission>,
    /// An entry waits here while nothing can be committed, so that it never is what a commit fails on.
    unsaved: Mutex<VecDeque<Happening>>,
    /// Held while entries move to the tables, or both are read.
    saving: Mutex<()>,
}

pub(super) fn happening(topic: Topic, mut message: String, time: SystemTime) -> Happening {
    message.truncate(message.floor_char_boundary(LONGEST_MESSAGE_BYTES));
    let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH);
    Happening {
        serial: 0,
        unix_seconds: since_1970.unwrap_or_default().as_secs(),
        topic,
        message,
    }
}

fn append(tables: &mut Tables, entry: &Happening) -> meta::Result<()> {
    let serial = tables.get(&Key::of(Kind::HistoryLength))?.unwrap_or(0);
    put_last(
        tables,
        &Happening {
            serial,
            ..entry.clone()
        },
    );
    Ok(())
}

pub(super) fn put_last(tables: &mut Tables, entry: &Happening) {
    tables.put(
        Key::of(Kind::History).number(entry.serial % MOST_ENTRIES),
        entry,
    );
    tables.put(Key::of(Kind::HistoryLength), &entry.serial.wrapping_add(1));
}

impl History {
    pub(super) fn new(space: &Arc<Space>, admission: &Arc<Admission>) -> Self {
        Self {
            space: Arc::clone(space),
            admission: Arc::clone(admission),
            unsaved: Mutex::default(),
            saving: Mutex::default(),
        }
    }

    /// Never waits. A read-only mount records nothing.
    pub fn record(&self, topic: Topic, message: impl Into<String>) {
        let roster = &self.space.roster;
        if !roster.is_read_only() {
            let entry = happening(topic, message.into(), roster.host.now());
            let mut unsaved = self.unsaved.lock();
            // The first of a flood say what began it.
            if unsaved.len() < MOST_ENTRIES as usize {
                unsaved.push_back(entry);
            }
        }
    }

    /// Hands what has been recorded to the next commit, as far as that has room.
    pub fn save(&self) {
        let _saving = self.saving.lock();
        let oldest = || self.unsaved.lock().front().cloned();
        while let Some(entry) = oldest().filter(|_| self.space.is_writable())
            && (self.admission).admit_at_ease(|state| append(&mut state.tables, &entry))
        {
            self.unsaved.lock().pop_front();
        }
    }

    /// Oldest first.
    pub fn entries(&self) -> Result<Vec<Happening>, Error> {
        let (_saving, prefix) = (self.saving.lock(), Key::of(Kind::History));
        let mut entries: Vec<Happening> = Vec::new();
        let mut next = Some(0);
        while let Some(place) = next.filter(|&place| place < MOST_ENTRIES) {
            let start = prefix.clone().number(place);
            let some = (self.space.catalog).read(|it| {
                it.tables
                    .records::<1, Happening>(&prefix, &start, ENTRIES_PER_HOLD)
            })?;
            next = some.last().and_then(|([place], _)| place.checked_add(1));
            entries.extend(some.into_iter().map(|(_, entry)| entry));
        }
        entries.sort_by_key(|entry| entry.serial);
        entries.extend(self.unsaved.lock().iter().cloned());
        Ok(entries)
    }
}
