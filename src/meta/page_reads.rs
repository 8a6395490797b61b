//! Reads redb's pages, and the leaves of the page table that lead to them, while commits go on.

use std::sync::Arc;

use super::Result;
use super::mirror::{Location, Mirror};
use super::pointer::{Page, Pointer};
use crate::base::PAGE;

impl Mirror {
    /// Never waits.
    pub(super) fn locate(&self, page: u64) -> Location {
        let pages = self.pages.read();
        let Some(pointer) = pages.pointer(page) else {
            return Location::Members(None);
        };
        let unwritten = pages.unwritten.get(&pointer.slot);
        match unwritten.and_then(|stored| self.tree.recall(pointer, stored)) {
            Some(content) => Location::Memory(content),
            None if pointer.slot == 0 => Location::Memory(Arc::new([0; PAGE])),
            None => Location::Members(Some(pointer)),
        }
    }

    /// The page as it is now, and its pointer if it came from a member. Commits may go on meanwhile.
    pub fn read_page(&self, page: u64) -> Result<(Option<Pointer>, Arc<Page>)> {
        loop {
            match self.locate(page) {
                Location::Memory(content) => return Ok((None, content)),
                Location::Members(None) => self.load_leaf(page / self.tree.fanout())?,
                Location::Members(Some(pointer)) => {
                    let is_current = || matches!(self.locate(page), Location::Members(Some(now)) if now == pointer);
                    match self.read_slot(pointer, is_current) {
                        Err(_) if !is_current() => {}
                        read => return read.map(|content| (Some(pointer), content.into())),
                    }
                }
            }
        }
    }

    /// Once this has succeeded, the leaf stays in memory.
    pub(super) fn load_leaf(&self, leaf: u64) -> Result<()> {
        let unread = || self.pages.read().unread.get(&leaf).copied();
        let Some(pointer) = unread() else {
            return Ok(());
        };
        match self.read_slot(pointer, || unread().is_some()) {
            Ok(node) => self.add_leaf(leaf, node),
            // Another thread has read it, and since then its slot may have been reused.
            Err(_) if unread().is_none() => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub(super) fn add_leaf(&self, leaf: u64, node: Box<Page>) -> Result<()> {
        let was_lost = self.pages.write().add_leaf(leaf, node)?;
        // Copies that were made without it lack its pages.
        if was_lost {
            self.check_all();
        }
        Ok(())
    }
}
