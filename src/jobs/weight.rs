//! Keeps up the figure of what snapshots hold, and says so when that is why there is no room.

use std::collections::BTreeSet;
use std::time::Duration;

use super::scales::Weight;
use super::{Jobs, Result, Worker};
use crate::base::sync::Instant;
use crate::snapshots::{self, Weighing};
use crate::text;
use crate::volume::{Error, Refusal};

const SHORTEST_REST: Duration = Duration::from_secs(1);
/// So a volume that never stops changing spends 1% of the time on it.
const REST_FACTOR: u32 = 100;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

impl Jobs {
    pub(super) fn publish_weight(&self, weighing: &Weighing) {
        let weight = Weight {
            held_bytes: weighing.held_bytes,
            relief: weighing.relief(&self.volume.ledger),
        };
        self.known.lock().weight = Some(weight);
    }

    pub fn refresh_unfinished(&self) -> Result<()> {
        let unfinished = snapshots::unfinished(&self.fs)?;
        self.known.lock().unfinished = unfinished;
        Ok(())
    }

    fn blame(&self) -> Option<String> {
        let Weight { held_bytes, relief } = self.known.lock().weight.clone()?;
        let (relief, mountpoint) = (relief?, self.volume.options.mountpoint.as_deref());
        Some(format!(
            "snapshots hold {}, of which `twillfs snapshot delete {} {}` frees {}",
            text::size(held_bytes),
            text::shell_word(mountpoint.unwrap_or("MOUNTPOINT".as_ref()).display()),
            text::shell_word(relief.snapshots),
            text::size(relief.bytes)
        ))
    }

    /// Adds what to delete to an error for lack of room.
    pub fn blame_snapshots(&self, error: Error) -> Error {
        match self.blame().filter(|_| error.refusal == Refusal::Full) {
            Some(blame) => Error::new(Refusal::Full, format!("{error}; {blame}")),
            None => error,
        }
    }
}

impl Worker {
    /// Does a step, if the figure is out of date. Returns whether there is more.
    pub(super) fn weigh_snapshots(&mut self) -> Result<bool> {
        let is_sweeping =
            (self.jobs.board.lock().sweep.as_ref()).is_some_and(|it| it.waiting.is_none());
        let (ledger, scales, began) = (&self.volume.ledger, &mut self.scales, Instant::now());
        let (mut weighing, taken) = match scales.under_way.take() {
            // It would hold the deletion up, and be wrong by the end of it.
            _ if is_sweeping => {
                scales.version = None;
                return Ok(false);
            }
            Some(under_way) => under_way,
            None if scales.version == Some(ledger.version()) || began < scales.rested_at => {
                return Ok(false);
            }
            None => {
                scales.version = Some(ledger.version());
                self.jobs.refresh_unfinished()?;
                (Weighing::new(ledger, &BTreeSet::new()), Duration::ZERO)
            }
        };
        let (has_more, taken) = (weighing.step(ledger)?, taken + began.elapsed());
        if has_more {
            scales.under_way = Some((weighing, taken));
        } else {
            scales.rested_at = Instant::now() + SHORTEST_REST.max(taken * REST_FACTOR);
            self.jobs.publish_weight(&weighing);
        }
        Ok(has_more)
    }

    /// For when a writer is about to be refused. It gets no more than ENOSPC, so the log says why.
    pub(super) fn warn_if_full_of_snapshots(&mut self) {
        if self
            .scales
            .warned_at
            .is_some_and(|it| it.elapsed() < BETWEEN_WARNINGS)
        {
            self.scales.rested_at = self.scales.rested_at.min(Instant::now() + SHORTEST_REST);
            return;
        }
        (self.scales.under_way, self.scales.version) = (None, None);
        self.scales.rested_at = Instant::now();
        let began = Instant::now();
        while self.weigh_snapshots().unwrap_or(false) && began.elapsed() < SHORTEST_REST {}
        if let Some(blame) = self.jobs.blame() {
            self.scales.warned_at = Some(Instant::now());
            log::warn!("the volume is full: {blame}");
        }
    }
}
