//! A member's files as its writer sees them, and what of that the server does not have yet.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;

use super::format::{Change, Extent, Folder, ObjectId};
use super::index::Index;
use super::load::Contents;
use super::objects::Fault;
use super::tenancy::Sizes;
use crate::base::sync::Instant;
use crate::base::{Buffer, PAGE};
use crate::member::FileName;

/// Why a member can be written no more. It is opened anew if it comes back.
#[derive(Clone)]
pub enum Ending {
    Released,
    Superseded(String),
    Gone(String),
}

pub struct State {
    sizes: Sizes,
    /// `None` while the prefix has no member.
    pub folder: Option<Folder>,
    pub index: Index,
    /// The object that is being filled, from the claim on.
    pub open: Option<ObjectId>,
    /// Its memory, if it has any bytes, and how many.
    filling: Option<(Buffer, usize)>,
    /// Those that are full, until the server has them.
    pub uploading: BTreeMap<ObjectId, Bytes>,
    /// Of those, the ones whose put has not been started.
    pub unsent: Vec<ObjectId>,
    /// Those that lie in records.
    pub inline: BTreeMap<ObjectId, Bytes>,
    /// Since the last record.
    pub changes: Vec<Change>,
    pub changed_at: Instant,
    /// The objects whose last get has failed, and when.
    pub failing: BTreeMap<ObjectId, Instant>,
    /// Those of them that the server has said it lacks. It may be wrong, so they stay in the index
    /// until a repair has written over them.
    pub lost: BTreeSet<ObjectId>,
    /// The files whose repair has begun since the last loss.
    pub in_repair: BTreeSet<FileName>,
    /// More have been lost since the last check.
    pub is_disturbed: bool,
    /// The same since the last step of upkeep, which then looks for others.
    pub suspects_loss: bool,
    /// The names of objects that no record needs.
    pub garbage: Vec<String>,
    pub ending: Option<Ending>,
}

/// What goes into one record.
pub struct Batch {
    pub changes: Vec<Change>,
    pub inline: Option<(ObjectId, Bytes)>,
    /// It refers to no object from this one on.
    pub next_object: ObjectId,
    /// The data objects that it makes needless.
    pub dead: Vec<ObjectId>,
}

impl Ending {
    pub fn error(&self) -> io::Error {
        match self {
            Self::Released => io::Error::other("it has been given up"),
            Self::Superseded(cause) => io::Error::other(cause.clone()),
            Self::Gone(cause) => io::Error::new(io::ErrorKind::NotConnected, cause.clone()),
        }
    }
}

impl From<Fault> for Ending {
    fn from(fault: Fault) -> Self {
        Self::Gone(fault.to_string())
    }
}

/// The labels and the roots, without which a member is not recognised.
fn is_vital(file: FileName, offset: u64) -> bool {
    matches!(file, FileName::Label(_)) || (file == FileName::Meta && offset < 2 * PAGE as u64)
}

impl State {
    pub fn new(folder: Option<Folder>, contents: Contents, sizes: Sizes) -> Self {
        Self {
            sizes,
            folder,
            index: contents.index,
            open: None,
            filling: None,
            uploading: BTreeMap::new(),
            unsent: Vec::new(),
            inline: contents.inline,
            changes: Vec::new(),
            changed_at: Instant::now(),
            failing: BTreeMap::new(),
            lost: BTreeSet::new(),
            in_repair: BTreeSet::new(),
            is_disturbed: false,
            suspects_loss: false,
            garbage: contents.litter,
            ending: None,
        }
    }

    pub fn change(&mut self, change: Change) {
        self.index.apply(change);
        self.changes.push(change);
        self.changed_at = Instant::now();
    }

    /// Does nothing before the claim.
    pub fn write(&mut self, file: FileName, mut offset: u64, mut data: &[u8]) {
        while let Some(object) = self.open.filter(|_| !data.is_empty()) {
            let empty = || (Buffer::dirty(self.sizes.object_bytes), 0);
            let (buffer, filled) = self.filling.get_or_insert_with(empty);
            let (now, later) = data.split_at(data.len().min(buffer.len() - *filled));
            let (at, length) = (*filled as u32, now.len() as u32);
            let extent = Extent { object, at, length };
            buffer[*filled..][..now.len()].copy_from_slice(now);
            *filled += now.len();
            if *filled == buffer.len() {
                self.close_for_upload();
            }
            self.change(Change::Write(file, offset, extent));
            (offset, data) = (offset + now.len() as u64, later);
        }
    }

    /// `None` if it is empty.
    fn close(&mut self) -> Option<(ObjectId, Bytes)> {
        let (id, (buffer, filled)) = self.open.as_mut().zip(self.filling.take())?;
        let closed = (*id, Bytes::from_owner(buffer).slice(..filled));
        id.number += 1;
        Some(closed)
    }

    fn close_for_upload(&mut self) {
        if let Some((id, bytes)) = self.close() {
            self.uploading.insert(id, bytes);
            self.unsent.push(id);
        }
    }

    fn close_if_large(&mut self) {
        if (self.filling.as_ref()).is_some_and(|it| it.1 > self.sizes.inline_bytes) {
            self.close_for_upload();
        }
    }

    pub fn in_memory(&self, id: ObjectId) -> Option<&[u8]> {
        let open = self.filling.as_ref().filter(|_| self.open == Some(id));
        let closed = || self.uploading.get(&id).or_else(|| self.inline.get(&id));
        (open.map(|(buffer, filled)| &buffer[..*filled])).or_else(|| closed().map(|it| &it[..]))
    }

    /// Writes anew all that is still used of these objects.
    pub fn relocate(&mut self, objects: &BTreeMap<ObjectId, Bytes>) {
        let moving = (self.index.extents()).filter(|it| objects.contains_key(&it.2.object));
        let (vital, others): (Vec<_>, Vec<_>) = moving.partition(|it| is_vital(it.0, it.1));
        // The vital pages go last and so into the record, where no lost object takes them along.
        for extents in [others, vital] {
            self.close_if_large();
            for (file, offset, Extent { object, at, length }) in extents {
                match objects[&object].get(at as usize..(at + length) as usize) {
                    Some(bytes) => self.write(file, offset, bytes),
                    None => self.change(Change::Punch(file, offset, offset + u64::from(length))),
                }
            }
        }
    }

    /// The changes since the last record, or if `is_base`, all that a reader needs without it.
    pub fn take_batch(&mut self, is_base: bool) -> Option<Batch> {
        if is_base {
            self.relocate(&self.inline.clone());
        }
        self.close_if_large();
        let inline = (self.close()).map(|(id, bytes)| (id, Bytes::copy_from_slice(&bytes)));
        self.inline.extend(inline.clone());
        let mut dead = self.index.take_dead();
        dead.retain(|id| {
            self.note_found(*id);
            self.inline.remove(id).is_none()
        });
        let changes = std::mem::take(&mut self.changes);
        Some(Batch {
            changes: if is_base {
                self.index.everything()
            } else {
                changes
            },
            inline,
            next_object: self.open?,
            dead,
        })
    }

    pub fn note_found(&mut self, id: ObjectId) {
        self.failing.remove(&id);
        self.lost.remove(&id);
    }

    pub fn note_failure(&mut self, id: ObjectId, is_absent: bool) {
        if (self.index.objects.get(&id)).is_some_and(|it| it.live_bytes > 0) {
            self.failing.insert(id, Instant::now());
            if is_absent && self.lost.insert(id) {
                (self.is_disturbed, self.suspects_loss) = (true, true);
                self.in_repair.clear();
            }
        }
    }

    /// Where the file first lacks an object, unless it is being repaired.
    pub fn first_loss(&self, name: FileName) -> Option<u64> {
        let is_news = !self.lost.is_empty() && !self.in_repair.contains(&name);
        let file = self.index.files.get(&name).filter(|_| is_news)?;
        let mut extents = file.extents_in(0..file.length);
        Some(extents.find(|it| self.lost.contains(&it.1.object))?.0)
    }
}
