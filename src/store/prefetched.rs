//! What has been read ahead. An address never changes its content, so nothing here goes stale.

use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;

use super::lot::{Lot, Stretch};
use super::{Address, Run, SegmentId};
use crate::base::sync::Mutex;

/// Readers keep within less than this. It is reached when they leave what they asked for.
const MOST_BYTES: usize = 112 << 20;

/// Freeing a lot can be slow, so none is dropped under the lock.
pub struct Prefetched(Mutex<Shelves>);

struct Shelves {
    by_run: LruCache<(SegmentId, Run), Vec<Held>>,
    bytes: usize,
}

struct Held {
    lot: Arc<Lot>,
    bytes: usize,
    /// Of the data that it was fetched for. It goes when all of that has been read.
    unread_bytes: u32,
    /// Where the records start that have been read, each of which counts once.
    read_records: Vec<u32>,
    /// Since it arrived, or was last read from.
    age: u32,
}

impl Held {
    fn data(&self) -> Range<u32> {
        self.lot.stretch.data()
    }
}

impl Default for Prefetched {
    fn default() -> Self {
        Self(Mutex::new(Shelves {
            by_run: LruCache::unbounded(),
            bytes: 0,
        }))
    }
}

impl Prefetched {
    /// Of `length` bytes from here, how many of the first are in one lot or in none, and that lot.
    pub fn take(&self, address: Address, length: u32) -> (u32, Option<Arc<Lot>>) {
        let (key, offset) = ((address.segment, address.run), address.offset);
        let shelves = &mut *self.0.lock();
        let Some(shelf) = shelves.by_run.get_mut(&key) else {
            return (length, None);
        };
        let Some(index) = shelf.iter().position(|it| it.data().contains(&offset)) else {
            let later = (shelf.iter()).filter_map(|it| it.data().start.checked_sub(offset));
            return (later.fold(length, u32::min), None);
        };
        let held = &mut shelf[index];
        let (length, lot) = (length.min(held.data().end - offset), Arc::clone(&held.lot));
        held.unread_bytes = held.unread_bytes.saturating_sub(length);
        held.age = 0;
        if held.unread_bytes == 0 {
            shelves.remove(&lot);
        }
        (length, Some(lot))
    }

    /// A lot that has all of a record. Two may, if a batch has ended in the middle of its content.
    pub fn take_record(&self, record: &Stretch) -> Option<Arc<Lot>> {
        let (data, mut found, mut spent) = (record.data(), None, Vec::new());
        let mut shelves = self.0.lock();
        for held in shelves
            .by_run
            .get_mut(&(record.segment.id, record.address.run))?
        {
            if held.data().start <= data.start && data.end <= held.data().end {
                if !held.read_records.contains(&data.start) {
                    held.read_records.push(data.start);
                    held.unread_bytes = held.unread_bytes.saturating_sub(record.length);
                }
                held.age = 0;
                spent.extend((held.unread_bytes == 0).then(|| Arc::clone(&held.lot)));
                found.get_or_insert_with(|| Arc::clone(&held.lot));
            }
        }
        spent.iter().for_each(|lot| shelves.remove(lot));
        drop(shelves);
        found
    }

    pub fn insert(&self, lot: &Arc<Lot>, wanted_bytes: u32) {
        let (bytes, mut evicted) = (lot.bytes(), Vec::new());
        let mut shelves = self.0.lock();
        let shelf = shelves.by_run.get_or_insert_mut(key_of(lot), Vec::new);
        shelf.push(Held {
            lot: Arc::clone(lot),
            bytes,
            unread_bytes: wanted_bytes,
            read_records: Vec::new(),
            age: 0,
        });
        shelves.bytes += bytes;
        while shelves.bytes > MOST_BYTES
            && let Some((_, oldest)) = shelves.by_run.pop_lru()
        {
            shelves.bytes -= oldest.iter().map(|it| it.bytes).sum::<usize>();
            evicted.push(oldest);
        }
        drop(shelves);
    }

    pub fn remove(&self, lot: &Arc<Lot>) {
        self.0.lock().remove(lot);
    }

    pub fn age(&self, most_age: u32) {
        let (mut shelves, mut expired) = (self.0.lock(), Vec::new());
        for held in shelves.by_run.iter_mut().flat_map(|(_, shelf)| shelf) {
            held.age += u32::from(!held.lot.has_reads_queued());
            expired.extend((held.age >= most_age).then(|| Arc::clone(&held.lot)));
        }
        expired.iter().for_each(|lot| shelves.remove(lot));
        drop(shelves);
    }
}

fn key_of(lot: &Lot) -> (SegmentId, Run) {
    (lot.stretch.segment.id, lot.stretch.address.run)
}

impl Shelves {
    fn remove(&mut self, lot: &Arc<Lot>) {
        let Some(shelf) = self.by_run.peek_mut(&key_of(lot)) else {
            return;
        };
        let removed = shelf.extract_if(.., |it| Arc::ptr_eq(&it.lot, lot));
        self.bytes -= removed.map(|it| it.bytes).sum::<usize>();
        if shelf.is_empty() {
            self.by_run.pop(&key_of(lot));
        }
    }
}
