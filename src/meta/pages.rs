//! Maps redb's pages to slots of the `meta` file, copy-on-write, under a tree of checksums.
//!
//! A pointer holds the checksum of the page that it leads to. So a page is either the very one
//! that the root means or it fails, even if it is a well-formed older page in the same slot.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::slots::{ROOT_SLOTS, Slots};
use super::{Error, Result};
use crate::base::{PAGE, record};
use crate::member::verdict::Confirmed;

const POINTER_BYTES: usize = 12;
pub const FANOUT: u64 = (PAGE / POINTER_BYTES) as u64;
const LEVELS: u8 = 4;
pub const LARGEST_LENGTH: u64 = (1 << 31) * PAGE as u64;

pub type Page = [u8; PAGE];

/// Slot 0 means a page of zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pointer {
    pub slot: u32,
    pub checksum: u64,
}

/// Its level, with 0 pointing at redb's pages, and its index in that level.
type NodeId = (u8, u64);

#[derive(Default)]
pub struct Pages {
    pub length: u64,
    top: Pointer,
    nodes: BTreeMap<NodeId, Box<Page>>,
    dirty_nodes: BTreeSet<NodeId>,
    pub slots: Slots,
    /// Replaced, and kept in use until a root without them has reached a majority.
    retired: Vec<u32>,
    /// Taken since the last seal. No root names them, so they are free as soon as they are replaced.
    fresh: BTreeSet<u32>,
    /// Not yet durable on a majority.
    pub unwritten: BTreeMap<u32, Arc<Page>>,
}

/// The state that one root describes.
pub struct Sealed {
    pub table: Pointer,
    pub length: u64,
    retired: usize,
}

fn pointer_in(node: &Page, index: u64) -> Pointer {
    let bytes = &node[(index % FANOUT) as usize * POINTER_BYTES..];
    Pointer {
        slot: u32::from_le_bytes(std::array::from_fn(|byte| bytes[byte])),
        checksum: u64::from_le_bytes(std::array::from_fn(|byte| bytes[4 + byte])),
    }
}

impl Pages {
    pub fn load(
        top: Pointer,
        length: u64,
        read: &dyn Fn(Pointer) -> Result<Box<Page>>,
    ) -> Result<Self> {
        if length > LARGEST_LENGTH {
            return Err(Error::Invalid("its length is impossible".into()));
        }
        let mut pages = Self {
            top,
            length,
            ..Self::default()
        };
        pages.load_below(top, Some((LEVELS - 1, 0)), read)?;
        Ok(pages)
    }

    fn load_below(
        &mut self,
        pointer: Pointer,
        node: Option<NodeId>,
        read: &dyn Fn(Pointer) -> Result<Box<Page>>,
    ) -> Result<()> {
        if pointer.slot == 0 {
            return Ok(());
        }
        if !(ROOT_SLOTS..1 << 31).contains(&pointer.slot)
            || self
                .slots
                .used
                .insert(pointer.slot, pointer.checksum)
                .is_some()
        {
            return Err(Error::Invalid("its page table is inconsistent".into()));
        }
        let Some((level, index)) = node else {
            return Ok(());
        };
        let page = read(pointer)?;
        for child in index * FANOUT..(index + 1) * FANOUT {
            self.load_below(
                pointer_in(&page, child),
                level.checked_sub(1).map(|level| (level, child)),
                read,
            )?;
        }
        self.nodes.insert((level, index), page);
        Ok(())
    }

    pub fn pointer(&self, page: u64) -> Pointer {
        self.nodes
            .get(&(0, page / FANOUT))
            .map(|node| pointer_in(node, page))
            .unwrap_or_default()
    }

    pub fn write(&mut self, page: u64, content: Page) {
        let pointer = self.place(content);
        self.point(0, page, pointer);
    }

    pub fn set_length(&mut self, length: u64) {
        let first = length.div_ceil(PAGE as u64);
        let nodes: Vec<_> = self
            .nodes
            .range((0, first / FANOUT)..(1, 0))
            .map(|(id, _)| id.1)
            .collect();
        for page in nodes
            .into_iter()
            .flat_map(|node| (node * FANOUT).max(first)..(node + 1) * FANOUT)
        {
            if self.pointer(page).slot != 0 {
                self.point(0, page, Pointer::default());
            }
        }
        self.length = length;
    }

    /// Makes these pages zeros, until so many pages of the table have changed. Returns how many of
    /// them it has dealt with.
    pub fn discard(&mut self, pages: &[u64], most_table_pages: usize) -> usize {
        for (done, &page) in pages.iter().enumerate() {
            if self.pointer(page).slot == 0 {
                continue;
            }
            if self.dirty_nodes.len() > most_table_pages {
                return done;
            }
            self.point(0, page, Pointer::default());
        }
        pages.len()
    }

    /// Up to `limit` pages that lie further out than the pages in use and this much slack need
    /// reach. Parts of the table that do are marked to be rewritten. Says if there was either.
    pub fn stragglers(&mut self, slack: usize, limit: usize) -> (Vec<u64>, bool) {
        let end = ROOT_SLOTS as usize + self.slots.used.len() + slack;
        let children = self.nodes.iter().flat_map(|(&(level, index), node)| {
            let children = index * FANOUT..(index + 1) * FANOUT;
            let far = children.filter(move |&child| pointer_in(node, child).slot as usize >= end);
            far.map(move |child| (level, child))
        });
        let found: Vec<_> = children.take(limit).collect();
        let mut pages = Vec::new();
        for &(level, child) in &found {
            match level.checked_sub(1) {
                Some(level) => drop(self.dirty_nodes.insert((level, child))),
                None => pages.push(child),
            }
        }
        (pages, !found.is_empty())
    }

    /// Gives the changed parts of the table their new slots.
    pub fn seal(&mut self) -> Sealed {
        // Lower levels sort first, and each node dirties only its parent.
        while let Some((level, index)) = self.dirty_nodes.pop_first() {
            let pointer = match self
                .nodes
                .get(&(level, index))
                .filter(|node| ***node != [0; PAGE])
            {
                Some(node) => self.place(**node),
                None => {
                    self.nodes.remove(&(level, index));
                    Pointer::default()
                }
            };
            self.point(level + 1, index, pointer);
        }
        self.fresh.clear();
        Sealed {
            table: self.top,
            length: self.length,
            retired: self.retired.len(),
        }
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

    /// The slots from `start` on that every complete copy holds.
    pub fn written_from(&self, start: u32) -> impl Iterator<Item = Pointer> {
        let written = self
            .slots
            .used
            .range(start..)
            .filter(|(slot, _)| !self.unwritten.contains_key(slot));
        written.map(|(&slot, &checksum)| Pointer { slot, checksum })
    }

    pub fn used_slots(&self) -> usize {
        self.slots.used.len()
    }

    /// One past the highest slot that has been written.
    pub fn written_end(&self) -> u32 {
        let last = self
            .slots
            .used
            .keys()
            .rev()
            .find(|slot| !self.unwritten.contains_key(slot));
        last.map_or(ROOT_SLOTS, |slot| slot + 1)
    }

    pub fn table_pages(&self) -> usize {
        self.nodes.len()
    }

    /// Less what the changed parts of the table will take.
    pub fn slack(&self) -> usize {
        self.slots.slack().saturating_sub(self.dirty_nodes.len())
    }

    /// How many more slots would make `slack` give this much.
    pub fn slack_lacking(&self, wanted: usize) -> usize {
        (wanted + self.dirty_nodes.len()).saturating_sub(self.slots.slack())
    }

    pub fn limit_slack(&mut self, most: usize) {
        self.slots.limit_slack(most + self.dirty_nodes.len());
    }

    fn place(&mut self, content: Page) -> Pointer {
        let checksum = record::checksum(&content);
        let slot = self.slots.take(checksum);
        self.fresh.insert(slot);
        self.unwritten.insert(slot, Arc::new(content));
        Pointer { slot, checksum }
    }

    fn point(&mut self, level: u8, index: u64, pointer: Pointer) {
        let old = if level == LEVELS {
            std::mem::replace(&mut self.top, pointer)
        } else {
            let id = (level, index / FANOUT);
            self.dirty_nodes.insert(id);
            let node = self.nodes.entry(id).or_insert_with(|| Box::new([0; PAGE]));
            let old = pointer_in(node, index);
            let bytes = &mut node[(index % FANOUT) as usize * POINTER_BYTES..];
            bytes[..4].copy_from_slice(&pointer.slot.to_le_bytes());
            bytes[4..POINTER_BYTES].copy_from_slice(&pointer.checksum.to_le_bytes());
            old
        };
        if self.fresh.remove(&old.slot) {
            self.free(old.slot);
        } else if old.slot != 0 {
            self.retired.push(old.slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rewriting_a_page_reuses_slots_but_never_one_that_a_root_may_name() {
        let mut pages = Pages::default();
        pages.write(0, [1; PAGE]);
        pages.seal();
        let (sealed, used) = (pages.pointer(0), pages.used_slots());
        for byte in 2..100 {
            pages.write(0, [byte; PAGE]);
        }
        assert_eq!(pages.used_slots(), used + 1);
        assert_eq!(pages.slots.used[&sealed.slot], sealed.checksum);
        assert_eq!(*pages.unwritten[&pages.pointer(0).slot], [99; PAGE]);
    }
}
