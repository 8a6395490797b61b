//! Changes redb's pages in memory, for the next commit. The table is locked for a leaf at a time.

use super::Result;
use super::mirror::Mirror;
use super::pointer::Page;
use super::slots::ROOT_SLOTS;
use crate::base::PAGE;
use crate::member::verdict::Quorum;

const SPILL_PAGES: usize = 2048;

impl Mirror {
    pub fn write_page(&self, page: u64, content: Page) -> Result<()> {
        self.load_leaf(page / self.tree.fanout())?;
        let mut pages = self.pages.write();
        pages.write(page, content)?;
        let spill = pages.unwritten.len().is_multiple_of(SPILL_PAGES);
        drop(pages);
        // This only bounds memory. If it fails the pages stay, and the commit reports it.
        if spill && self.quorum() != Quorum::ReadOnly {
            let _ = self.write_pages(&mut self.head.lock());
        }
        Ok(())
    }

    pub(super) fn set_length(&self, length: u64) -> Result<()> {
        let cut = length.div_ceil(PAGE as u64)..self.length().div_ceil(PAGE as u64);
        if !cut.is_empty() {
            let is_cut = |leaf: &u64| leaf * self.tree.fanout() < cut.end;
            let leaves = || {
                self.leaves_from(cut.start / self.tree.fanout())
                    .take_while(is_cut)
            };
            // All of them first, so that a failed read changes nothing.
            leaves().try_for_each(|leaf| self.load_leaf(leaf))?;
            for leaf in leaves() {
                let pages: Vec<_> = self
                    .tree
                    .indices_under(leaf)
                    .filter(|it| cut.contains(it))
                    .collect();
                self.pages.write().discard(&pages, usize::MAX)?;
            }
        }
        self.pages.write().length = length;
        Ok(())
    }

    /// Makes these pages zeros, until so many pages of the table have changed. Returns how many of
    /// them it has dealt with.
    pub fn discard(&self, pages: &[u64], most_table_pages: usize) -> Result<usize> {
        let mut total = 0;
        for pages in
            pages.chunk_by(|left, right| left / self.tree.fanout() == right / self.tree.fanout())
        {
            self.load_leaf(pages[0] / self.tree.fanout())?;
            let done = self.pages.write().discard(pages, most_table_pages)?;
            total += done;
            if done < pages.len() {
                break;
            }
        }
        Ok(total)
    }

    /// Moves up to `limit` pages from the end of the `meta` file to free slots nearer its start.
    /// Returns whether there were any. No page may be written meanwhile.
    pub fn move_pages_down(&self, slack: usize, limit: usize) -> Result<bool> {
        let pages = self.pages.read();
        let end = ROOT_SLOTS as usize + pages.used_slots() + pages.kept_for_seal() + slack;
        let end = u32::try_from(end).unwrap_or(u32::MAX);
        if pages.slots.used.first_from(end).is_none() {
            return Ok(false);
        }
        drop(pages);
        let mut moved = 0;
        for leaf in self.leaves_from(0) {
            if moved == limit {
                break;
            }
            self.load_leaf(leaf)?;
            let (pages, count) = self.pages.write().stragglers(leaf, end, limit - moved);
            moved += count;
            for page in pages {
                self.write_page(page, *self.read_page(page)?.1)?;
            }
        }
        Ok(moved > 0)
    }

    fn leaves_from(&self, start: u64) -> impl Iterator<Item = u64> {
        let first_from = |start| self.pages.read().leaf_from(start);
        std::iter::successors(first_from(start), move |leaf| first_from(leaf + 1))
    }
}
