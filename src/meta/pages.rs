//! Maps redb's pages to slots of the `meta` file, copy-on-write, under a tree of pointers.
//!
//! The nodes of the lowest level, the leaves, are read when they are first needed and then stay.
//! Only a leaf in memory can change, so one that is not is still as the mount found it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::checksums::Checksums;
use super::pointer::{LEVELS, Page, Pointer, Tree};
use super::slot_map::{SLOTS_PER_MAP_PAGE, SlotMap};
use super::slots::{ROOT_SLOTS, Slots};
use super::{Error, Result};
use crate::base::PAGE;
use crate::member::verdict::Confirmed;

/// Its level, with 0 for a leaf, and its index in that level.
pub type NodeId = (u8, u64);

#[derive(Default)]
pub struct Pages {
    pub tree: Tree,
    pub length: u64,
    pub top: Pointer,
    pub nodes: BTreeMap<NodeId, Box<Page>>,
    /// The leaves that are only on the members.
    pub unread: BTreeMap<u64, Pointer>,
    dirty_nodes: BTreeSet<NodeId>,
    pub slots: Slots,
    pub map: SlotMap,
    /// Of every slot in use, except some of those under the leaves in `unlisted` and `lost`.
    pub checksums: Checksums,
    /// Leaves whose pages have not been entered in `checksums`, which only a check needs.
    pub unlisted: BTreeSet<u64>,
    /// Leaves that a check has had to do without.
    pub lost: BTreeSet<u64>,
    /// Replaced, and kept in use until a root without them has reached a majority.
    retired: Vec<u32>,
    /// Taken since the last seal. No root names them, so they are free as soon as they are replaced.
    fresh: BTreeSet<u32>,
    /// Not yet durable on a majority. They are as their slots will hold them.
    pub unwritten: BTreeMap<u32, Arc<Page>>,
    /// The table and the slots have disagreed, so no slot can be trusted to be free.
    is_inconsistent: bool,
}

/// The state that one root describes.
pub struct Sealed {
    pub table: Pointer,
    pub length: u64,
    retired: usize,
}

pub fn inconsistent() -> Error {
    Error::Invalid("its page table is inconsistent".into())
}

impl Pages {
    /// Nothing may be written to the members once this fails.
    pub fn require_consistent(&self) -> Result<()> {
        (!self.is_inconsistent)
            .then_some(())
            .ok_or_else(inconsistent)
    }

    fn ensure(&mut self, holds: bool) -> Result<()> {
        self.is_inconsistent |= !holds;
        holds.then_some(()).ok_or_else(inconsistent)
    }

    /// `None` until its leaf has been read.
    pub fn pointer(&self, page: u64) -> Option<Pointer> {
        (!self.unread.contains_key(&(page / self.tree.fanout()))).then(|| self.entry(0, page))
    }

    /// The pointer in this level to what has this index in the level below.
    fn entry(&self, level: u8, index: u64) -> Pointer {
        match self.nodes.get(&(level, index / self.tree.fanout())) {
            Some(node) => self.tree.pointer_in(node, index),
            None if level == LEVELS => self.top,
            None => Pointer::default(),
        }
    }

    /// The first leaf from `start` on, whether it has been read or not.
    pub fn leaf_from(&self, start: u64) -> Option<u64> {
        let read = self.nodes.range((0, start)..(1, 0)).next();
        let unread = self.unread.range(start..).next();
        let both = [read.map(|(id, _)| id.1), unread.map(|(&leaf, _)| leaf)];
        both.into_iter().flatten().min()
    }

    /// Takes in a leaf that has been read, unless another thread was first.
    /// Returns whether a check has had to do without it.
    pub fn add_leaf(&mut self, leaf: u64, node: Box<Page>) -> Result<bool> {
        if !self.unread.contains_key(&leaf) {
            return Ok(false);
        }
        // A slot whose checksum is known already belongs to something else.
        let is_kept = |slot| self.map.contains(slot) && !self.checksums.contains(slot);
        let all_are_kept = self
            .tree
            .children(leaf, &node)
            .all(|(_, pointer)| is_kept(pointer.slot));
        self.ensure(all_are_kept)?;
        self.unread.remove(&leaf);
        self.nodes.insert((0, leaf), node);
        self.unlisted.insert(leaf);
        Ok(self.lost.remove(&leaf))
    }

    /// Enters the checksums of the leaf's pages, or notes it as lost if it has not been read.
    pub fn list_leaf(&mut self, leaf: u64) {
        self.unlisted.remove(&leaf);
        let node = self.nodes.get(&(0, leaf));
        for (_, pointer) in node.iter().flat_map(|node| self.tree.children(leaf, node)) {
            self.checksums.insert(pointer);
        }
        if self.unread.contains_key(&leaf) {
            self.lost.insert(leaf);
        }
    }

    /// Its leaf has to have been read.
    pub fn write(&mut self, page: u64, content: Page) -> Result<()> {
        self.ensure(page < self.tree.first_map_page())?;
        self.replace(0, page, Some(content))
    }

    /// Makes these pages zeros, until so many pages of the table have changed. Returns how many of
    /// them it has dealt with. Their leaves have to have been read.
    pub fn discard(&mut self, pages: &[u64], most_table_pages: usize) -> Result<usize> {
        for (done, &page) in pages.iter().enumerate() {
            if self.pointer(page).is_some_and(|pointer| pointer.slot == 0) {
                continue;
            }
            if self.dirty_nodes.len() > most_table_pages {
                return Ok(done);
            }
            self.ensure(page < self.tree.first_map_page())?;
            self.replace(0, page, None)?;
        }
        Ok(pages.len())
    }

    /// Up to `limit` of the leaf's pages that lie at or past the slot `end`. Parts of the map that
    /// do, and nodes on the way to the leaf, are marked to be rewritten. Also counts both kinds.
    pub fn stragglers(&mut self, leaf: u64, end: u32, limit: usize) -> (Vec<u64>, usize) {
        let Some(node) = self.nodes.get(&(0, leaf)) else {
            return (Vec::new(), 0);
        };
        let far = self
            .tree
            .children(leaf, node)
            .filter(|(_, pointer)| pointer.slot >= end);
        let mut pages: Vec<_> = far.map(|(page, _)| page).take(limit).collect();
        let mut count = pages.len();
        if leaf >= self.tree.first_map_leaf() {
            let indices = pages
                .drain(..)
                .map(|page| (page - self.tree.first_map_page()) as u32);
            self.map.dirty.extend(indices);
        }
        for level in 0..LEVELS - 1 {
            let index = leaf / self.tree.fanout().pow(level.into());
            if count < limit && self.entry(level + 1, index).slot >= end {
                count += usize::from(self.dirty_nodes.insert((level, index)));
            }
        }
        (pages, count)
    }

    /// Gives the changed parts of the map and the table their new slots.
    pub fn seal(&mut self) -> Result<Sealed> {
        self.require_consistent()?;
        let unless_zeros = |page: Page| (page != [0; PAGE]).then_some(page);
        while let Some(index) = self.map.dirty.pop_first() {
            let content = unless_zeros(self.map.page(index));
            self.replace(0, self.tree.first_map_page() + u64::from(index), content)?;
        }
        // Lower levels sort first, and each node dirties only its parent.
        while let Some((level, index)) = self.dirty_nodes.pop_first() {
            let content = (self.nodes.get(&(level, index))).and_then(|node| unless_zeros(**node));
            if content.is_none() {
                self.nodes.remove(&(level, index));
            }
            self.replace(level + 1, index, content)?;
        }
        self.fresh.clear();
        Ok(Sealed {
            table: self.top,
            length: self.length,
            retired: self.retired.len(),
        })
    }

    /// Frees the slots that only roots older than `sealed` use.
    pub fn release(&mut self, sealed: &Sealed, _: Confirmed) {
        let later = self.retired.split_off(sealed.retired);
        for slot in std::mem::replace(&mut self.retired, later) {
            self.free(slot);
        }
    }

    fn free(&mut self, slot: u32) {
        self.slots.free(slot);
        self.checksums.remove(slot);
        self.unwritten.remove(&slot);
    }

    /// Unless the slot has been reused meanwhile.
    pub fn note_written(&mut self, slot: u32, content: &Arc<Page>) {
        if self
            .unwritten
            .get(&slot)
            .is_some_and(|now| Arc::ptr_eq(now, content))
        {
            self.unwritten.remove(&slot);
            self.slots.note_written(slot);
        }
    }

    /// The slots from `start` on that every complete copy holds, once no leaf is `unlisted`.
    pub fn written_from(&self, start: u32) -> impl Iterator<Item = Pointer> {
        let known = self.checksums.iter_from(start);
        known.filter(|pointer| !self.unwritten.contains_key(&pointer.slot))
    }

    pub fn used_slots(&self) -> usize {
        self.slots.used.len()
    }

    /// One past the highest slot that has been written.
    pub fn written_end(&self) -> u32 {
        let used = &self.slots.used;
        let mut downwards = std::iter::successors(used.last(), |&slot| used.last_below(slot));
        let last = downwards.find(|slot| !self.unwritten.contains_key(slot));
        last.map_or(ROOT_SLOTS, |slot| slot + 1)
    }

    pub fn table_pages(&self) -> usize {
        self.nodes.len() + self.unread.len()
    }

    /// The free slots that the next seal may take: for the changed nodes, and for the whole map with
    /// its nodes. The map is small, and any change might touch any part of it.
    pub fn kept_for_seal(&self) -> usize {
        let map_pages = self.slots.end().div_ceil(SLOTS_PER_MAP_PAGE) as usize;
        let map_nodes = map_pages.div_ceil(self.tree.fanout() as usize) + usize::from(LEVELS - 2);
        self.dirty_nodes.len() + map_pages + map_nodes
    }

    /// Less what is kept for the next seal.
    pub fn slack(&self) -> usize {
        self.slots.slack().saturating_sub(self.kept_for_seal())
    }

    /// How many more slots would make `slack` give this much, unless they lengthen the map.
    pub fn slack_lacking(&self, wanted: usize) -> usize {
        (wanted + self.kept_for_seal()).saturating_sub(self.slots.slack())
    }

    pub fn limit_slack(&mut self, most: usize) {
        self.slots.limit_slack(most + self.kept_for_seal());
    }

    /// Points an entry of this level at a new slot with this content, or at zeros.
    fn replace(&mut self, level: u8, index: u64, content: Option<Page>) -> Result<()> {
        let (old, is_mapped) = (
            self.entry(level, index),
            level == 0 && index < self.tree.first_map_page(),
        );
        self.ensure(level > 0 || self.pointer(index).is_some())?;
        let is_kept = |slot| self.slots.used.contains(slot) && self.map.contains(slot) == is_mapped;
        self.ensure(old.slot == 0 || is_kept(old.slot))?;
        let new = content.map_or(Ok(Pointer::default()), |content| self.place(content))?;
        self.point(level, index, new);
        if is_mapped && new.slot != 0 {
            self.map.mark(new.slot);
        }
        if is_mapped && old.slot != 0 {
            self.map.unmark(old.slot);
        }
        if self.fresh.remove(&old.slot) {
            self.free(old.slot);
        } else if old.slot != 0 {
            // A root still names it, and its leaf can no longer tell a check the checksum.
            self.checksums.insert(old);
            self.retired.push(old.slot);
        }
        Ok(())
    }

    fn place(&mut self, mut content: Page) -> Result<Pointer> {
        let slot = self.slots.take();
        self.ensure(slot.is_some_and(|slot| !self.map.contains(slot)))?;
        let slot = slot.ok_or_else(inconsistent)?;
        let pointer = self.tree.close(slot, &mut content);
        self.checksums.insert(pointer);
        self.fresh.insert(slot);
        self.unwritten.insert(slot, Arc::new(content));
        Ok(pointer)
    }

    fn point(&mut self, level: u8, index: u64, pointer: Pointer) {
        if level == LEVELS {
            self.top = pointer;
            return;
        }
        let id = (level, index / self.tree.fanout());
        self.dirty_nodes.insert(id);
        let node = self.nodes.entry(id).or_insert_with(|| Box::new([0; PAGE]));
        self.tree.put_pointer(node, index, pointer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_one_sealed_page() -> (Pages, Pointer) {
        let mut pages = Pages::default();
        pages.write(0, [1; PAGE]).unwrap();
        pages.seal().unwrap();
        let pointer = pages.pointer(0).unwrap();
        (pages, pointer)
    }

    #[test]
    fn rewriting_a_page_reuses_slots_but_never_one_that_a_root_may_name() {
        let (mut pages, sealed) = with_one_sealed_page();
        let used = pages.used_slots();
        for byte in 2..100 {
            pages.write(0, [byte; PAGE]).unwrap();
        }
        assert_eq!(pages.used_slots(), used + 1);
        assert_eq!(*pages.unwritten[&sealed.slot], [1; PAGE]);
        let last = pages.pointer(0).unwrap();
        assert_eq!(*pages.unwritten[&last.slot], [99; PAGE]);
    }

    #[test]
    fn replacing_a_slot_that_is_not_marked_stops_all_commits() {
        let (mut pages, sealed) = with_one_sealed_page();
        pages.map.unmark(sealed.slot);
        assert_eq!(pages.write(0, [2; PAGE]), Err(inconsistent()));
        assert_eq!(pages.seal().err(), Some(inconsistent()));
    }

    #[test]
    fn a_seal_takes_no_more_for_the_map_than_was_kept_for_it() {
        let mut pages = Pages::default();
        let scattered: Vec<_> = (1..400).map(|page| page * SLOTS_PER_MAP_PAGE).collect();
        pages.slots.add_slack(&scattered);
        (0..399).for_each(|page| pages.write(page, [1; PAGE]).unwrap());
        let (used, kept) = (pages.used_slots(), pages.kept_for_seal());
        pages.seal().unwrap();
        // The nodes above redb's leaves are part of the price of a change.
        let upper_nodes = usize::from(LEVELS - 1);
        assert!((399..=kept + upper_nodes).contains(&(pages.used_slots() - used)));
    }
}
