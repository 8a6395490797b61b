//! Answers a writer that is out of space, by the cheapest way that frees some.

use super::board::used_bytes;
use super::reclaim::{AT_ANY_COST, ON_DEMAND, Threshold};
use super::{Result, Worker};
use crate::fs::Need;
use crate::store::SegmentId;

/// Moves that may gain nothing, before an overwrite is refused.
const MOST_VAIN_MOVES: usize = 4;

impl Worker {
    pub(super) fn make_room(&mut self) -> Result<bool> {
        let Some(need) = self.volume.space.wanted() else {
            return Ok(false);
        };
        let before = (used_bytes(&self.volume), self.patch_count);
        // A patch frees nothing yet, but leaves dead space elsewhere and fewer records.
        let has_helped = |it: &Self| used_bytes(&it.volume) < before.0 || it.patch_count > before.1;
        let outcome = self.free_until(need, has_helped);
        self.volume.space.answer(has_helped(self));
        // Were this chore to rest after a failure, the next writer would get no answer.
        let _ = outcome.inspect_err(|error| log::debug!("making room: {error}"));
        Ok(true)
    }

    fn free_until(&mut self, need: Need, has_helped: impl Fn(&Self) -> bool) -> Result<()> {
        while self.volume.reap_orphans()? {}
        while self.free_dead_segments()? {}
        self.volume.shrink_metadata_for_room(&mut self.density)?;
        let last_moves = match need {
            Need::Growth => 0,
            Need::Overwrite => MOST_VAIN_MOVES,
        };
        for (threshold, most) in [(ON_DEMAND, usize::MAX), (AT_ANY_COST, last_moves)] {
            if has_helped(self) || most == 0 {
                break;
            }
            for id in self.sparsest_first(threshold)?.into_iter().take(most) {
                let tidied = self.tidy(id, threshold);
                self.volume.shrink_metadata_for_room(&mut self.density)?;
                if tidied.map(|()| has_helped(self))? {
                    break;
                }
            }
        }
        Ok(())
    }

    fn sparsest_first(&self, threshold: Threshold) -> Result<Vec<SegmentId>> {
        let ids = |state: &crate::fs::State| state.segments.range(..).map(|it| it.id).collect();
        let mut candidates = Vec::new();
        for id in self.volume.view::<Vec<_>>(ids) {
            let Some((segment, dropped)) = self.with_dropped(id)? else {
                continue;
            };
            let dead = dropped.saturating_add(segment.dead_bytes);
            let share = dead.saturating_mul(1000) / segment.data_bytes().max(1);
            candidates.extend(threshold.is_met(&segment, dead).then_some((share, id)));
        }
        candidates.sort_unstable_by(|left, right| right.cmp(left));
        Ok(candidates.into_iter().map(|(_, id)| id).collect())
    }
}
