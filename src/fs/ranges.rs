//! Holes and clones: operations on ranges of a file that move no data.

use std::ops::Range;

use super::attributes::LARGEST_FILE_BYTES;
use super::namespace::NAME_ROOM_BYTES;
use super::transaction::Transaction;
use super::{Errno, Filesystem, Result, node_id};
use crate::meta::Mapping;
use crate::meta::format::{Generation, Inode, InodeId, Place, Time};
use crate::volume::{EXTENTS_PER_STEP, Effect, Need};

/// Buffered data cannot be shared, so beyond this much it is stored before it is cloned.
const LARGEST_BUFFERED_COPY_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    /// The range reads as zeros afterwards.
    pub zero: bool,
    pub keep_size: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

fn checked_range(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset
        .checked_add(length)
        .filter(|&end| end <= LARGEST_FILE_BYTES);
    Ok(offset..end.ok_or(Errno(libc::EFBIG))?)
}

impl Filesystem {
    /// A log cannot set space aside for a range, since every write takes new space. This only
    /// checks that the range would fit now.
    pub fn allocate(&self, id: InodeId, offset: u64, length: u64, how: Allocation) -> Result<()> {
        let mut range = checked_range(offset, length)?;
        self.begin_change(&[id])?;
        if !how.zero {
            let mapped = self.query(|state| state.file(id))?.mapped_bytes;
            self.require_room(length.saturating_sub(mapped))?;
        }
        let step = |state: &mut Transaction<'_>, now, range: &Range<u64>| {
            let mut inode = state.file(id)?;
            if !how.keep_size {
                state.grow(id, &mut inode, range.end)?;
            }
            let stopped = if how.zero {
                state.unmap(id, &mut inode, range, state.step_extents)?
            } else {
                None
            };
            state.save_modified(id, &mut inode, now);
            Ok(stopped)
        };
        let first = self
            .query(|state| Ok(state.tables.extents(id, &range, 1)?))?
            .pop();
        let shortens = first.is_some_and(|it| range.start <= it.start || it.end() <= range.end);
        let effect = match how.zero && how.keep_size && shortens {
            true => Effect::Frees,
            false => Effect::Grows,
        };
        while let Some(next) = self.transact(effect, |state, now| step(state, now, &range))? {
            range.start = next;
        }
        Ok(())
    }

    pub fn seek(&self, id: InodeId, offset: u64, wanted: Seek) -> Result<u64> {
        let (size, mut position) = (self.size_of(id)?, offset);
        // Most searches end at once.
        let mut limit = 1;
        while position < size {
            let (extents, reached) = self.query_at(id, |state, id| {
                Ok(state.tables.some_extents(id, &(position..size), limit)?)
            })?;
            limit = EXTENTS_PER_STEP;
            match (wanted, extents.first()) {
                (Seek::Data, Some(first)) => return Ok(first.start.max(offset)),
                (Seek::Data, None) => position = reached,
                (Seek::Hole, _) => {
                    position =
                        extents.iter().fold(
                            position,
                            |at, it| if it.start <= at { it.end() } else { at },
                        );
                    if position < reached || position >= size {
                        return Ok(position.min(size));
                    }
                }
            }
        }
        Err(Errno(libc::ENXIO))
    }

    /// Makes the target share the source's extents. Returns the bytes cloned.
    pub fn clone_range(
        &self,
        (source, from): (InodeId, u64),
        (target, to): (InodeId, u64),
        length: u64,
    ) -> Result<u64> {
        self.begin_change(&[target])?;
        let length = length.min(self.size_of(source)?.saturating_sub(from));
        checked_range(to, length)?;
        if source == target && from < to + length && to < from + length {
            return Err(Errno(libc::EINVAL));
        }
        let mut done = 0;
        while done < length {
            match self.clone_some((source, from + done), (target, to + done), length - done) {
                Ok(0) => break,
                Ok(bytes) => done += bytes,
                Err(_) if done > 0 => break,
                Err(errno) => return Err(errno),
            }
        }
        self.sync_if_synchronous().map(|()| done)
    }

    fn size_of(&self, file: InodeId) -> Result<u64> {
        Ok(self.query_at(file, |state, id| state.file(id))?.size)
    }

    fn clone_some(
        &self,
        source: (InodeId, u64),
        target: (InodeId, u64),
        length: u64,
    ) -> Result<u64> {
        let range = source.1..source.1 + length;
        loop {
            let (extents, _) = self.query_at(source.0, |it, id| {
                Ok(it.tables.some_extents(id, &range, EXTENTS_PER_STEP)?)
            })?;
            let is_buffered = |extent: &&Mapping| matches!(extent.place, Place::Buffered { .. });
            let buffered = extents.iter().filter(is_buffered);
            let buffered_bytes = buffered.map(|extent| u64::from(extent.length)).sum::<u64>();
            if buffered_bytes > LARGEST_BUFFERED_COPY_BYTES {
                self.volume.buffer.flush()?;
            }
            let copied_bytes = buffered_bytes.min(LARGEST_BUFFERED_COPY_BYTES);
            let step = self
                .timed(|state, now| state.clone_step(source, target, (length, copied_bytes), now));
            let bytes = (copied_bytes, NAME_ROOM_BYTES + copied_bytes);
            if let Some(done) =
                self.volume
                    .admission
                    .admit_data(bytes, || Ok(Need::Growth), step)?
            {
                return Ok(done);
            }
        }
    }
}

impl Transaction<'_> {
    fn clone_step(
        &mut self,
        (source, from): (InodeId, u64),
        (target, to): (InodeId, u64),
        limits: (u64, u64),
        now: Time,
    ) -> Result<Option<u64>> {
        let (as_of, source) = node_id::resolve(&self.tables.timeline, source)?;
        let mut inode = self.file(target)?;
        let done = self.share((as_of, source, from), (target, &mut inode, to), limits)?;
        if done.is_some_and(|bytes| bytes > 0) {
            self.save_modified(target, &mut inode, now);
        }
        Ok(done)
    }

    /// Clones a step's worth of up to `length` bytes, and returns how many. The caller saves the
    /// inode. `None` if the source has more buffered data than there is room for.
    pub(super) fn share(
        &mut self,
        (as_of, source, from): (Option<Generation>, InodeId, u64),
        (target, inode, to): (InodeId, &mut Inode, u64),
        (length, mut room_bytes): (u64, u64),
    ) -> Result<Option<u64>> {
        let (size, limit) = (
            self.as_of(as_of, |it| it.file(source))?.size,
            self.step_extents,
        );
        let length = length.min(size.saturating_sub(from));
        let (extents, read_to) = self.as_of(as_of, |it| {
            Ok(it
                .tables
                .some_extents(source, &(from..from + length), limit)?)
        })?;
        let (_, replaced_to) = self
            .tables
            .some_extents(target, &(to..to + length), limit)?;
        let length = (read_to - from).min(replaced_to - to);
        if length == 0 {
            return Ok(Some(0));
        }
        // Within one file, mapping a part can change the extent that the next part comes from.
        let mut parts = Vec::new();
        for whole in extents {
            let Some(part) = whole.clipped(&(from..from + length)) else {
                continue;
            };
            let mut bytes = None;
            if let Place::Buffered { .. } = part.place {
                let Some(left) = room_bytes.checked_sub(part.length.into()) else {
                    return Ok(None);
                };
                (room_bytes, bytes) = (
                    left,
                    Some(self.tables.buffered_bytes(source, &whole, &part)?),
                );
            }
            parts.push((part, bytes));
        }
        self.grow(target, inode, to + length)?;
        self.unmap(target, inode, &(to..to + length), usize::MAX)?;
        for (part, bytes) in parts {
            let start = to + (part.start - from);
            if let Place::Stored(address) = part.place {
                inode.mapped_bytes = inode.mapped_bytes.saturating_add(part.length.into());
                self.tables
                    .map_stored(target, start, part.length, address)?;
            } else if let Some(bytes) = bytes {
                self.buffer(target, inode, start, bytes)?;
            }
        }
        Ok(Some(length))
    }
}
