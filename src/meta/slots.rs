//! Which slots of the `meta` file are in use, and which of the free ones take space on the members.

use std::ops::Range;

use super::slot_set::SlotSet;

/// The first slots, which hold the roots.
pub const ROOT_SLOTS: u32 = 2;
/// Those that a pointer may name.
pub const PAGE_SLOTS: Range<u32> = ROOT_SLOTS..1 << 31;

#[derive(Default)]
pub struct Slots {
    pub used: SlotSet,
    /// Free, and allocated on the members. Any other free slot is taken to be a hole.
    slack: SlotSet,
    /// In use, and holes until they are written: the slack had run out.
    overdrawn: SlotSet,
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
        self.slack.iter_from(0)
    }

    /// `None` if the slot that should be free is not.
    pub fn take(&mut self) -> Option<u32> {
        let slot = self.slack.first_from(0).unwrap_or_else(|| {
            self.first_hole = self.hole_from(self.first_hole);
            self.overdrawn.insert(self.first_hole);
            self.first_hole
        });
        self.slack.remove(slot);
        (PAGE_SLOTS.contains(&slot) && self.used.insert(slot)).then_some(slot)
    }

    /// So a commit gives the slack as many slots as it has replaced, wherever they lie.
    pub fn free(&mut self, slot: u32) {
        self.used.remove(slot);
        if self.overdrawn.remove(slot) {
            self.first_hole = self.first_hole.min(slot);
        } else {
            self.slack.insert(slot);
        }
    }

    pub fn note_written(&mut self, slot: u32) {
        self.overdrawn.remove(slot);
    }

    fn hole_from(&self, start: u32) -> u32 {
        let mut slot = start.max(ROOT_SLOTS);
        loop {
            let unused = self.used.first_absent_from(slot);
            slot = self.slack.first_absent_from(unused);
            if slot == unused {
                return slot;
            }
        }
    }

    /// The runs of holes from `start` on. The last has no end, and reaches `u32::MAX`.
    pub fn gaps_from(&self, start: u32) -> impl Iterator<Item = Range<u32>> {
        let mut end = start;
        std::iter::from_fn(move || {
            let start = (end < u32::MAX).then(|| self.hole_from(end))?;
            let next = [&self.used, &self.slack].map(|set| set.first_from(start));
            end = next.into_iter().flatten().min().unwrap_or(u32::MAX);
            Some(start..end)
        })
    }

    pub fn lowest_holes(&mut self, count: usize) -> Vec<u32> {
        self.first_hole = self.hole_from(self.first_hole);
        let holes = self.gaps_from(self.first_hole).flatten();
        holes.take(count).collect()
    }

    /// The holes among the `count` lowest free slots.
    pub fn holes_among_lowest(&mut self, count: usize) -> Vec<u32> {
        let mut free = self.lowest_holes(count);
        free.extend(self.slack_slots().take(count));
        free.sort_unstable();
        free.truncate(count);
        free.retain(|&slot| !self.slack.contains(slot));
        free
    }

    /// For slots that are now allocated. Those that have been taken meanwhile stay in use.
    pub fn add_slack(&mut self, slots: &[u32]) {
        for &slot in slots.iter().filter(|&&slot| !self.used.contains(slot)) {
            self.slack.insert(slot);
        }
    }

    /// Keeps the lowest, so that the file can be cut short.
    pub fn limit_slack(&mut self, most: usize) {
        if self.slack.len() > most {
            self.untrimmed += self.slack.len() - most;
            self.slack.keep_lowest(most);
            self.first_hole = self.first_hole.min(self.slack.last().unwrap_or(0));
        }
    }

    /// One past the last slot that is in use or slack.
    pub fn end(&self) -> u32 {
        let last = self.used.last().max(self.slack.last());
        last.map_or(ROOT_SLOTS, |last| last.saturating_add(1))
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
        slots.used.insert(900);
        slots.free(900);
        assert_eq!([slots.take(), slots.take()], [900, ROOT_SLOTS].map(Some));
    }

    #[test]
    fn a_hole_that_was_never_written_does_not_become_slack() {
        let mut slots = Slots::default();
        let [unwritten, written] = [slots.take(), slots.take()].map(Option::unwrap);
        slots.note_written(written);
        slots.free(unwritten);
        slots.free(written);
        assert!(slots.slack_slots().eq([written]));
        assert_eq!(slots.lowest_holes(2), [unwritten, written + 1]);
    }

    #[test]
    fn a_slot_in_use_is_not_taken_even_if_it_is_listed_as_slack() {
        let mut slots = Slots::default();
        slots.add_slack(&[7]);
        slots.used.insert(7);
        assert_eq!(slots.take(), None);
    }
}
