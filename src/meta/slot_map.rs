//! The slot map: a bit for each slot that holds one of redb's pages.
//!
//! With it a mount can tell the free slots without reading the lowest level of the page table. It
//! leaves out the table's slots and its own, so storing it does not change it.

use std::collections::BTreeSet;

use super::slot_set::SlotSet;
use crate::base::PAGE;

pub const SLOTS_PER_MAP_PAGE: u32 = 8 * PAGE as u32;
const WORDS_PER_PAGE: u32 = SLOTS_PER_MAP_PAGE / 64;

#[derive(Default)]
pub struct SlotMap {
    marked: SlotSet,
    /// The pages that the next commit has to write.
    pub dirty: BTreeSet<u32>,
}

impl SlotMap {
    pub fn contains(&self, slot: u32) -> bool {
        self.marked.contains(slot)
    }

    pub fn mark(&mut self, slot: u32) {
        self.marked.insert(slot);
        self.dirty.insert(slot / SLOTS_PER_MAP_PAGE);
    }

    pub fn unmark(&mut self, slot: u32) {
        self.marked.remove(slot);
        self.dirty.insert(slot / SLOTS_PER_MAP_PAGE);
    }

    pub fn page(&self, index: u32) -> [u8; PAGE] {
        let mut page = [0; PAGE];
        for (bytes, word) in (page.as_chunks_mut().0.iter_mut()).zip(index * WORDS_PER_PAGE..) {
            *bytes = self.marked.word(word).to_le_bytes();
        }
        page
    }

    /// Takes in a stored page, and adds its slots to `used`. Returns false if one was there already.
    pub fn load_page(&mut self, index: u32, page: &[u8; PAGE], used: &mut SlotSet) -> bool {
        let mut words = (page.as_chunks().0.iter()).zip(index * WORDS_PER_PAGE..);
        words.all(|(&bytes, index)| {
            let word = u64::from_le_bytes(bytes);
            word == 0 || (self.marked.insert_word(index, word) && used.insert_word(index, word))
        })
    }
}
