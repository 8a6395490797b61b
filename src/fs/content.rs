//! Reading and writing file data.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::attributes::LARGEST_FILE_BYTES;
use super::transaction::Transaction;
use super::{Errno, Filesystem, Privileges, Result};
use crate::base::{Buffer, SLAB_FROM_BYTES};
use crate::meta::format::{Inode, InodeId, Place};
use crate::store::{Address, Piece, Segment};
use crate::volume::Need;

/// Where written data comes from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Call(Privileges<'a>),
    /// Pages that were dirtied before the times were set, which therefore stand.
    EarlierMapping,
}

enum Source {
    Stored(Arc<Segment>, Address),
    Buffered(Bytes),
}

type Sources = Vec<(Range<u64>, Source)>;

impl Filesystem {
    /// Returns the bytes read, which are fewer than asked only at the end of the file.
    pub fn read(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.volume.background.note_activity();
        let _reading = self.volume.committer.begin_read();
        let wanted = offset..offset.saturating_add(out.len() as u64);
        let (size, range, sources, buffered_bytes) = self.query_at(id, |state, id| {
            let size = state.file(id)?.size;
            let range = wanted.start.min(size)..wanted.end.min(size);
            let sources = state.sources(id, &range)?;
            Ok((size, range, sources, state.backlog.bytes()))
        })?;
        let _streaming = self.read_ahead(id, (&range, size), buffered_bytes);
        let length = (range.end - range.start) as usize;
        let (mut pieces, mut position, mut rest) = (Vec::new(), range.start, &mut out[..length]);
        for (part, source) in sources {
            let (hole, tail) = rest.split_at_mut((part.start - position) as usize);
            let (out, tail) = tail.split_at_mut((part.end - part.start) as usize);
            hole.fill(0);
            (position, rest) = (part.end, tail);
            match source {
                Source::Stored(segment, address) => pieces.push(Piece {
                    segment,
                    address,
                    out,
                }),
                Source::Buffered(bytes) => out.copy_from_slice(&bytes),
            }
        }
        rest.fill(0);
        self.volume.store.read(pieces)?;
        Ok(length)
    }

    /// Writes all of the data, or none.
    pub fn write(&self, id: InodeId, offset: u64, data: &[u8], origin: Origin<'_>) -> Result<()> {
        let end = offset
            .checked_add(data.len() as u64)
            .filter(|&end| end <= LARGEST_FILE_BYTES);
        let end = end
            .filter(|_| u32::try_from(data.len()).is_ok())
            .ok_or(Errno(libc::EFBIG))?;
        self.begin_change(&[id])?;
        if data.is_empty() {
            return Ok(());
        }
        let bytes = match data.len() {
            SLAB_FROM_BYTES.. => Bytes::from_owner(Buffer::copy_of(data)),
            _ => Bytes::copy_from_slice(data),
        };
        let write = self.timed(|state, now| {
            let mut inode = state.file(id)?;
            let overwritten = offset..end.min(inode.size);
            state.grow(id, &mut inode, end)?;
            state.unmap(id, &mut inode, &overwritten, usize::MAX)?;
            state.buffer(id, &mut inode, offset, bytes.clone())?;
            match origin {
                Origin::Call(privileges) => {
                    privileges.apply(&mut inode);
                    state.save_modified(id, &mut inode, now);
                }
                Origin::EarlierMapping => state.tables.put_inode(id, &inode),
            }
            Ok(())
        });
        let (length, need) = (data.len() as u64, || self.need_of(id, offset..end));
        self.volume
            .admission
            .admit_data((length, length), need, write)
    }

    fn need_of(&self, id: InodeId, range: Range<u64>) -> Result<Need> {
        let (size, extents) = self.query(|state| {
            let size = state.file(id)?.size;
            let mut extents = state.tables.extents(id, &range, usize::MAX)?;
            // What a snapshot keeps does not become dead space.
            extents.retain(|it| state.tables.timeline.last_to_have(it.born).is_none());
            for extent in extents.iter().filter_map(|it| it.stored(id)) {
                // What was compressed may give back far less than the new data takes.
                if state
                    .tables
                    .require_segment(extent.address.segment)?
                    .is_packed(extent.address.run)
                {
                    return Ok((size, Vec::new()));
                }
            }
            Result::Ok((size, extents))
        })?;
        let parts = extents.iter().filter_map(|extent| extent.clipped(&range));
        let mapped: u64 = parts.map(|part| u64::from(part.length)).sum();
        Ok(if range.end <= size && mapped == range.end - range.start {
            Need::Overwrite
        } else {
            Need::Growth
        })
    }
}

impl Transaction<'_> {
    /// Where each mapped part of a range is.
    fn sources(&mut self, id: InodeId, range: &Range<u64>) -> Result<Sources> {
        let mut sources = Sources::new();
        for whole in self.tables.extents(id, range, usize::MAX)? {
            let Some(part) = whole.clipped(range) else {
                continue;
            };
            let source = match (part.place, sources.last()) {
                (Place::Stored(address), Some((_, Source::Stored(segment, _))))
                    if segment.id == address.segment =>
                {
                    Source::Stored(Arc::clone(segment), address)
                }
                (Place::Stored(address), _) => {
                    Source::Stored(self.tables.require_segment(address.segment)?, address)
                }
                (Place::Buffered { .. }, _) => {
                    Source::Buffered(self.tables.buffered_bytes(id, &whole, &part)?)
                }
            };
            sources.push((part.range(), source));
        }
        Ok(sources)
    }

    /// Puts data in a hole. The caller is in `admit_data`, and saves the inode.
    pub(super) fn buffer(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        offset: u64,
        bytes: Bytes,
    ) -> Result<()> {
        inode.mapped_bytes = inode.mapped_bytes.saturating_add(bytes.len() as u64);
        let position = self.backlog.claim(bytes.len());
        Ok(self.tables.map_buffered(id, offset, position, bytes)?)
    }
}
