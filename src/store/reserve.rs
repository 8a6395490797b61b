//! The reserve files. They hold enough space for all buffered data, so that a write which has been
//! accepted can be stored even if another program fills the disk first.
//!
//! Space that is released can be taken before we write to it. So a reserve is not released for
//! such a write: it is renamed, and becomes the shard.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{BASE_RESERVE_BYTES, SegmentId, Store, rooms};
use crate::base::sync::Instant;
use crate::member::verdict::Disposal;
use crate::member::{Disk, FileName, Link, Round, Traffic, is_absence, is_full, on_each};

const REFRESH_WAIT: Duration = Duration::from_millis(200);
const CONFIRMATION_WAIT: Duration = Duration::from_secs(1);
const REFRESH_TICK: Duration = Duration::from_millis(10);
/// Appends that fail use up ids, so folders are made for this many ahead.
const PREPARED_SEGMENTS: u64 = 16;

/// Checksums, padding and the backing filesystem's own records take the rest.
fn file_bytes(data_bytes: u64) -> u64 {
    data_bytes + data_bytes / 16
}

/// Makes the folders into which a reserve may soon have to be renamed.
pub(super) fn prepare_for_rename(disk: &dyn Disk, next: SegmentId) {
    for id in [next.0, next.0.saturating_add(PREPARED_SEGMENTS)] {
        // Without them the reserve is released, which nearly always does as well.
        let _ = disk.prepare(SegmentId(id).file());
    }
}

/// Makes a new shard file of the member's reserve, if it has one. Runs on a lane.
pub(super) fn create_from_reserve(link: &Link, disk: &dyn Disk, file: FileName) -> io::Result<()> {
    link.reserve_bytes.store(0, Relaxed);
    match disk.rename(FileName::Reserve, file) {
        Err(error) if is_absence(&error) || is_full(&error) => {
            link.spending_reserve(disk, || disk.create(file))
        }
        outcome => outcome,
    }
}

impl Store {
    /// Resizes the reserves to take `data_bytes` each, on the members that have the room.
    pub fn set_reserves(&self, data_bytes: u64) {
        let (bytes, next) = (file_bytes(data_bytes), self.next_segment());
        let rooms = rooms(&self.members.all());
        let resizable = rooms.iter().filter_map(|room| {
            let link = self.members.sound_link(room.member)?;
            let held = link.reserve_bytes.load(Relaxed);
            let has_room = match data_bytes {
                ..=BASE_RESERVE_BYTES => room.unused_bytes + link.presence().reserve_bytes > bytes,
                _ => room.free_bytes > bytes,
            };
            (held > bytes || (held < bytes && has_room)).then_some(link)
        });
        let resize = move |link: &Link, disk: &dyn Disk| {
            let held = link.reserve_bytes.load(Relaxed);
            if held == 0 {
                disk.create(FileName::Reserve)?;
                prepare_for_rename(disk, next);
            }
            if held < bytes {
                disk.allocate(FileName::Reserve, 0..bytes)?;
            }
            disk.truncate(FileName::Reserve, bytes)?;
            if held == 0 {
                // Data that the journal brings back after a power cut counts on it.
                disk.sync(FileName::Reserve)?;
            }
            link.reserve_bytes.store(bytes, Relaxed);
            link.refresh(disk)
        };
        on_each(&resizable.collect::<Vec<_>>(), Traffic::Write, resize);
    }

    /// The data that the reserves of at least `count` members can take, each.
    pub fn reserved_bytes(&self, count: usize) -> u64 {
        let links = (self.members.staying().into_iter()).filter_map(|member| member.sound_link());
        let mut held: Vec<_> = links.map(|link| link.reserve_bytes.load(Relaxed)).collect();
        held.sort_unstable_by(|left, right| right.cmp(left));
        held.get(count - 1).map_or(0, |bytes| bytes - bytes / 17)
    }

    /// Makes the reserve again of a shard file that nothing refers to.
    pub fn restore_reserve(&self, link: &Arc<Link>, disposal: Disposal) {
        let links = std::slice::from_ref(link);
        on_each(links, Traffic::Write, move |link, disk| {
            if let Some(file) = disposal.file_on(link.label.member) {
                disk.rename(file, FileName::Reserve)?;
            }
            link.refresh(disk)
        });
    }

    /// Asks every member whether it is in place and how much room it has. A slow one is left out.
    pub fn refresh_members(&self) {
        self.refresh_prompt_members(REFRESH_WAIT);
    }

    /// The same with a request to each server, which is not made unasked.
    pub fn confirm_members(&self) {
        let mut round = Round::default();
        for link in self
            .members
            .sound_links()
            .iter()
            .filter(|it| it.meter.is_some())
        {
            round.start(0, link, Traffic::Read, |link, disk| {
                disk.confirm();
                link.refresh(disk)
            });
        }
        let deadline = Instant::now() + CONFIRMATION_WAIT;
        while round.wait_until(Some(deadline)).is_some() {}
        self.refresh_members();
    }

    /// As `refresh_members`, without waiting for a member whose disk has kept a read waiting this long.
    pub fn refresh_prompt_members(&self, patience: Duration) {
        let mut awaited: BTreeMap<_, _> =
            self.members.sound_links().into_iter().enumerate().collect();
        awaited.retain(|_, link| !link.is_slow());
        let (mut round, began) = (Round::default(), Instant::now());
        for (&tag, link) in &awaited {
            round.start(tag, link, Traffic::Read, |link, disk| link.refresh(disk));
        }
        while !awaited.is_empty() && began.elapsed() < REFRESH_WAIT {
            match round.wait_until(Some(Instant::now() + REFRESH_TICK)) {
                Some((tag, _)) => drop(awaited.remove(&tag)),
                None => awaited.retain(|_, link| link.longest_read_wait() < patience),
            }
        }
    }
}
