//! How much file data is waiting in memory.

use crate::base::SLAB_FROM_BYTES;
use crate::meta::format::Place;
use crate::meta::{self, Tables};

/// The records of a write take memory too, and the heap wastes some between small ones.
const SMALL_WRITE_BYTES: u64 = SLAB_FROM_BYTES as u64 - 1;
const OVERHEAD_BYTES: u64 = 512;

/// Positions in the sequence of all bytes ever buffered.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    flushed: u64,
    flushing: u64,
    next: u64,
}

impl Backlog {
    /// Accounts for the data that the journal brought back.
    pub fn replayed(tables: &mut Tables) -> meta::Result<Self> {
        let (mut next, mut bytes) = (0, 0);
        for (_, mapping, _) in tables.all_buffered()? {
            if let Place::Buffered { position } = mapping.place {
                next = next.max(position + u64::from(mapping.length));
                bytes += u64::from(mapping.length);
            }
        }
        let flushed = next.saturating_sub(bytes);
        Ok(Self {
            flushed,
            flushing: flushed,
            next,
        })
    }

    /// Returns the position for a new write.
    pub fn claim(&mut self, bytes: usize) -> u64 {
        let position = self.next;
        self.next += match bytes as u64 {
            small @ ..=SMALL_WRITE_BYTES => 2 * small + OVERHEAD_BYTES,
            large => large,
        };
        position
    }

    pub fn bytes(&self) -> u64 {
        self.next - self.flushed
    }

    /// What no flush has taken yet.
    pub(super) fn waiting_bytes(&self) -> u64 {
        self.next - self.flushing
    }

    pub(super) fn is_flushing(&self) -> bool {
        self.flushing > self.flushed
    }

    pub(super) fn begin_flush(&mut self) {
        self.flushing = self.next;
    }

    pub(super) fn end_flush(&mut self, is_stored: bool) {
        if is_stored {
            self.flushed = self.flushing;
        }
        self.flushing = self.flushed;
    }
}
