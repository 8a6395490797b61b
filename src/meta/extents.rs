//! Extents, and what is kept in step with them: a back reference for each stored extent, the bytes
//! of each buffered one, and a count of what each segment has lost.

use std::ops::Range;

use bytes::Bytes;

use super::format::{Generation, InodeId, Place};
use super::key::{Key, Kind, Part, numbers};
use super::mapping::invalid;
use super::value::decode;
use super::{Mapping, Reference, Result, Tables};
use crate::store::{Address, Appended, SegmentId};

const EXTENTS_PER_SEARCH: usize = 256;

fn buffered_key(inode: InodeId, end: u64) -> Key {
    Key::of(Kind::Buffered).number(inode.0).number(end)
}

/// What lies before a range, and what lies after it.
fn sides(range: &Range<u64>) -> [Range<u64>; 2] {
    [0..range.start, range.end..u64::MAX]
}

impl Tables {
    /// Up to `limit` extents that overlap the range, whole and in order.
    pub fn extents(
        &mut self,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Mapping>> {
        if self.as_of.is_none() {
            return self.live_extents(inode, range, limit);
        }
        let (mut found, mut rest) = (Vec::new(), range.clone());
        while !rest.is_empty() && found.len() < limit {
            let (some, reached) = self.some_extents(inode, &rest, limit.max(EXTENTS_PER_SEARCH))?;
            found.extend(some);
            rest.start = reached;
        }
        found.truncate(limit);
        Ok(found)
    }

    /// As `extents` at a bounded cost, so there may be fewer or none. No others lie before the
    /// offset that it returns, which is past the start of the range.
    pub fn some_extents(
        &mut self,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<(Vec<Mapping>, u64)> {
        let Some(snapshot) = self.as_of else {
            let found = self.live_extents(inode, range, limit)?;
            let reached = found
                .get(limit - 1)
                .map_or(range.end, |it| it.end().min(range.end));
            return Ok((found, reached));
        };
        let (past, reached) = self.past_extents(snapshot, inode, range, limit)?;
        Ok((past.iter().map(Reference::mapping).collect(), reached))
    }

    pub(super) fn live_extents(
        &mut self,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Mapping>> {
        let mut found: Vec<Mapping> = Vec::new();
        if range.is_empty() {
            return Ok(found);
        }
        self.scan_live(
            &Key::of_inode(inode, Part::Extent),
            &Key::extent(inode, range.start + 1),
            |rest, value| {
                let [end] = numbers(rest)?;
                let mapping = Mapping::checked(end, decode(value)?)?;
                if end <= range.start || found.last().is_some_and(|last| last.end() > mapping.start)
                {
                    return Err(invalid());
                }
                found.extend((mapping.start < range.end).then_some(mapping));
                Ok(end < range.end && found.len() < limit)
            },
        )?;
        Ok(found)
    }

    /// The bytes of `part`, which lies within the buffered extent `whole`.
    pub fn buffered_bytes(
        &mut self,
        inode: InodeId,
        whole: &Mapping,
        part: &Mapping,
    ) -> Result<Bytes> {
        let bytes = self.get_raw(&buffered_key(inode, whole.end()))?;
        let bytes = bytes
            .filter(|bytes| bytes.len() == whole.length as usize)
            .ok_or_else(invalid)?;
        Ok(bytes.slice((part.start - whole.start) as usize..(part.end() - whole.start) as usize))
    }

    /// Every buffered extent, in the order of files and offsets.
    pub fn all_buffered(&mut self) -> Result<Vec<(InodeId, Mapping, Bytes)>> {
        let buffered: Vec<_> = self
            .buffered()
            .map(|(key, bytes)| (numbers(&key.0[1..]), bytes.clone()))
            .collect();
        let with_extent = |(key, bytes): (Result<[u64; 2]>, Bytes)| {
            let [inode, end] = key?;
            let mapping = Mapping::checked(end, self.require(&Key::extent(InodeId(inode), end))?)?;
            let agrees = matches!(mapping.place, Place::Buffered { .. })
                && mapping.length as usize == bytes.len();
            agrees
                .then_some((InodeId(inode), mapping, bytes))
                .ok_or_else(invalid)
        };
        buffered.into_iter().map(with_extent).collect()
    }

    /// Maps buffered data into a range that has no extent.
    pub fn map_buffered(
        &mut self,
        inode: InodeId,
        start: u64,
        position: u64,
        bytes: Bytes,
    ) -> Result<()> {
        let mapping = Mapping {
            start,
            length: bytes.len() as u32,
            place: Place::Buffered { position },
            born: self.timeline.calendar.next,
        };
        self.insert_buffered(inode, &mapping, bytes);
        self.note_changed(inode, mapping.range())
    }

    /// Maps stored data into a range that has no extent.
    pub fn map_stored(
        &mut self,
        inode: InodeId,
        start: u64,
        length: u32,
        address: Address,
    ) -> Result<()> {
        let extent = Reference {
            inode,
            start,
            length,
            address,
            born: self.timeline.calendar.next,
            until: None,
        };
        self.insert_joined(extent)?;
        self.note_changed(inode, start..extent.end())
    }

    /// Joins the extent that starts at `offset` to the one before, if they adjoin in the log.
    pub fn join_at(&mut self, inode: InodeId, offset: u64) -> Result<()> {
        let around = self.extents(inode, &(offset.saturating_sub(1)..offset + 1), 2)?;
        if let [before, after] = around[..]
            && let Some(after) = after.stored(inode)
            && self.can_join(&before, &after)
        {
            self.erase(&after);
            self.insert_joined(after)?;
        }
        Ok(())
    }

    /// Removes the part of an extent that lies in `range`, and returns its length. Snapshots keep it.
    pub fn unmap(&mut self, inode: InodeId, whole: &Mapping, range: &Range<u64>) -> Result<u32> {
        let Some(removed) = whole.clipped(range) else {
            return Ok(0);
        };
        match whole
            .stored(inode)
            .zip(self.timeline.last_to_have(whole.born))
        {
            Some((stored, until)) => {
                self.cut(&stored, range);
                self.save_extent(&stored, range, until)?;
            }
            None => self.discard(inode, whole, range)?,
        }
        Ok(removed.length)
    }

    /// As `unmap`, for a part that no snapshot needs.
    pub(super) fn discard(
        &mut self,
        inode: InodeId,
        whole: &Mapping,
        range: &Range<u64>,
    ) -> Result<()> {
        if let Some(stored) = whole.stored(inode) {
            return self.discard_stored(&stored, range);
        }
        let bytes = self.buffered_bytes(inode, whole, whole)?;
        self.remove(Key::extent(inode, whole.end()));
        self.remove(buffered_key(inode, whole.end()));
        for part in sides(range).iter().filter_map(|side| whole.clipped(side)) {
            let skip = (part.start - whole.start) as usize;
            self.insert_buffered(inode, &part, bytes.slice(skip..skip + part.length as usize));
        }
        Ok(())
    }

    pub(super) fn discard_stored(&mut self, whole: &Reference, range: &Range<u64>) -> Result<()> {
        let bytes = whole.clipped(range).map_or(0, |part| part.length);
        self.cut(whole, range);
        self.note_dropped(whole.address.segment, bytes.into())
    }

    /// Tells the reclaimer that a segment may have this much more dead data.
    pub fn note_dropped(&mut self, segment: SegmentId, bytes: u64) -> Result<()> {
        let key = Key::of_segment(Kind::Dropped, segment);
        let before = self.dropped(segment)?;
        self.touched.insert(segment);
        self.put(key, &before.saturating_add(bytes));
        Ok(())
    }

    pub fn dropped(&mut self, segment: SegmentId) -> Result<u64> {
        Ok(self
            .get(&Key::of_segment(Kind::Dropped, segment))?
            .unwrap_or(0))
    }

    /// Points the part of an extent that lies in `range` at its copy, which starts at `position` of
    /// what was appended. To a snapshot that is no change.
    pub fn repoint(
        &mut self,
        (inode, whole, until): (InodeId, &Mapping, Option<Generation>),
        range: &Range<u64>,
        (appended, position): (&Appended, usize),
    ) -> Result<()> {
        let Some(extent) = whole.clipped(range) else {
            return Ok(());
        };
        match whole.stored(inode) {
            Some(stored) => self.discard_stored(&Reference { until, ..stored }, range)?,
            None => self.discard(inode, whole, range)?,
        }
        let mut done = 0;
        while done < extent.length {
            let (address, in_run) = appended.locate(position + done as usize);
            let length = (extent.length - done).min(in_run);
            self.insert_joined(Reference {
                inode,
                start: extent.start + u64::from(done),
                length,
                address,
                born: extent.born,
                until,
            })?;
            done += length;
        }
        Ok(())
    }

    fn can_join(&self, before: &Mapping, after: &Reference) -> bool {
        before.place.advanced(before.length) == Place::Stored(after.address)
            && before.end() == after.start
            && !self.timeline.tells_apart(before.born, after.born)
    }

    /// A live extent joins the one before if it adjoins.
    pub(super) fn insert_joined(&mut self, mut extent: Reference) -> Result<()> {
        if extent.until.is_none()
            && extent.start > 0
            && let Some(before) = self.get(&Key::extent(extent.inode, extent.start))?
            && let before = Mapping::checked(extent.start, before)?
            && let Some(before) = before
                .stored(extent.inode)
                .filter(|_| self.can_join(&before, &extent))
        {
            self.erase(&before);
            extent = Reference {
                length: before.length + extent.length,
                born: before.born.max(extent.born),
                ..before
            };
        }
        self.insert(&extent);
        Ok(())
    }

    fn insert_buffered(&mut self, inode: InodeId, mapping: &Mapping, bytes: Bytes) {
        self.put(Key::extent(inode, mapping.end()), &mapping.record());
        self.put_raw(buffered_key(inode, mapping.end()), bytes);
    }

    /// Leaves the parts that lie outside `range`.
    fn cut(&mut self, whole: &Reference, range: &Range<u64>) {
        self.erase(whole);
        for part in sides(range).iter().filter_map(|side| whole.clipped(side)) {
            self.insert(&part);
        }
    }

    pub(super) fn insert(&mut self, extent: &Reference) {
        let [key, reference_key] = extent.keys();
        self.put(key, &extent.mapping().record());
        self.put(reference_key, &extent.record());
    }

    pub(super) fn erase(&mut self, extent: &Reference) {
        extent.keys().into_iter().for_each(|key| self.remove(key));
    }
}
