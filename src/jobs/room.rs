//! Answers a writer that is out of space, by the cheapest way that frees some.

use super::board::used_bytes;
use super::reclaim::{AT_ANY_COST, ON_DEMAND, Threshold};
use super::{Result, Worker};
use crate::store::SegmentId;
use crate::volume::{Eagerness, Need};

/// Moves that may gain nothing, before an overwrite is refused.
const MOST_VAIN_MOVES: usize = 4;
const CANDIDATES_AT_A_TIME: usize = 1024;

impl Worker {
    pub(super) fn make_room(&mut self) -> Result<bool> {
        let ticket = self.volume.space.ticket();
        let Some(need) = self.volume.space.wanted() else {
            return Ok(false);
        };
        let before = (used_bytes(&self.volume), self.patch_count);
        // A patch frees nothing yet, but leaves dead space elsewhere and fewer records.
        let has_helped = |it: &Self| used_bytes(&it.volume) < before.0 || it.patch_count > before.1;
        let outcome = self.free_until(need, has_helped);
        if !has_helped(self) {
            self.warn_if_full_of_snapshots();
        }
        self.volume.space.answer(ticket, has_helped(self));
        // Were this chore to rest after a failure, the next writer would get no answer.
        let _ = outcome.inspect_err(|error| log::debug!("making room: {error}"));
        Ok(true)
    }

    fn free_until(&mut self, need: Need, has_helped: impl Fn(&Self) -> bool) -> Result<()> {
        self.fs.finish_rollback()?;
        while self.fs.reap_orphans()? {}
        while !has_helped(self) && self.sweep_snapshots()? {}
        while self.free_dead_segments()? {}
        self.shrink_metadata(Eagerness::ForRoom)?;
        let last_moves = match need {
            Need::Growth => 0,
            Need::Overwrite => MOST_VAIN_MOVES,
        };
        for (threshold, mut moves_left) in [(ON_DEMAND, usize::MAX), (AT_ANY_COST, last_moves)] {
            // It goes round from where it last helped, since the sparsest of some will do.
            let start = self.room_cursor;
            let mut has_wrapped = start == SegmentId(0);
            while !has_helped(self) && moves_left > 0 {
                let some =
                    (self.volume.ledger).untidy_from(self.room_cursor, CANDIDATES_AT_A_TIME)?;
                for id in self
                    .sparsest_first(&some, threshold)?
                    .into_iter()
                    .take(moves_left)
                {
                    moves_left -= 1;
                    let tidied = self.tidy(id, threshold);
                    self.shrink_metadata(Eagerness::ForRoom)?;
                    if tidied.map(|()| has_helped(self))? {
                        return Ok(());
                    }
                }
                let next = some
                    .get(CANDIDATES_AT_A_TIME - 1)
                    .and_then(|it| it.0.checked_add(1));
                self.room_cursor = SegmentId(next.unwrap_or(0));
                if next.is_none() && std::mem::replace(&mut has_wrapped, true) {
                    break;
                }
            }
        }
        Ok(())
    }

    /// All of it, in this step.
    pub(super) fn shrink_metadata(&mut self, eagerness: Eagerness) -> Result<()> {
        let shrinker = &self.volume.shrinker;
        let mut next = shrinker.begin(eagerness, &mut self.density)?;
        while let Some(now) = next.filter(|_| !self.jobs.is_stopping()) {
            next = shrinker.step(now, &mut self.density)?;
        }
        Ok(())
    }

    fn sparsest_first(&self, ids: &[SegmentId], threshold: Threshold) -> Result<Vec<SegmentId>> {
        let mut candidates = Vec::new();
        for &id in ids {
            let Some((segment, dropped)) = self.volume.ledger.with_dropped(id)? else {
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
