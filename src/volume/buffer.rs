//! Moves buffered file data into the log.
//!
//! Data stays buffered until its shards are durable, and only then do its extents point at them.
//! So a failed write loses nothing, and no commit can refer to data that a crash would take.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::background::FRAGMENT_BYTES;
use super::catalog::State;
use super::reserves::Reserves;
use super::space::Space;
use super::{Errno, Error, Refusal};
use crate::base::sync::Mutex;
use crate::meta::format::InodeId;
use crate::meta::{self, Mapping, Tables};
use crate::store::{Appended, Purpose, Segment, SegmentId, Writer};

/// Other operations get the tables between groups of this many extents.
const EXTENTS_PER_HOLD: usize = 32;
/// A writer that has waited this long flushes by itself, and so learns of any error.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct WriteBuffer {
    space: Arc<Space>,
    reserves: Reserves,
    /// Held from writing data until its extents point at it.
    writer: Mutex<Writer>,
}

impl WriteBuffer {
    pub(super) fn new(space: &Arc<Space>, reserves: Reserves) -> Self {
        Self {
            space: Arc::clone(space),
            reserves,
            writer: Mutex::default(),
        }
    }

    /// Holds a writer up until its bytes fit in the buffer. Half of it fills while the other half is written.
    pub(super) fn await_vacancy(&self, bytes: u64) -> Result<(), Error> {
        let (catalog, background) = (&self.space.catalog, &self.space.background);
        let is_full = |state: &State| {
            let limit = self.reserves.buffer_limit_bytes();
            state.backlog.waiting_bytes() >= limit / 2 || state.backlog.bytes() + bytes > limit
        };
        let (full, wants_flush, is_flushing) = catalog.in_memory(|state| {
            (
                is_full(state),
                self.wants_flush(state),
                state.backlog.is_flushing(),
            )
        });
        if wants_flush {
            background.flush_wanted.raise();
        }
        let is_helped = background.is_running() && (wants_flush || is_flushing);
        match !full || (is_helped && catalog.wait_while(is_full, PATIENCE)) {
            true => Ok(()),
            false => self.flush(),
        }
    }

    /// Whether this much more could be stored even if the disks were filled first.
    pub(super) fn is_reserved(&self, state: &State, bytes: u64) -> bool {
        bytes == 0 || state.backlog.bytes() + bytes <= self.reserves.bytes()
    }

    /// Makes the reserves take this much, once the buffer is empty.
    pub(super) fn reserve_for(&self, bytes: u64) -> Result<(), Errno> {
        if bytes <= self.reserves.bytes() {
            return Ok(());
        }
        self.flush()?;
        let (writer, roster) = (self.writer.lock(), &self.space.roster);
        self.reserves.grow_for(&writer, bytes);
        match bytes <= self.reserves.bytes() {
            true => Ok(()),
            false if roster.members.sound_links().len() < roster.k() => Err(Errno(libc::EIO)),
            false => Err(Errno(libc::ENOSPC)),
        }
    }

    /// Returns the reserves to their resting size, unless more than that is buffered.
    pub(super) fn shrink_reserves(&self) {
        let is_read_only = self.space.roster.is_read_only();
        let Some(writer) = self.writer.try_lock().filter(|_| !is_read_only) else {
            return;
        };
        let resting = self.reserves.resting_bytes();
        let give_up = |state: &mut State| {
            (state.backlog.bytes() <= resting).then(|| self.reserves.count_at_most(resting))
        };
        if self.space.catalog.in_memory(give_up).is_some() {
            self.reserves.shrink(&writer);
        }
    }

    /// What the flushing thread does. A failure reaches the user through a write or an fsync.
    pub fn flush_while_worthwhile(&self) {
        let catalog = &self.space.catalog;
        let is_wanted = || catalog.in_memory(|state| self.wants_flush(state));
        while is_wanted() {
            // A larger buffer may spare this flush its sync.
            self.reserves.grow_for_heavy_writing(&self.writer.lock());
            if catalog.ease(|state| self.wants_flush(state)) && self.flush().is_err() {
                return;
            }
        }
    }

    fn wants_flush(&self, state: &State) -> bool {
        state.backlog.waiting_bytes() >= self.reserves.buffer_limit_bytes() / 4
    }

    /// Stores all the data that is buffered now.
    pub fn flush(&self) -> Result<(), Error> {
        if self.space.roster.is_read_only() {
            return Ok(());
        }
        let (mut writer, catalog) = (self.writer.lock(), &self.space.catalog);
        if catalog.backlog().bytes() >= self.reserves.buffer_limit_bytes() / 4 {
            self.reserves.grow_for_heavy_writing(&writer);
        }
        // A failure may have set a member aside, so even one for another cause is tried again.
        let outcome = match self.flush_once(&mut writer, Purpose::Store) {
            Err(error) if error.refusal != Refusal::Full => {
                self.flush_once(&mut writer, Purpose::Store)
            }
            outcome => outcome,
        };
        let outcome = match outcome {
            Err(error) if error.refusal == Refusal::Full => {
                self.flush_once(&mut writer, Purpose::LastResort)
            }
            outcome => outcome,
        };
        self.reserves.recount(&writer);
        self.space.update();
        catalog.ease(|state| state.backlog.end_flush(outcome.is_ok()));
        outcome
    }

    fn flush_once(&self, writer: &mut Writer, purpose: Purpose) -> Result<(), Error> {
        let (catalog, store) = (&self.space.catalog, &self.space.store);
        let buffered = catalog.amend(|state| {
            state.backlog.begin_flush();
            if purpose == Purpose::LastResort {
                // They are about to be spent.
                self.reserves.count_at_most(0);
            }
            state.tables.all_buffered()
        })?;
        catalog.ease(|_| ());
        let pieces: Vec<_> = buffered.iter().map(|(_, _, bytes)| bytes.clone()).collect();
        let (layout, compression) = (self.space.roster.layout(), self.space.roster.compression());
        let appended = writer.append(store, (&layout, compression), &pieces, purpose)?;
        let Some(last) = appended.segments.last() else {
            return Ok(());
        };
        // Without its record, a later append would claim less than the segment holds.
        let recorded = catalog.amend(|state| state.tables.record_appended(&appended));
        recorded.inspect_err(|_| writer.abandon(store))?;
        let (mut position, mut claimed) = (0, 0);
        for group in buffered.chunks(EXTENTS_PER_HOLD) {
            (position, claimed) = catalog.amend(|state| {
                (group.iter()).try_fold(
                    (position, claimed),
                    |(position, claimed), (inode, written, _)| {
                        let bytes =
                            claim(&mut state.tables, *inode, written, (&appended, position))?;
                        meta::Result::Ok((position + written.length as usize, claimed + bytes))
                    },
                )
            })?;
        }
        self.note_fragments(&buffered);
        // Padding and unclaimed data are dead from the start.
        let added: u64 = appended.segments.iter().map(Segment::data_bytes).sum();
        let saved: u64 = appended.segments.iter().map(|it| it.saved_bytes).sum();
        let dead_bytes = added.saturating_sub(last.with_overhead(claimed.saturating_sub(saved)));
        Ok(catalog.amend(|state| state.tables.note_dropped(last.id, dead_bytes))?)
    }

    fn note_fragments(&self, flushed: &[(InodeId, Mapping, Bytes)]) {
        for piece in
            flushed.chunk_by(|left, right| (left.0, left.1.end()) == (right.0, right.1.start))
        {
            let bytes: usize = piece.iter().map(|it| it.2.len()).sum();
            // A piece at the start may be a whole file.
            if bytes < FRAGMENT_BYTES && piece[0].1.start > 0 {
                (self.space.background).note_scattered(piece[0].0, bytes as u64);
            }
        }
    }

    /// After this, the segment gains no more runs and all its runs have their references.
    pub(super) fn close_segment(&self, segment: SegmentId) {
        self.writer.lock().close(segment);
    }

    /// Runs `look` while no data is on its way to the log, and says which segment is open.
    pub(super) fn between_flushes<T>(&self, look: impl FnOnce(&Writer) -> T) -> T {
        look(&self.writer.lock())
    }

    /// Waits for the flush under way. Every segment below the id returned has its record by then.
    pub fn settled_end(&self) -> SegmentId {
        self.between_flushes(|_| self.space.store.next_segment())
    }

    pub fn is_appending_to(&self, segment: SegmentId) -> bool {
        self.between_flushes(|writer| writer.is_open(segment))
    }
}

/// Points what is left of a write at its copy in the log. Returns how much that is.
fn claim(
    tables: &mut Tables,
    inode: InodeId,
    written: &Mapping,
    (appended, position): (&Appended, usize),
) -> meta::Result<u64> {
    let mut bytes = 0;
    // Whatever was overwritten or cut off meanwhile no longer has these positions.
    for current in tables.extents(inode, &written.range(), usize::MAX)? {
        if written.clipped(&current.range()) == Some(current) {
            let position = position + (current.start - written.start) as usize;
            tables.repoint(
                (inode, &current, None),
                &current.range(),
                (appended, position),
            )?;
            bytes += u64::from(current.length);
        }
    }
    Ok(bytes)
}
