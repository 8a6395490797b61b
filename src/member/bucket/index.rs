//! Which object has each part of each file.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::format::{Change, Extent, ObjectId};
use crate::member::FileName;

#[derive(Default)]
pub struct File {
    pub length: u64,
    /// By offset. What none of them covers reads as zeros.
    extents: BTreeMap<u64, Extent>,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub bytes: u32,
    pub live_bytes: u64,
}

#[derive(Default)]
pub struct Index {
    pub files: BTreeMap<FileName, File>,
    pub objects: BTreeMap<ObjectId, Usage>,
    pub live_bytes: u64,
    /// Those that have lost bytes since `take_dead`.
    shrunk: BTreeSet<ObjectId>,
}

fn end_of(offset: u64, extent: &Extent) -> u64 {
    offset + u64::from(extent.length)
}

/// The part of an extent that lies in a range of its file.
fn clip(offset: u64, extent: &Extent, range: &Range<u64>) -> Option<(u64, Extent)> {
    let (start, end) = (
        offset.max(range.start),
        end_of(offset, extent).min(range.end),
    );
    let part = || Extent {
        object: extent.object,
        at: extent.at + (start - offset) as u32,
        length: (end - start) as u32,
    };
    (start < end).then(|| (start, part()))
}

impl File {
    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (&u64, &Extent)> {
        let before = self.extents.range(..range.start).next_back();
        let before = before.filter(move |(offset, it)| end_of(**offset, it) > range.start);
        (before.into_iter()).chain(self.extents.range(range))
    }

    /// In order, each with its offset.
    pub fn extents_in(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        (self.overlapping(range.clone())).filter_map(move |(&at, it)| clip(at, it, &range))
    }
}

impl Index {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Resize(name, length) => {
                self.punch(name, length..u64::MAX);
                self.files.entry(name).or_default().length = length;
            }
            Change::Remove(name) => {
                self.punch(name, 0..u64::MAX);
                self.files.remove(&name);
            }
            Change::Write(name, offset, extent) => self.write(name, offset, extent),
            Change::Punch(name, start, end) => self.punch(name, start..end),
            Change::Size(id, bytes) => {
                let usage = self.objects.entry(id).or_default();
                usage.bytes = usage.bytes.max(bytes);
                self.shrunk.insert(id);
            }
        }
    }

    fn write(&mut self, name: FileName, offset: u64, extent: Extent) {
        let end = end_of(offset, &extent);
        self.punch(name, offset..end);
        let usage = self.objects.entry(extent.object).or_default();
        usage.bytes = usage.bytes.max(extent.at + extent.length);
        usage.live_bytes += u64::from(extent.length);
        self.live_bytes += u64::from(extent.length);
        let file = self.files.entry(name).or_default();
        file.length = file.length.max(end);
        match file.extents.range_mut(..offset).next_back() {
            Some((&start, last))
                if (end_of(start, last), last.object, last.at + last.length)
                    == (offset, extent.object, extent.at) =>
            {
                last.length += extent.length
            }
            _ => drop(file.extents.insert(offset, extent)),
        }
    }

    fn punch(&mut self, name: FileName, hole: Range<u64>) {
        let Some(file) = self.files.get_mut(&name).filter(|_| !hole.is_empty()) else {
            return;
        };
        let hit = Vec::from_iter(file.overlapping(hole.clone()).map(|(&at, &it)| (at, it)));
        for (offset, extent) in hit {
            file.extents.remove(&offset);
            let kept = [0..hole.start, hole.end..u64::MAX].map(|it| clip(offset, &extent, &it));
            file.extents.extend(kept.into_iter().flatten());
            let freed = clip(offset, &extent, &hole).map_or(0, |it| u64::from(it.1.length));
            self.objects.entry(extent.object).or_default().live_bytes -= freed;
            self.live_bytes -= freed;
            self.shrunk.insert(extent.object);
        }
    }

    /// Forgets the objects that no file uses, and returns them.
    pub fn take_dead(&mut self) -> Vec<ObjectId> {
        let mut dead = Vec::from_iter(std::mem::take(&mut self.shrunk));
        dead.retain(|id| self.objects.get(id).is_some_and(|it| it.live_bytes == 0));
        for id in &dead {
            self.objects.remove(id);
        }
        dead
    }

    /// By file and offset.
    pub fn extents(&self) -> impl Iterator<Item = (FileName, u64, Extent)> {
        let files = self.files.iter();
        files.flat_map(|(&name, file)| file.extents.iter().map(move |(&at, &it)| (name, at, it)))
    }

    /// The changes that make this out of nothing.
    pub fn everything(&self) -> Vec<Change> {
        let files = (self.files.iter()).map(|(&name, file)| Change::Resize(name, file.length));
        let extents = (self.extents()).map(|(name, at, extent)| Change::Write(name, at, extent));
        let partly_dead = (self.objects.iter()).filter(|it| it.1.live_bytes < it.1.bytes.into());
        let sizes = partly_dead.map(|(&id, usage)| Change::Size(id, usage.bytes));
        files.chain(extents).chain(sizes).collect()
    }
}
