//! Keeps the reserves as large as the data that is buffered.

use std::sync::atomic::Ordering::Relaxed;

use super::{Effect, Errno, Error, Result, State, Volume};
use crate::member::verdict::Confirmed;
use crate::member::{Traffic, on_each};
use crate::meta::format::Time;
use crate::meta::key::{Key, Kind};
use crate::store::{BASE_RESERVE_BYTES, SegmentId, Writer, rooms};

const LARGEST_BUFFER_BYTES: u64 = 64 << 20;

impl Volume {
    /// Runs a change that buffers up to this much data. The caller holds `admission`.
    pub(super) fn buffer_data<T>(
        &self,
        bytes: u64,
        mut operation: impl FnMut(&mut State, Time) -> Result<T>,
    ) -> Result<T> {
        loop {
            let if_reserved = |state: &mut State, now| {
                let done = self
                    .is_reserved(state, bytes)
                    .then(|| operation(state, now));
                done.transpose()
            };
            match self.apply(Effect::Buffers, if_reserved, |_, value| value)? {
                Some(value) => return Ok(value),
                None => self.reserve_for(bytes)?,
            }
        }
    }

    fn is_reserved(&self, state: &State, bytes: u64) -> bool {
        bytes == 0 || state.backlog.bytes() + bytes <= self.space.reserved_bytes.load(Relaxed)
    }

    fn reserve_for(&self, bytes: u64) -> Result<()> {
        self.flush()?;
        let writer = self.writer.lock();
        let share = bytes
            .div_ceil(self.k())
            .next_multiple_of(BASE_RESERVE_BYTES);
        self.set_reserves(&writer, share);
        match self.view(|state| self.is_reserved(state, bytes)) {
            true => Ok(()),
            false if self.members.sound_links().len() < self.k() as usize => Err(Errno(libc::EIO)),
            false => Err(Errno(libc::ENOSPC)),
        }
    }

    pub(super) fn buffer_limit_bytes(&self) -> u64 {
        match self.space.reserved_bytes.load(Relaxed) {
            0 => BASE_RESERVE_BYTES * self.k(),
            reserved => reserved,
        }
    }

    pub(super) fn grow_reserves(&self, writer: &Writer) {
        let rooms = rooms(&self.members.staying());
        let smallest = rooms.iter().map(|room| room.shard_limit_bytes()).min();
        let share = (LARGEST_BUFFER_BYTES / self.k()).min(2 * smallest.unwrap_or(0));
        let share = share.next_multiple_of(BASE_RESERVE_BYTES / 16);
        let held = self.space.reserved_bytes.load(Relaxed) / self.k();
        self.set_reserves(writer, held.max(share).max(BASE_RESERVE_BYTES));
    }

    /// Returns the reserves to their resting size, unless more than that is buffered.
    pub(super) fn shrink_reserves(&self) {
        let Some(writer) = self.writer.try_lock().filter(|_| !self.read_only) else {
            return;
        };
        let (state, resting) = (self.state.lock(), BASE_RESERVE_BYTES * self.k());
        if state.backlog.bytes() <= resting {
            self.space.reserved_bytes.fetch_min(resting, Relaxed);
            drop(state);
            self.set_reserves(&writer, BASE_RESERVE_BYTES);
        }
    }

    /// A crash after the reserves were written and before the commit leaves them as shard files,
    /// while the journal brings back the data that needs them.
    pub(super) fn recover_reserves(&self, confirmed: Confirmed) -> std::result::Result<(), Error> {
        let committed = self.database.snapshot()?;
        let links = self.members.sound_links();
        for link in links.iter().filter(|it| it.presence().reserve_bytes == 0) {
            let links = std::slice::from_ref(link);
            let listed = on_each(links, Traffic::Read, |_, disk| disk.list_shards());
            let shards = listed.into_iter().flatten().flatten();
            let Some(last) = shards.max().map(SegmentId) else {
                continue;
            };
            let is_known = self.view(|state| state.segments.get(last).is_some())
                || (committed.get(&Key::of_segment(Kind::Segment, last))?).is_some();
            let file = self.shard_file(link.label.member, last);
            if let Some(disposal) = self.proof(confirmed).leftover(file).filter(|_| !is_known) {
                self.store.restore_reserve(link, disposal);
            }
        }
        Ok(())
    }

    fn set_reserves(&self, writer: &Writer, share: u64) {
        self.store.set_reserves(share);
        self.count_reserves(writer);
    }

    /// Holding the writer keeps a flush from spending them meanwhile.
    pub(super) fn count_reserves(&self, _: &Writer) {
        let bytes = self.store.reserved_bytes(self.k() as usize) * self.k();
        self.space.reserved_bytes.store(bytes, Relaxed);
    }

    fn k(&self) -> u64 {
        self.config.read().layout.k() as u64
    }
}
