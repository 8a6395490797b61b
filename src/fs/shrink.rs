//! Gives back the space of deleted metadata, which redb would keep for reuse.
//!
//! Repacking holds up every other operation, for a time that grows with what is left. So it is done
//! unasked only when little is left.

use super::commit::Packing;
use super::{Error, Volume};
use crate::store::rooms;

const LARGEST_UNASKED_BYTES: u64 = 16 << 20;
/// What an empty volume may have, however few its records.
const SMALL_METADATA_BYTES: u64 = 1 << 20;
const LEAST_RECORD_BYTES: u64 = 32;

#[derive(Clone, Copy)]
enum Eagerness {
    Unasked,
    OnDemand,
}

/// The densest that the metadata has been since the last attempt to shrink it.
#[derive(Default)]
pub struct Density {
    bytes_per_record: u64,
}

impl Volume {
    pub fn shrink_metadata(&self) -> Result<(), Error> {
        self.shrink(Eagerness::OnDemand)
    }

    /// Waits until the volume is quiet, so that the pages are not needed again at once.
    pub fn shrink_metadata_if_due(&self, densest: &mut Density) -> Result<(), Error> {
        if !self.is_writable() || self.view(|state| state.tables.uncommitted_bytes()) > 0 {
            return Ok(());
        }
        // Deleting frees pages without writing many.
        let records = self.database.snapshot()?.record_count()?;
        let bytes_per_record = self.excess_bytes() / records.max(1);
        if bytes_per_record > 2 * densest.bytes_per_record || self.mirror.is_worth_trimming() {
            *densest = Density { bytes_per_record };
            return self.shrink(Eagerness::Unasked);
        }
        densest.bytes_per_record = densest.bytes_per_record.min(bytes_per_record);
        Ok(())
    }

    fn excess_bytes(&self) -> u64 {
        self.mirror
            .used_bytes()
            .saturating_sub(SMALL_METADATA_BYTES)
    }

    fn shrink(&self, eagerness: Eagerness) -> Result<(), Error> {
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
        let needed_bytes = 4 * packed_bytes + SMALL_METADATA_BYTES;
        let rooms = rooms(&self.members.all());
        if rooms.iter().all(|room| room.unused_bytes > needed_bytes) {
            self.commit_with(&mut commits, Packing::Repack)
        } else {
            self.commit_locked(&mut commits)
        }
    }

    fn packed_bytes_if_worthwhile(&self, eagerness: Eagerness) -> Result<Option<u64>, Error> {
        let most = match eagerness {
            Eagerness::OnDemand => self.mirror.used_bytes() / 4 * 3,
            Eagerness::Unasked => (self.excess_bytes() / 4).min(LARGEST_UNASKED_BYTES),
        };
        let snapshot = self.database.snapshot()?;
        if snapshot.record_count()?.saturating_mul(LEAST_RECORD_BYTES) > most {
            return Ok(None);
        }
        Ok(Some(snapshot.packed_bytes()?).filter(|&packed| packed <= most))
    }
}
