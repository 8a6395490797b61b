//! A pointer names a slot, and proves what is in it: by a checksum, or on an encrypted volume by
//! the page's seal. So a page is either the very one that the root means or it fails, even if it
//! is a well-formed older page in the same slot.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::{PAGE, record};
use crate::crypto::{Keys, Purpose, SEAL_BYTES, Seal};

pub const LEVELS: u8 = 4;
const MOST_PAGES: u64 = 1 << 31;
const SLOT_BYTES: usize = 4;
const CHECKSUM_BYTES: usize = 8;

pub type Page = [u8; PAGE];

/// Slot 0 means a page of zeros. Only one of the other two is in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pointer {
    pub slot: u32,
    pub checksum: u64,
    /// A root has this in a field of its own.
    #[serde(skip)]
    pub seal: Seal,
}

/// The kind of pointer that a volume has, and the shape of the tree that follows from it.
#[derive(Clone, Default)]
pub struct Tree(pub Option<Arc<Keys>>);

impl Tree {
    fn pointer_bytes(&self) -> usize {
        SLOT_BYTES + self.0.as_ref().map_or(CHECKSUM_BYTES, |_| SEAL_BYTES)
    }

    pub fn fanout(&self) -> u64 {
        (PAGE / self.pointer_bytes()) as u64
    }

    /// The slot map lies under the last pointer of the top node, where redb's file cannot reach.
    pub fn first_map_page(&self) -> u64 {
        (self.fanout() - 1) * self.fanout().pow(u32::from(LEVELS) - 1)
    }

    pub fn first_map_leaf(&self) -> u64 {
        self.first_map_page() / self.fanout()
    }

    /// Of redb's file.
    pub fn largest_length(&self) -> u64 {
        self.first_map_page().min(MOST_PAGES) * PAGE as u64
    }

    pub fn indices_under(&self, index: u64) -> Range<u64> {
        index * self.fanout()..(index + 1) * self.fanout()
    }

    fn place_of(&self, index: u64) -> Range<usize> {
        let start = (index % self.fanout()) as usize * self.pointer_bytes();
        start..start + self.pointer_bytes()
    }

    pub fn pointer_in(&self, node: &Page, index: u64) -> Pointer {
        let (slot, proof) = node[self.place_of(index)].split_at(SLOT_BYTES);
        Pointer {
            slot: slot.try_into().map_or(0, u32::from_le_bytes),
            checksum: proof.try_into().map_or(0, u64::from_le_bytes),
            seal: proof.try_into().map(Seal).unwrap_or_default(),
        }
    }

    pub fn put_pointer(&self, node: &mut Page, index: u64, pointer: Pointer) {
        let (slot, proof) = node[self.place_of(index)].split_at_mut(SLOT_BYTES);
        slot.copy_from_slice(&pointer.slot.to_le_bytes());
        match self.0 {
            None => proof.copy_from_slice(&pointer.checksum.to_le_bytes()),
            Some(_) => proof.copy_from_slice(&pointer.seal.0),
        }
    }

    /// What the node with this index points at, each with its index in the level below.
    pub fn children(&self, index: u64, node: &Page) -> impl Iterator<Item = (u64, Pointer)> {
        let all = (self.indices_under(index)).map(|child| (child, self.pointer_in(node, child)));
        all.filter(|(_, pointer)| pointer.slot != 0)
    }

    /// Turns a page into what its slot is to hold.
    pub fn close(&self, slot: u32, page: &mut Page) -> Pointer {
        let (checksum, seal) = match &self.0 {
            None => (record::checksum(page), Seal::default()),
            Some(keys) => (0, keys.seal(Purpose::Page, &[], page)),
        };
        Pointer {
            slot,
            checksum,
            seal,
        }
    }

    /// The page, if these bytes are what the pointer means.
    pub fn open(&self, pointer: Pointer, stored: &Page) -> Option<Box<Page>> {
        let mut page = Box::new(*stored);
        let is_right = match &self.0 {
            None => record::checksum(stored) == pointer.checksum,
            Some(keys) => keys.open(Purpose::Page, &[], (stored, &pointer.seal), &mut page[..]),
        };
        is_right.then_some(page)
    }

    /// The same for bytes that have not left memory.
    pub fn recall(&self, pointer: Pointer, stored: &Arc<Page>) -> Option<Arc<Page>> {
        match self.0 {
            None => Some(Arc::clone(stored)),
            Some(_) => self.open(pointer, stored).map(Arc::from),
        }
    }
}
