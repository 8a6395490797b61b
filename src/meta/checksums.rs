//! The checksums of slots, in the order in which a copy is checked.

use std::collections::BTreeMap;

use super::slot_set::SlotSet;

const CHUNK_SLOTS: u32 = 64;

#[derive(Default)]
pub struct Checksums {
    known: SlotSet,
    chunks: BTreeMap<u32, Box<[u64; CHUNK_SLOTS as usize]>>,
}

impl Checksums {
    pub fn contains(&self, slot: u32) -> bool {
        self.known.contains(slot)
    }

    pub fn insert(&mut self, slot: u32, checksum: u64) {
        self.known.insert(slot);
        let chunk = self.chunks.entry(slot / CHUNK_SLOTS);
        chunk.or_insert_with(|| Box::new([0; _]))[(slot % CHUNK_SLOTS) as usize] = checksum;
    }

    pub fn remove(&mut self, slot: u32) {
        self.known.remove(slot);
    }

    pub fn iter_from(&self, start: u32) -> impl Iterator<Item = (u32, u64)> {
        let checksum = |slot| self.chunks[&(slot / CHUNK_SLOTS)][(slot % CHUNK_SLOTS) as usize];
        (self.known.iter_from(start)).map(move |slot| (slot, checksum(slot)))
    }
}
