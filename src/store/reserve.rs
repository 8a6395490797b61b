//! The reserve files. They hold enough space for all buffered data, so that a write which has been
//! accepted can be stored even if another program fills the disk first.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Store, rooms};
use crate::member::{FileName, Round, Traffic, on_each};

/// Held on every member at all times. It grows only during heavy writing.
pub const BASE_RESERVE_BYTES: u64 = 1 << 20;

const REFRESH_WAIT: Duration = Duration::from_millis(200);

impl Store {
    /// Resizes the reserves, and returns whether all that had room can now take `data_bytes` each.
    pub fn set_reserves(&self, data_bytes: u64) -> bool {
        // Checksums, padding and the backing filesystem's own records take the rest.
        let bytes = data_bytes + data_bytes / 16;
        let rooms = rooms(&self.members.all());
        let resizable = rooms.iter().filter_map(|room| {
            let link = self.members.sound_link(room.member)?;
            let held = link.reserve_bytes.load(Relaxed);
            (held > bytes || (held < bytes && room.free_bytes > 0)).then_some(link)
        });
        let outcomes = on_each(
            &resizable.collect::<Vec<_>>(),
            Traffic::Write,
            move |link, disk| {
                let held = link.reserve_bytes.swap(0, Relaxed);
                if held == 0 {
                    disk.create(FileName::Reserve)?;
                }
                if held < bytes {
                    disk.allocate(FileName::Reserve, 0..bytes)?;
                }
                disk.truncate(FileName::Reserve, bytes)?;
                link.reserve_bytes.store(bytes, Relaxed);
                link.refresh(disk)
            },
        );
        outcomes.iter().all(Result::is_ok)
    }

    /// Gives the reserved space back to the disks, for a write that did not fit without it.
    pub fn spend_reserves(&self) {
        on_each(&self.members.sound_links(), Traffic::Write, |link, disk| {
            link.reserve_bytes.store(0, Relaxed);
            disk.truncate(FileName::Reserve, 0)?;
            link.refresh(disk)
        });
    }

    /// Asks every member whether it is in place and how much room it has. A slow one is left out.
    pub fn refresh_members(&self) {
        let mut round = Round::default();
        for link in self
            .members
            .sound_links()
            .iter()
            .filter(|link| !link.is_slow())
        {
            round.start(0, link, Traffic::Read, |link, disk| link.refresh(disk));
        }
        let deadline = Instant::now() + REFRESH_WAIT;
        while round.wait_until(Some(deadline)).is_some() {}
    }
}
