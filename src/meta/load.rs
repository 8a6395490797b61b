//! Reads as much of the page table as a mount needs: all but redb's leaves, and the slot map.

use super::pages::{Pages, inconsistent};
use super::pointer::{LEVELS, Page, Pointer, Tree};
use super::slot_map::{SLOTS_PER_MAP_PAGE, SlotMap};
use super::slots::{PAGE_SLOTS, ROOT_SLOTS};
use super::{Error, Result};

/// How many slots are asked for at once.
pub const BATCH_PAGES: usize = 64;
const MOST_MAP_PAGES: u64 = (PAGE_SLOTS.end / SLOTS_PER_MAP_PAGE) as u64;

/// Gives an answer for each pointer.
type Reader<'a> = &'a dyn Fn(&[Pointer]) -> Vec<Result<Box<Page>>>;

/// Hands over each page with its index, and stops at the first failure.
fn read_each(
    wanted: &[(u64, Pointer)],
    read: Reader<'_>,
    mut take: impl FnMut(u64, Box<Page>) -> Result<()>,
) -> Result<()> {
    wanted.chunks(BATCH_PAGES).try_for_each(|batch| {
        let pointers: Vec<_> = batch.iter().map(|(_, pointer)| *pointer).collect();
        (batch.iter().zip(read(&pointers))).try_for_each(|((index, _), page)| take(*index, page?))
    })
}

impl Pages {
    pub fn load(tree: &Tree, top: Pointer, length: u64, read: Reader<'_>) -> Result<Self> {
        if length > tree.largest_length() {
            return Err(Error::Invalid("its length is impossible".into()));
        }
        let mut pages = Self::default();
        (pages.tree, pages.top, pages.length) = (tree.clone(), top, length);
        if top.slot == 0 {
            return Ok(pages);
        }
        pages.claim(top.slot)?;
        pages.checksums.insert(top);
        let mut wanted = vec![(0, top)];
        for level in (1..LEVELS).rev() {
            wanted = pages.load_nodes(level, &wanted, read)?;
        }
        let (map_leaves, leaves): (Vec<_>, _) =
            (wanted.into_iter()).partition(|(leaf, _)| *leaf >= tree.first_map_leaf());
        let map_pages = pages.load_nodes(0, &map_leaves, read)?;
        if (map_pages.iter()).any(|(page, _)| page - tree.first_map_page() >= MOST_MAP_PAGES) {
            return Err(inconsistent());
        }
        pages.unlisted = leaves.iter().map(|(leaf, _)| *leaf).collect();
        // The leaves say all that the map does, so losing it costs only time.
        if !map_pages.is_empty() && pages.load_map(&map_pages, read).is_ok() {
            pages.unread = leaves.into_iter().collect();
        } else {
            pages.rebuild_map(&map_pages, &leaves, read)?;
        }
        Ok(pages)
    }

    fn claim(&mut self, slot: u32) -> Result<()> {
        let is_new = PAGE_SLOTS.contains(&slot) && self.slots.used.insert(slot);
        is_new.then_some(()).ok_or_else(inconsistent)
    }

    /// Returns what these nodes point at.
    fn load_nodes(
        &mut self,
        level: u8,
        wanted: &[(u64, Pointer)],
        read: Reader<'_>,
    ) -> Result<Vec<(u64, Pointer)>> {
        let (mut below, tree) = (Vec::new(), self.tree.clone());
        read_each(wanted, read, |index, node| {
            for (child, pointer) in tree.children(index, &node) {
                self.claim(pointer.slot)?;
                self.checksums.insert(pointer);
                below.push((child, pointer));
            }
            self.nodes.insert((level, index), node);
            Ok(())
        })?;
        Ok(below)
    }

    /// Changes nothing if it fails.
    fn load_map(&mut self, map_pages: &[(u64, Pointer)], read: Reader<'_>) -> Result<()> {
        let tree = &self.tree;
        let (mut map, mut used) = (SlotMap::default(), self.slots.used.clone());
        read_each(map_pages, read, |page, content| {
            let is_apart =
                map.load_page((page - tree.first_map_page()) as u32, &content, &mut used);
            let is_valid = is_apart && !(0..ROOT_SLOTS).any(|slot| map.contains(slot));
            is_valid.then_some(()).ok_or_else(inconsistent)
        })?;
        (self.map, self.slots.used) = (map, used);
        Ok(())
    }

    /// The next commit stores it, in place of all of the old one.
    fn rebuild_map(
        &mut self,
        old_pages: &[(u64, Pointer)],
        leaves: &[(u64, Pointer)],
        read: Reader<'_>,
    ) -> Result<()> {
        let tree = self.tree.clone();
        let old = old_pages
            .iter()
            .map(|(page, _)| page - tree.first_map_page());
        self.map.dirty.extend(old.map(|index| index as u32));
        read_each(leaves, read, |leaf, node| {
            for (_, pointer) in tree.children(leaf, &node) {
                self.claim(pointer.slot)?;
                self.map.mark(pointer.slot);
            }
            self.nodes.insert((0, leaf), node);
            Ok(())
        })
    }
}
