//! The files of one fake disk: what reads see now, and what a power cut would leave.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::base::PAGE;
use crate::member::FileName;

#[derive(Clone, Default, PartialEq)]
pub enum Page {
    #[default]
    Hole,
    Zeros,
    Data(Arc<[u8]>),
    /// Reads fail until it is written again.
    Unreadable,
}

#[derive(Clone, Default, PartialEq)]
pub struct File {
    pages: Vec<Page>,
    allocated: usize,
}

#[derive(Clone)]
pub enum Change {
    Create,
    Remove,
    Write(usize, Page),
    Allocate(Range<usize>),
    Punch(Range<usize>),
    Truncate(usize),
}

type Files = BTreeMap<FileName, File>;

#[derive(Clone, Default)]
pub struct Medium {
    current: Files,
    durable: Files,
    unsynced: Vec<(FileName, Change)>,
}

impl Page {
    pub fn of(bytes: &[u8]) -> Self {
        if bytes == [0; PAGE] {
            Self::Zeros
        } else {
            Self::Data(bytes.into())
        }
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Data(bytes) => bytes,
            _ => &[0; PAGE],
        }
    }

    /// Short records lie at the start of their page, so that is where half of the damage goes.
    fn weak_spot(random: &mut Rng) -> usize {
        let span = if random.bool() { 48 } else { PAGE };
        random.usize(..span)
    }

    pub fn with_flipped_bit(&self, random: &mut Rng) -> Self {
        let mut bytes = self.bytes().to_vec();
        bytes[Self::weak_spot(random)] ^= 1 << random.u8(..8);
        Self::of(&bytes)
    }

    fn torn_over(&self, old: &Self, random: &mut Rng) -> Self {
        let (mut bytes, tear) = (self.bytes().to_vec(), Self::weak_spot(random));
        if random.bool() {
            bytes[tear..].copy_from_slice(&old.bytes()[tear..]);
        } else {
            bytes[tear..].fill(0xff);
        }
        Self::of(&bytes)
    }
}

impl Change {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Remove => "remove",
            Self::Write(..) => "write",
            Self::Allocate(_) => "allocate",
            Self::Punch(_) => "punch",
            Self::Truncate(_) => "truncate",
        }
    }
}

impl File {
    pub fn pages(&self) -> &[Page] {
        &self.pages
    }

    pub fn page(&self, index: usize) -> &Page {
        self.pages.get(index).unwrap_or(&Page::Hole)
    }

    pub fn written_from(&self, first: usize) -> Option<Range<usize>> {
        let is_written = |&index: &usize| !matches!(self.page(index), Page::Hole | Page::Zeros);
        let start = (first..self.pages.len()).find(is_written)?;
        Some(start..start + (start..).take_while(is_written).count())
    }

    fn set(&mut self, index: usize, page: Page) {
        if index >= self.pages.len() {
            self.pages.resize(index + 1, Page::Hole);
        }
        self.allocated += usize::from(!matches!(page, Page::Hole));
        let old = std::mem::replace(&mut self.pages[index], page);
        self.allocated -= usize::from(!matches!(old, Page::Hole));
    }

    fn punch(&mut self, range: Range<usize>) {
        (range.start..range.end.min(self.pages.len())).for_each(|page| self.set(page, Page::Hole));
    }
}

fn apply(files: &mut Files, name: FileName, change: &Change) {
    match (change, files.get_mut(&name)) {
        (Change::Create, None) => drop(files.insert(name, File::default())),
        (Change::Remove, _) => drop(files.remove(&name)),
        (Change::Create, _) | (_, None) => {}
        (Change::Write(index, page), Some(file)) => file.set(*index, page.clone()),
        (Change::Allocate(range), Some(file)) => {
            for index in range.clone() {
                if matches!(file.page(index), Page::Hole) {
                    file.set(index, Page::Zeros);
                }
            }
        }
        (Change::Punch(range), Some(file)) => file.punch(range.clone()),
        (Change::Truncate(length), Some(file)) => {
            file.punch(*length..usize::MAX);
            file.pages.resize(*length, Page::Hole);
        }
    }
}

impl Medium {
    pub fn file(&self, name: FileName) -> Option<&File> {
        self.current.get(&name)
    }

    pub fn names(&self) -> Vec<FileName> {
        self.current.keys().copied().collect()
    }

    pub fn shards(&self) -> Vec<u64> {
        let shard = |name: &FileName| match name {
            FileName::Shard(segment) => Some(*segment),
            _ => None,
        };
        self.current.keys().filter_map(shard).collect()
    }

    pub fn allocated_pages(&self) -> usize {
        self.current.values().map(|file| file.allocated).sum()
    }

    pub fn change(&mut self, name: FileName, change: Change) {
        apply(&mut self.current, name, &change);
        self.unsynced.push((name, change));
    }

    /// Durable at once. One that a power cut undid would leave the same as a crash just before it.
    pub fn rename(&mut self, from: FileName, to: FileName) {
        self.unsynced.retain(|(name, _)| *name != to);
        for (name, _) in self.unsynced.iter_mut().filter(|(name, _)| *name == from) {
            *name = to;
        }
        for files in [&mut self.current, &mut self.durable] {
            files.remove(&to);
            let moved = files.remove(&from);
            files.extend(moved.map(|file| (to, file)));
        }
    }

    /// A change that is not the volume's doing, and needs no sync.
    pub fn tamper(&mut self, name: FileName, change: &Change) {
        apply(&mut self.current, name, change);
        apply(&mut self.durable, name, change);
    }

    pub fn sync(&mut self, name: FileName) {
        let changes = self
            .unsynced
            .extract_if(.., |(changed, _)| *changed == name);
        let (mut pages, mut is_reshaped) = (Vec::new(), false);
        for (_, change) in changes {
            match change {
                Change::Write(index, _) => pages.push(index),
                _ => is_reshaped = true,
            }
        }
        match (self.current.get(&name), self.durable.get_mut(&name)) {
            // Copying the whole file each time would take most of a run.
            (Some(file), Some(durable)) if !is_reshaped => {
                (pages.iter()).for_each(|&index| durable.set(index, file.page(index).clone()));
            }
            (Some(file), _) => drop(self.durable.insert(name, file.clone())),
            (None, _) => {}
        }
    }

    /// Like Linux, forgets the writes that failed, so that the next sync succeeds without them.
    pub fn fail_sync(&mut self, name: FileName, random: &mut Rng) {
        self.lose_unsynced(|changed| changed == name, random);
    }

    pub fn cut_power(&mut self, random: &mut Rng) {
        self.lose_unsynced(|_| true, random);
    }

    /// Each change lands or not by itself, which covers every order they could have landed in.
    fn lose_unsynced(&mut self, is_hit: impl Fn(FileName) -> bool, random: &mut Rng) {
        let landing_percent = [0, 50, 90, 100][random.usize(..4)];
        let tearing_percent = [0, 10, 100][random.usize(..3)];
        for (name, mut change) in self.unsynced.extract_if(.., |(name, _)| is_hit(*name)) {
            if random.u32(..100) >= landing_percent {
                continue;
            }
            if let (Change::Write(index, page), Some(file)) = (&mut change, self.durable.get(&name))
                && random.u32(..100) < tearing_percent
            {
                *page = page.torn_over(file.page(*index), random);
            }
            apply(&mut self.durable, name, &change);
        }
        self.current.retain(|name, _| !is_hit(*name));
        let hit = self.durable.iter().filter(|(name, _)| is_hit(**name));
        self.current
            .extend(hit.map(|(name, file)| (*name, file.clone())));
    }
}
