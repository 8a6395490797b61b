//! Which slots of the `meta` file are in use, and which of the free ones take space on the members.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The first slots, which hold the roots.
pub const ROOT_SLOTS: u32 = 2;

#[derive(Default)]
pub struct Slots {
    /// The checksum of each slot in use.
    pub used: BTreeMap<u32, u64>,
    /// Free, and allocated on the members. Any other free slot is taken to be a hole.
    slack: BTreeSet<u32>,
    /// In use, and holes until they are written: the slack had run out.
    overdrawn: BTreeSet<u32>,
    /// There is no hole below this.
    first_hole: u32,
    /// About how many of the holes still take space.
    pub untrimmed: usize,
}

impl Slots {
    pub fn slack(&self) -> usize {
        self.slack.len()
    }

    pub fn slack_slots(&self) -> impl Iterator<Item = u32> {
        self.slack.iter().copied()
    }

    pub fn take(&mut self, checksum: u64) -> u32 {
        let slot = self.slack.pop_first().unwrap_or_else(|| {
            let hole = self.lowest_holes(1).pop().unwrap_or(u32::MAX);
            self.overdrawn.insert(hole);
            hole
        });
        self.used.insert(slot, checksum);
        slot
    }

    /// So a commit gives the slack as many slots as it has replaced, wherever they lie.
    pub fn free(&mut self, slot: u32) {
        self.used.remove(&slot);
        if self.overdrawn.remove(&slot) {
            self.first_hole = self.first_hole.min(slot);
        } else {
            self.slack.insert(slot);
        }
    }

    pub fn note_written(&mut self, slot: u32) {
        self.overdrawn.remove(&slot);
    }

    pub fn is_hole(&self, slot: u32) -> bool {
        slot >= ROOT_SLOTS && !self.used.contains_key(&slot) && !self.slack.contains(&slot)
    }

    pub fn lowest_holes(&mut self, count: usize) -> Vec<u32> {
        let holes = (self.first_hole..u32::MAX).filter(|&slot| self.is_hole(slot));
        let holes: Vec<_> = holes.take(count).collect();
        self.first_hole = holes.first().copied().unwrap_or(self.first_hole);
        holes
    }

    /// The holes among the `count` lowest free slots.
    pub fn holes_among_lowest(&mut self, count: usize) -> Vec<u32> {
        let mut free = self.lowest_holes(count);
        free.extend(self.slack.iter().take(count));
        free.sort_unstable();
        free.truncate(count);
        free.retain(|&slot| self.is_hole(slot));
        free
    }

    /// For slots that are now allocated. Those that have been taken meanwhile stay in use.
    pub fn add_slack(&mut self, slots: &[u32]) {
        let free = slots.iter().filter(|slot| !self.used.contains_key(slot));
        self.slack.extend(free);
    }

    /// Keeps the lowest, so that the file can be cut short.
    pub fn limit_slack(&mut self, most: usize) {
        if let Some(&first) = self.slack.iter().nth(most) {
            self.untrimmed += self.slack.split_off(&first).len();
            self.first_hole = self.first_hole.min(first);
        }
    }

    /// All that is in use or slack, in order.
    pub fn allocated(&self) -> Vec<Range<u32>> {
        let mut slots: Vec<_> = self.used.keys().chain(&self.slack).copied().collect();
        slots.sort();
        ranges_of(&slots)
    }
}

/// Takes them in order.
pub fn ranges_of(slots: &[u32]) -> Vec<Range<u32>> {
    let runs = slots.chunk_by(|left, right| left + 1 == *right);
    runs.map(|run| run[0]..run[run.len() - 1] + 1).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replaced_slot_is_used_again_before_a_lower_hole() {
        let mut slots = Slots::default();
        slots.used.insert(900, 0);
        slots.free(900);
        assert_eq!([slots.take(0), slots.take(0)], [900, ROOT_SLOTS]);
    }

    #[test]
    fn a_hole_that_was_never_written_does_not_become_slack() {
        let mut slots = Slots::default();
        let [unwritten, written] = [slots.take(0), slots.take(0)];
        slots.note_written(written);
        slots.free(unwritten);
        slots.free(written);
        assert!(slots.slack_slots().eq([written]));
        assert_eq!(slots.lowest_holes(2), [unwritten, written + 1]);
    }
}
