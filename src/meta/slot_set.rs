//! A set of slots, at about a bit each. It is sparse, since slot numbers come from the disk.

use std::collections::BTreeMap;

const CHUNK_WORDS: u32 = 64;
const CHUNK_SLOTS: u32 = 64 * CHUNK_WORDS;

#[derive(Clone, Default)]
pub struct SlotSet {
    /// None of them is empty.
    chunks: BTreeMap<u32, Box<Chunk>>,
    len: usize,
}

#[derive(Clone)]
struct Chunk {
    words: [u64; CHUNK_WORDS as usize],
    len: usize,
}

impl SlotSet {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn contains(&self, slot: u32) -> bool {
        self.word(slot / 64) >> (slot % 64) & 1 == 1
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, slot: u32) -> bool {
        self.insert_word(slot / 64, 1 << (slot % 64))
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, slot: u32) -> bool {
        let (old, bit) = (self.word(slot / 64), 1 << (slot % 64));
        self.set_word(slot / 64, old & !bit);
        old & bit != 0
    }

    /// A bit for each of the 64 slots from `64 * index` on.
    pub fn word(&self, index: u32) -> u64 {
        let chunk = self.chunks.get(&(index / CHUNK_WORDS));
        chunk.map_or(0, |chunk| chunk.words[(index % CHUNK_WORDS) as usize])
    }

    /// Returns whether all of them are new.
    pub fn insert_word(&mut self, index: u32, word: u64) -> bool {
        let old = self.word(index);
        self.set_word(index, old | word);
        old & word == 0
    }

    fn set_word(&mut self, index: u32, word: u64) {
        let chunk = self.chunks.entry(index / CHUNK_WORDS).or_insert_with(|| {
            let words = [0; CHUNK_WORDS as usize];
            Box::new(Chunk { words, len: 0 })
        });
        let old = std::mem::replace(&mut chunk.words[(index % CHUNK_WORDS) as usize], word);
        let (added, removed) = (word.count_ones() as usize, old.count_ones() as usize);
        chunk.len = chunk.len + added - removed;
        self.len = self.len + added - removed;
        if chunk.len == 0 {
            self.chunks.remove(&(index / CHUNK_WORDS));
        }
    }

    pub fn first_from(&self, start: u32) -> Option<u32> {
        let mut chunks = self.chunks.range(start / CHUNK_SLOTS..);
        chunks.find_map(|(&key, chunk)| {
            let base = key * CHUNK_SLOTS;
            Some(base + chunk.first_bit(start.saturating_sub(base), |word| word)?)
        })
    }

    pub fn first_absent_from(&self, mut slot: u32) -> u32 {
        for (&key, chunk) in self.chunks.range(slot / CHUNK_SLOTS..) {
            let base = key * CHUNK_SLOTS;
            if base > slot {
                break;
            }
            if chunk.len < CHUNK_SLOTS as usize
                && let Some(bit) = chunk.first_bit(slot - base, |word| !word)
            {
                return base + bit;
            }
            slot = base.saturating_add(CHUNK_SLOTS);
        }
        slot
    }

    pub fn last_below(&self, end: u32) -> Option<u32> {
        let mut chunks = self.chunks.range(..=end / CHUNK_SLOTS).rev();
        chunks.find_map(|(&key, chunk)| {
            (0..CHUNK_WORDS).rev().find_map(|index| {
                let base = key * CHUNK_SLOTS + 64 * index;
                let word = chunk.words[index as usize] & low_bits(end.saturating_sub(base));
                Some(base + word.checked_ilog2()?)
            })
        })
    }

    pub fn last(&self) -> Option<u32> {
        self.last_below(u32::MAX)
    }

    pub fn iter_from(&self, start: u32) -> impl Iterator<Item = u32> {
        let next = |slot: &u32| self.first_from(slot.checked_add(1)?);
        std::iter::successors(self.first_from(start), next)
    }

    pub fn keep_lowest(&mut self, most: usize) {
        while let Some(last) = self.chunks.last_entry()
            && self.len - last.get().len >= most
        {
            self.len -= last.remove().len;
        }
        while self.len > most
            && let Some(last) = self.last()
        {
            self.remove(last);
        }
    }
}

impl Chunk {
    /// The first bit from `start` on that is set in what `view` makes of its word.
    fn first_bit(&self, start: u32, view: impl Fn(u64) -> u64) -> Option<u32> {
        (start / 64..CHUNK_WORDS).find_map(|index| {
            let skipped = low_bits(start.saturating_sub(64 * index));
            let word = view(self.words[index as usize]) & !skipped;
            (word != 0).then(|| 64 * index + word.trailing_zeros())
        })
    }
}

fn low_bits(count: u32) -> u64 {
    !u64::MAX.unbounded_shl(count)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_answers_as_a_tree_of_the_same_slots_does() {
        let mut random = fastrand::Rng::with_seed(0);
        let (mut set, mut tree) = (SlotSet::default(), BTreeSet::new());
        for round in 1..400 {
            let (start, is_added) = (random.u32(..5 * CHUNK_SLOTS), random.bool());
            for slot in start..start + [1, 70, 2 * CHUNK_SLOTS][random.usize(..3)] {
                match is_added {
                    true => assert_eq!(set.insert(slot), tree.insert(slot)),
                    false => assert_eq!(set.remove(slot), tree.remove(&slot)),
                }
            }
            if round % 20 == 0 {
                let most = random.usize(..=tree.len());
                set.keep_lowest(most);
                tree = tree.into_iter().take(most).collect();
                assert!(set.iter_from(0).eq(tree.iter().copied()));
            }
            assert_eq!(set.len(), tree.len());
            for slot in [start, start / 64 * 64, random.u32(..8) * CHUNK_SLOTS] {
                assert_eq!(set.first_from(slot), tree.range(slot..).next().copied());
                assert_eq!(set.last_below(slot), tree.range(..slot).last().copied());
                let absent = (slot..).find(|slot| !tree.contains(slot));
                assert_eq!(Some(set.first_absent_from(slot)), absent);
            }
        }
    }
}
