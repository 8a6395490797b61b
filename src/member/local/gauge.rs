//! The size and the free space of a member's filesystem, also where it reports none.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::member::{Presence, is_full};

/// Stands in for the size of a filesystem that reports none.
const NOMINAL_BYTES: u64 = 1 << 50;
/// Such a filesystem counts as full for this long after it has refused a write.
const FULL_MEMORY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Gauge {
    last_refusal: Mutex<Option<Instant>>,
}

impl Gauge {
    pub fn note(&self, error: &io::Error) {
        if is_full(error) {
            *self.last_refusal.lock() = Some(Instant::now());
        }
    }

    /// Fills in the two sizes and nothing else.
    pub fn read(&self, directory: &OwnedFd) -> io::Result<Presence> {
        let space = rustix::fs::fstatvfs(directory)?;
        let bytes = |blocks: u64| blocks.saturating_mul(space.f_frsize);
        Ok(self.interpret(bytes(space.f_blocks), bytes(space.f_bavail)))
    }

    fn interpret(&self, total_bytes: u64, free_bytes: u64) -> Presence {
        let has_refused =
            || (self.last_refusal.lock()).is_some_and(|it| it.elapsed() < FULL_MEMORY);
        let (total_bytes, free_bytes) = match (total_bytes, free_bytes) {
            (0, 0) if has_refused() => (NOMINAL_BYTES, 0),
            (0, 0) => (NOMINAL_BYTES, NOMINAL_BYTES),
            _ => (total_bytes.max(free_bytes), free_bytes),
        };
        Presence {
            total_bytes,
            free_bytes,
            ..Presence::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filesystem_of_no_size_has_room_until_it_refuses_a_write() {
        let gauge = Gauge::default();
        assert_eq!(gauge.interpret(100, 0).free_bytes, 0);
        gauge.note(&io::ErrorKind::NotFound.into());
        assert_eq!(gauge.interpret(0, 0).free_bytes, NOMINAL_BYTES);
        gauge.note(&io::ErrorKind::StorageFull.into());
        assert_eq!(gauge.interpret(0, 0).free_bytes, 0);
        assert_eq!(gauge.interpret(100, 7).free_bytes, 7);
    }
}
