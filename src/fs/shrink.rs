//! Gives back the space of deleted metadata, which redb would keep for reuse.
//!
//! Repacking also closes up half-empty pages, but needs room for a second copy. Releasing the free
//! pages needs next to none. Either holds up every other operation, for a time that grows with the
//! metadata, so it is done unasked only when there is little.

use std::sync::atomic::Ordering::Relaxed;

use super::commit::{Commits, Packing};
use super::space::SMALL_METADATA_BYTES;
use super::{Error, Volume};
use crate::base::PAGE;
use crate::meta::{self, Coverage, Pending, Slack};
use crate::store::Room;

const LARGEST_UNASKED_REPACK_BYTES: u64 = 16 << 20;
const LARGEST_UNASKED_RELEASE_BYTES: u64 = 256 << 20;
const LEAST_RECORD_BYTES: u64 = 32;
/// Taken to be usual until the metadata has been shrunk once.
const USUAL_RECORD_BYTES: f64 = 128.0;
/// Idle steps of the worker. Shrinking sooner would give back what the next commit needs again.
const QUIET_STEPS: u32 = 8;
const WORTH_RELEASING_BYTES: u64 = 32 * PAGE as u64;
const MOST_MOVED_PAGES: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Eagerness {
    Unasked,
    ForRoom,
    OnDemand,
}

/// What the worker knows of the metadata between its steps.
#[derive(Default)]
pub struct Density {
    /// The least since the last attempt to shrink it.
    bytes_per_record: Option<f64>,
    /// That attempt was passed over, so the figure is not the least that can be had.
    was_passed_over: bool,
    /// A crash may have left slack that this mount knows nothing of.
    has_trimmed: bool,
    version: u64,
    quiet_steps: u32,
}

impl Volume {
    pub fn shrink_metadata(&self, density: &mut Density) -> Result<(), Error> {
        self.shrink(Eagerness::OnDemand, density)
    }

    pub fn shrink_metadata_for_room(&self, density: &mut Density) -> Result<(), Error> {
        self.shrink(Eagerness::ForRoom, density)
    }

    pub fn shrink_metadata_if_quiet(&self, density: &mut Density) -> Result<(), Error> {
        let (version, pending) = self.view(|it| (it.tables.version(), it.tables.pending()));
        if std::mem::replace(&mut density.version, version) != version || pending.keys > 0 {
            density.quiet_steps = 0;
        }
        density.quiet_steps = density.quiet_steps.saturating_add(1);
        if density.quiet_steps == QUIET_STEPS && self.is_writable() {
            self.shrink(Eagerness::Unasked, density)?;
        }
        Ok(())
    }

    /// Refills the slack when the disks have nothing to give. redb takes pages that have no slot
    /// while those that it frees keep theirs, so even deleting uses slots up.
    ///
    /// Returns whether it was worth a try. The caller holds `budget`.
    pub(super) fn release_metadata_if_grown(&self) -> Result<bool, Error> {
        let released = &self.space.released_bytes;
        if self.mirror.used_bytes() < released.load(Relaxed) + WORTH_RELEASING_BYTES {
            return Ok(false);
        }
        let mut commits = self.commits.lock();
        while self.commit_with(&mut commits, Packing::Release)? {}
        released.store(self.mirror.used_bytes(), Relaxed);
        Ok(true)
    }

    fn shrink(&self, eagerness: Eagerness, density: &mut Density) -> Result<(), Error> {
        let is_due = self.has_thinned_out(eagerness, density)?;
        let wants_trim = !density.has_trimmed || self.mirror.is_worth_trimming();
        if !is_due && !wants_trim {
            return Ok(());
        }
        // Metadata that cannot be read in full is better left where it is.
        let packed_bytes = (is_due.then(|| self.packed_bytes_if_worthwhile(eagerness)))
            .and_then(|packed| packed.ok()?);
        let (_no_change, mut commits) = (self.budget.write(), self.commits.lock());
        self.commit_locked(&mut commits)?;
        if is_due {
            let before = self.mirror.used_bytes();
            density.was_passed_over = !self.free_pages(&mut commits, eagerness, packed_bytes)?;
            let bytes = self.mirror.used_bytes();
            log::debug!(
                "the metadata has gone from {before} to {bytes} bytes; packed: {packed_bytes:?}"
            );
            density.bytes_per_record = Some(bytes as f64 / self.record_count()?);
        }
        density.has_trimmed = true;
        if !self.trim_slack() {
            while self.mirror.lower_slack(self.resting_slack().resting)
                && self.commit_with(&mut commits, Packing::MoveDown)?
            {}
            self.trim_slack();
        }
        self.update_room();
        Ok(())
    }

    /// Deleting frees pages without writing many, and a large commit leaves many free.
    fn has_thinned_out(&self, eagerness: Eagerness, density: &mut Density) -> Result<bool, Error> {
        let (used, records) = (self.mirror.used_bytes() as f64, self.record_count()?);
        let densest = (density.bytes_per_record.as_mut()).map(|densest| {
            *densest = densest.min(used / records);
            *densest
        });
        let (usual, share) = match eagerness {
            Eagerness::Unasked => (densest.unwrap_or(USUAL_RECORD_BYTES), 4.0),
            Eagerness::ForRoom if density.was_passed_over => return Ok(true),
            Eagerness::ForRoom => (densest.unwrap_or(0.0), 32.0),
            Eagerness::OnDemand => return Ok(true),
        };
        Ok(used - usual * records > (used / share).max(SMALL_METADATA_BYTES as f64 / 2.0))
    }

    /// Returns false if that would take too long to be done unasked.
    fn free_pages(
        &self,
        commits: &mut Commits,
        eagerness: Eagerness,
        packed_bytes: Option<u64>,
    ) -> Result<bool, Error> {
        // A record may take twice its size, and be in two new places at once.
        let needed = |packed| 4 * packed as usize / PAGE + self.resting_slack().resting;
        let has_room = |pages| self.grow_slack(pages, Coverage::EveryHolder, Room::metadata_bytes);
        if packed_bytes.map(needed).is_some_and(has_room) {
            self.commit_with(commits, Packing::Repack)?;
        } else if eagerness != Eagerness::Unasked
            || self.database.length() <= LARGEST_UNASKED_RELEASE_BYTES
        {
            while self.commit_with(commits, Packing::Release)? {}
        } else {
            return Ok(false);
        }
        (self.space.released_bytes).store(self.mirror.used_bytes(), Relaxed);
        Ok(true)
    }

    /// The middle of a commit. Returns whether there may be more to do.
    pub(super) fn pack(&self, packing: Packing) -> meta::Result<bool> {
        let Slack {
            held,
            needed,
            resting,
        } = self.resting_slack();
        let affordable = (held.saturating_sub(needed) / 2).max(1);
        match packing {
            Packing::Keep => Ok(false),
            Packing::Repack => self.database.repack().map(|()| false),
            Packing::Release => self.database.release_free_pages(affordable + needed / 2),
            Packing::MoveDown => {
                (self.database).move_pages_down(resting, affordable.min(MOST_MOVED_PAGES))
            }
        }
    }

    /// Returns the slack to its resting size. False if a member can only shorten its file.
    fn trim_slack(&self) -> bool {
        let resting = self.resting_slack().resting;
        self.mirror
            .grow_slack(resting, Coverage::Majority, |_, _| true);
        self.view(|state| {
            let needed = self.mirror.slack(state.tables.pending()).needed;
            self.mirror.limit_slack(resting.max(needed + resting / 2));
        });
        self.mirror.trim()
    }

    fn resting_slack(&self) -> Slack {
        self.mirror.slack(Pending::default())
    }

    fn record_count(&self) -> Result<f64, Error> {
        Ok(self.database.snapshot()?.record_count()?.max(1) as f64)
    }

    fn packed_bytes_if_worthwhile(&self, eagerness: Eagerness) -> Result<Option<u64>, Error> {
        let used = self.mirror.used_bytes();
        let most = match eagerness {
            Eagerness::OnDemand => used / 4 * 3,
            Eagerness::Unasked | Eagerness::ForRoom => {
                (used.saturating_sub(SMALL_METADATA_BYTES) / 4).min(LARGEST_UNASKED_REPACK_BYTES)
            }
        };
        let snapshot = self.database.snapshot()?;
        if snapshot.record_count()?.saturating_mul(LEAST_RECORD_BYTES) > most {
            return Ok(None);
        }
        Ok(Some(snapshot.packed_bytes()?).filter(|&packed| packed <= most))
    }
}
