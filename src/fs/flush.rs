//! Moves buffered file data into the log.
//!
//! Data stays buffered until its shards are durable, and only then do its extents point at them.
//! So a failed write loses nothing, and no commit can refer to data that a crash would take.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::{Error, Refusal, State, Volume};
use crate::meta::format::{InodeId, Place};
use crate::meta::{self, Mapping, Tables};
use crate::store::{self, Appended, Purpose, Segment, SegmentId};

/// Other operations get the state between groups of this many extents.
const EXTENTS_PER_HOLD: usize = 128;
const FLUSH_AT_BYTES: u64 = 8 << 20;
/// A writer that has waited this long flushes by itself, and so learns of any error.
const PATIENCE: Duration = Duration::from_secs(1);
/// The records of a write take memory too, and the heap wastes some between small ones.
const SMALL_WRITE_BYTES: u64 = 4096;
const OVERHEAD_BYTES: u64 = 512;

/// Positions in the sequence of all bytes ever buffered.
#[derive(Clone, Copy)]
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

    fn waiting_bytes(&self) -> u64 {
        self.next - self.flushing
    }
}

impl Volume {
    /// Holds a writer up until its bytes fit in the buffer. Half of it fills while the other half is written.
    pub(super) fn limit_backlog(&self, bytes: u64) -> Result<(), Error> {
        let is_full = |state: &mut State| {
            let limit = self.buffer_limit_bytes();
            state.backlog.waiting_bytes() >= limit / 2 || state.backlog.bytes() + bytes > limit
        };
        let mut state = self.state.lock();
        let wants_flush = self.wants_flush(&state);
        let is_flushing = state.backlog.flushing > state.backlog.flushed;
        if self.has_helpers.load(Relaxed) && (wants_flush || is_flushing) {
            if wants_flush {
                self.flush_wanted.raise();
            }
            self.backlog_shrank
                .wait_while_for(&mut state, is_full, PATIENCE);
        }
        let full = is_full(&mut state);
        drop(state);
        if full { self.flush() } else { Ok(()) }
    }

    /// What the flushing thread does. A failure reaches the user through a write or an fsync.
    pub fn flush_while_worthwhile(&self) {
        while self.view(|state| self.wants_flush(state)) && self.flush().is_ok() {}
    }

    fn wants_flush(&self, state: &State) -> bool {
        state.backlog.waiting_bytes() >= FLUSH_AT_BYTES.min(self.buffer_limit_bytes() / 4)
    }

    /// Stores all the data that is buffered now.
    pub fn flush(&self) -> Result<(), Error> {
        if self.read_only {
            return Ok(());
        }
        let mut writer = self.writer.lock();
        if self.view(|state| state.backlog.bytes()) >= self.buffer_limit_bytes() / 4 {
            self.grow_reserves(&writer);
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
        self.count_reserves(&writer);
        self.update_room();
        let backlog = &mut self.state.lock().backlog;
        if outcome.is_ok() {
            backlog.flushed = backlog.flushing;
        }
        backlog.flushing = backlog.flushed;
        self.backlog_shrank.notify_all();
        outcome
    }

    fn flush_once(&self, writer: &mut store::Writer, purpose: Purpose) -> Result<(), Error> {
        let mut state = self.state.lock();
        let buffered = state.tables.all_buffered()?;
        state.backlog.flushing = state.backlog.next;
        if purpose == Purpose::LastResort {
            // They are about to be spent, so no later write may count on them.
            self.space.reserved_bytes.store(0, Relaxed);
        }
        drop(state);
        self.backlog_shrank.notify_all();
        self.store_buffered(writer, &buffered, purpose)
    }

    fn store_buffered(
        &self,
        writer: &mut store::Writer,
        buffered: &[(InodeId, Mapping, Bytes)],
        purpose: Purpose,
    ) -> Result<(), Error> {
        let pieces: Vec<_> = buffered.iter().map(|(_, _, bytes)| bytes.clone()).collect();
        let layout = self.config.read().layout.clone();
        let appended = writer.append(&self.store, &layout, &pieces, purpose)?;
        self.record_segments(&appended);
        let (mut position, mut claimed) = (0, 0);
        for group in buffered.chunks(EXTENTS_PER_HOLD) {
            self.with(|state| {
                for (inode, written, _) in group {
                    // Whatever was overwritten or cut off meanwhile no longer has these positions.
                    for current in state.tables.extents(*inode, &written.range(), usize::MAX)? {
                        if written.clipped(&current.range()) == Some(current) {
                            state.repoint(
                                *inode,
                                &current,
                                &current.range(),
                                &appended,
                                position + (current.start - written.start) as usize,
                            )?;
                            claimed += u64::from(current.length);
                        }
                    }
                    position += written.length as usize;
                }
                meta::Result::Ok(())
            })?;
        }
        // Padding and unclaimed data are dead from the start.
        let added: u64 = appended.segments.iter().map(Segment::data_bytes).sum();
        let Some(last) = appended.segments.last() else {
            return Ok(());
        };
        Ok(self.with(|state| {
            state
                .tables
                .note_dropped(last.id, added.saturating_sub(claimed + claimed / 128))
        })?)
    }

    /// Adds what was appended to the segment records.
    pub fn record_segments(&self, appended: &Appended) {
        let State {
            tables, segments, ..
        } = &mut *self.state.lock();
        for added in &appended.segments {
            let (pages, owed) = segments
                .get(added.id)
                .map_or((0, 0), |known| (known.pages, known.owed));
            tables.touched.insert(added.id);
            segments.save(
                tables,
                Segment {
                    pages: pages + added.pages,
                    owed: owed | added.owed,
                    ..added.clone()
                },
            );
        }
    }

    /// After this, the segment gains no more runs and all its runs have their references.
    pub fn close_segment(&self, segment: SegmentId) {
        self.writer.lock().close(segment);
    }

    /// Runs `look` while no data is on its way to the log, and says which segment is open.
    pub fn between_flushes<T>(&self, look: impl FnOnce(&store::Writer) -> T) -> T {
        look(&self.writer.lock())
    }
}

impl State {
    /// Points the part of an extent that lies in `range` at its copy, which starts at `position` of
    /// what was appended.
    pub fn repoint(
        &mut self,
        inode: InodeId,
        whole: &Mapping,
        range: &Range<u64>,
        appended: &Appended,
        position: usize,
    ) -> meta::Result<()> {
        let Some(extent) = whole.clipped(range) else {
            return Ok(());
        };
        self.tables.unmap(inode, whole, range)?;
        let mut done = 0;
        while done < extent.length {
            let address = appended.address(position + done as usize);
            let length = (extent.length - done).min(address.run.bytes - address.offset);
            self.tables
                .map_stored(inode, extent.start + u64::from(done), length, address)?;
            done += length;
        }
        Ok(())
    }
}
