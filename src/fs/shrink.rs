//! Gives back the space of deleted metadata, which redb would keep for reuse.
//!
//! Repacking holds up every other operation, for a time that grows with what is left. So it is done
//! unasked only when little is left.

use super::{Error, Volume};

const LARGEST_UNASKED_BYTES: u64 = 16 << 20;
const LEAST_UNASKED_GAIN_BYTES: u64 = 1 << 20;
const LEAST_RECORD_BYTES: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Eagerness {
    Unasked,
    OnDemand,
}

impl Volume {
    /// As of the last commit.
    pub fn record_count(&self) -> Result<u64, Error> {
        Ok(self.database.snapshot()?.record_count()?)
    }

    pub fn shrink_metadata(&self, eagerness: Eagerness) -> Result<(), Error> {
        // Metadata that cannot be read in full is better left where it is.
        let outcome = if self.is_worth_repacking(eagerness).unwrap_or(false) {
            let mut commits = self.commits.lock();
            commits.repack = true;
            self.commit_locked(&mut commits)
        } else {
            Ok(())
        };
        self.mirror.trim();
        outcome
    }

    fn is_worth_repacking(&self, eagerness: Eagerness) -> Result<bool, Error> {
        let used = self.mirror.used_bytes();
        let most = match eagerness {
            Eagerness::OnDemand => used / 4 * 3,
            Eagerness::Unasked => {
                (used.saturating_sub(LEAST_UNASKED_GAIN_BYTES) / 4).min(LARGEST_UNASKED_BYTES)
            }
        };
        let snapshot = self.database.snapshot()?;
        if snapshot.record_count()?.saturating_mul(LEAST_RECORD_BYTES) > most {
            return Ok(false);
        }
        let packed = snapshot.packed_bytes()?;
        // Pages are written up to twice, and none is freed before the commit.
        let has_room = |free_bytes| free_bytes > 3 * packed + LEAST_UNASKED_GAIN_BYTES;
        let links = self.members.sound_links();
        let sharing = |filesystem| {
            let sharers = links
                .iter()
                .filter(|link| link.presence().filesystem == filesystem);
            sharers.count().max(1) as u64
        };
        let mut spaces = links.iter().map(|link| link.presence());
        Ok(packed <= most
            && spaces.all(|space| has_room(space.free_bytes / sharing(space.filesystem))))
    }
}
