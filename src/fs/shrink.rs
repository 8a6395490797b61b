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
        let outcome = match self.packed_bytes_if_worthwhile(eagerness) {
            Ok(Some(packed_bytes)) => self.repack(packed_bytes),
            _ => Ok(()),
        };
        self.mirror.trim();
        outcome
    }

    fn repack(&self, packed_bytes: u64) -> Result<(), Error> {
        let mut commits = self.commits.lock();
        self.flush()?;
        // A record may take twice its size, and be in two new places at once.
        let needed_bytes = 4 * packed_bytes + LEAST_UNASKED_GAIN_BYTES;
        let links = self.members.sound_links();
        let spaces: Vec<_> = links.iter().map(|link| link.presence()).collect();
        commits.repack = spaces.iter().all(|space| {
            let sharers = spaces
                .iter()
                .filter(|other| other.filesystem == space.filesystem);
            space.free_bytes > needed_bytes * sharers.count() as u64
        });
        self.commit_locked(&mut commits)
    }

    fn packed_bytes_if_worthwhile(&self, eagerness: Eagerness) -> Result<Option<u64>, Error> {
        let used = self.mirror.used_bytes();
        let most = match eagerness {
            Eagerness::OnDemand => used / 4 * 3,
            Eagerness::Unasked => {
                (used.saturating_sub(LEAST_UNASKED_GAIN_BYTES) / 4).min(LARGEST_UNASKED_BYTES)
            }
        };
        let snapshot = self.database.snapshot()?;
        if snapshot.record_count()?.saturating_mul(LEAST_RECORD_BYTES) > most {
            return Ok(None);
        }
        Ok(Some(snapshot.packed_bytes()?).filter(|&packed| packed <= most))
    }
}
