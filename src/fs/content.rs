//! Reading and writing file data.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::attributes::LARGEST_FILE_BYTES;
use super::{Errno, Need, Privileges, Result, State, Volume};
use crate::base::Buffer;
use crate::base::sync::Instant;
use crate::meta::format::{Inode, InodeId, Place};
use crate::store::Piece;

const POOLED_WRITE_BYTES: usize = 128 << 10;

/// Where written data comes from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Call(Privileges<'a>),
    /// Pages that were dirtied before the times were set, which therefore stand.
    EarlierMapping,
}

impl Volume {
    /// Returns the bytes read, which are fewer than asked only at the end of the file.
    pub fn read(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.activity.fetch_add(1, Relaxed);
        let _reading = Arc::clone(&self.readers.lock());
        let (mut pieces, mut copies) = (Vec::new(), Vec::new());
        let (length, ahead) = self.with(|state| {
            let size = state.file(id)?.size;
            let range = offset.min(size)..offset.saturating_add(out.len() as u64).min(size);
            let (mut position, mut rest) =
                (range.start, &mut out[..(range.end - range.start) as usize]);
            for whole in state.tables.extents(id, &range, usize::MAX)? {
                let Some(part) = whole.clipped(&range) else {
                    continue;
                };
                let (hole, tail) = rest.split_at_mut((part.start - position) as usize);
                let (out, tail) = tail.split_at_mut(part.length as usize);
                hole.fill(0);
                (position, rest) = (part.end(), tail);
                match part.place {
                    Place::Stored(address) => pieces.push(Piece {
                        segment: state.segments.require(address.segment)?,
                        address,
                        out,
                    }),
                    Place::Buffered { .. } => {
                        copies.push((state.tables.buffered_bytes(id, &whole, &part)?, out))
                    }
                }
            }
            rest.fill(0);
            Result::Ok((
                (range.end - range.start) as usize,
                self.runs_to_prefetch(state, id, &range),
            ))
        })?;
        ahead
            .iter()
            .for_each(|(segment, run)| self.store.prefetch(segment, *run));
        copies
            .into_iter()
            .for_each(|(bytes, out)| out.copy_from_slice(&bytes));
        self.store.read(pieces)?;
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
        if data.is_empty() {
            return Ok(());
        }
        self.prepare_change()?;
        let bytes = match data.len() {
            POOLED_WRITE_BYTES.. => Bytes::from_owner(Buffer::copy_of(data)),
            _ => Bytes::copy_from_slice(data),
        };
        let (began, _admission) = (Instant::now(), self.admission.lock());
        self.limit_backlog(data.len() as u64)?;
        self.require_room_since(began, data.len() as u64, || self.need_of(id, offset..end))?;
        self.buffer_data(data.len() as u64, |state, now| {
            let mut inode = state.file(id)?;
            let overwritten = offset..end.min(inode.size);
            state.grow(id, &mut inode, end)?;
            state.unmap(id, &mut inode, &overwritten, usize::MAX)?;
            state.buffer(id, &mut inode, offset, bytes.clone());
            match origin {
                Origin::Call(privileges) => {
                    privileges.apply(&mut inode);
                    state.save_modified(id, &mut inode, now);
                }
                Origin::EarlierMapping => state.tables.put_inode(id, &inode),
            }
            Ok(())
        })
    }

    fn need_of(&self, id: InodeId, range: Range<u64>) -> Result<Need> {
        let (size, extents) = self.with(|state| {
            let size = state.file(id)?.size;
            Result::Ok((size, state.tables.extents(id, &range, usize::MAX)?))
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

impl State {
    /// Puts data in a hole. The caller is in `buffer_data`, and saves the inode.
    pub(super) fn buffer(&mut self, id: InodeId, inode: &mut Inode, offset: u64, bytes: Bytes) {
        inode.mapped_bytes = inode.mapped_bytes.saturating_add(bytes.len() as u64);
        self.tables
            .map_buffered(id, offset, self.backlog.claim(bytes.len()), bytes);
    }
}
