//! The checksums or seals of slots, in the order in which a copy is checked.

use std::collections::BTreeMap;

use super::pointer::Pointer;
use super::slot_set::SlotSet;
use crate::crypto::Seal;

const CHUNK_SLOTS: u32 = 64;

#[derive(Default)]
pub struct Checksums {
    known: SlotSet,
    checksums: Column<u64>,
    seals: Column<Seal>,
}

/// Takes no memory for as long as it has only the default.
#[derive(Default)]
struct Column<T>(BTreeMap<u32, Box<[T; CHUNK_SLOTS as usize]>>);

impl<T: Copy + Default + PartialEq> Column<T> {
    fn set(&mut self, slot: u32, value: T) {
        if value != self.get(slot) {
            let chunk = self.0.entry(slot / CHUNK_SLOTS);
            chunk.or_insert_with(|| Box::new([T::default(); _]))[(slot % CHUNK_SLOTS) as usize] =
                value;
        }
    }

    fn get(&self, slot: u32) -> T {
        let chunk = self.0.get(&(slot / CHUNK_SLOTS));
        chunk.map_or_else(T::default, |chunk| chunk[(slot % CHUNK_SLOTS) as usize])
    }
}

impl Checksums {
    pub fn contains(&self, slot: u32) -> bool {
        self.known.contains(slot)
    }

    pub fn insert(&mut self, pointer: Pointer) {
        self.known.insert(pointer.slot);
        self.checksums.set(pointer.slot, pointer.checksum);
        self.seals.set(pointer.slot, pointer.seal);
    }

    pub fn remove(&mut self, slot: u32) {
        self.known.remove(slot);
    }

    pub fn iter_from(&self, start: u32) -> impl Iterator<Item = Pointer> {
        self.known.iter_from(start).map(|slot| Pointer {
            slot,
            checksum: self.checksums.get(slot),
            seal: self.seals.get(slot),
        })
    }
}
