//! Extents, and what is kept in step with them: a back reference for each stored extent, the bytes
//! of each buffered one, and a count of what each segment has lost.

use std::ops::Range;

use bytes::Bytes;

use super::format::{Extent, InodeId, Place, Referenced};
use super::key::{Key, Kind, Part, numbers};
use super::tables::decode;
use super::{Error, Result, Tables};
use crate::store::{Address, Appended, Run, SegmentId};

/// An extent at its place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub start: u64,
    pub length: u32,
    pub place: Place,
}

/// A stored extent, seen from its segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub inode: InodeId,
    pub start: u64,
    pub length: u32,
    pub address: Address,
}

fn invalid() -> Error {
    Error::Invalid("an extent is malformed".into())
}

fn extent_key(inode: InodeId, end: u64) -> Key {
    Key::of_inode(inode, Part::Extent).number(end)
}

fn buffered_key(inode: InodeId, end: u64) -> Key {
    Key::of(Kind::Buffered).number(inode.0).number(end)
}

impl Mapping {
    fn checked(end: u64, Extent { length, place }: Extent) -> Result<Self> {
        let fits = match place {
            Place::Stored(address) => address.holds(length),
            Place::Buffered { position } => position < 1 << 62,
        };
        let start = end
            .checked_sub(length.into())
            .filter(|_| fits && length > 0 && end < 1 << 63);
        Ok(Self {
            start: start.ok_or_else(invalid)?,
            length,
            place,
        })
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.length)
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.end()
    }

    /// The part within `range`, if there is one.
    pub fn clipped(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        let length = end.checked_sub(start).filter(|&length| length > 0)? as u32;
        Some(Self {
            start,
            length,
            place: self.place.advanced((start - self.start) as u32),
        })
    }
}

impl Reference {
    /// Within its run's data.
    pub fn data(&self) -> Range<u32> {
        self.address.offset..self.address.offset + self.length
    }

    pub fn mapping(&self) -> Mapping {
        Mapping {
            start: self.start,
            length: self.length,
            place: Place::Stored(self.address),
        }
    }
}

impl Tables {
    /// Up to `limit` extents that overlap the range, whole and in order.
    pub fn extents(
        &mut self,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Mapping>> {
        let mut found: Vec<Mapping> = Vec::new();
        if range.is_empty() {
            return Ok(found);
        }
        self.scan(
            &Key::of_inode(inode, Part::Extent),
            &extent_key(inode, range.start + 1),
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
            let mapping = Mapping::checked(end, self.require(&extent_key(InodeId(inode), end))?)?;
            let agrees = matches!(mapping.place, Place::Buffered { .. })
                && mapping.length as usize == bytes.len();
            agrees
                .then_some((InodeId(inode), mapping, bytes))
                .ok_or_else(invalid)
        };
        buffered.into_iter().map(with_extent).collect()
    }

    /// Maps buffered data into a range that has no extent.
    pub fn map_buffered(&mut self, inode: InodeId, start: u64, position: u64, bytes: Bytes) {
        let end = start + bytes.len() as u64;
        self.put(
            extent_key(inode, end),
            &Extent {
                length: bytes.len() as u32,
                place: Place::Buffered { position },
            },
        );
        self.put_raw(buffered_key(inode, end), bytes);
    }

    /// Maps stored data into a range that has no extent, joining the one before if it adjoins.
    pub fn map_stored(
        &mut self,
        inode: InodeId,
        start: u64,
        length: u32,
        address: Address,
    ) -> Result<()> {
        let before = if start > 0 {
            self.get(&extent_key(inode, start))?
        } else {
            None
        };
        let before = before
            .map(|extent| Mapping::checked(start, extent))
            .transpose()?;
        match before {
            Some(
                before @ Mapping {
                    place: Place::Stored(first),
                    ..
                },
            ) if first.advanced(before.length) == address => {
                self.erase(inode, &before);
                self.insert_stored(inode, before.start, before.length + length, first);
            }
            _ => self.insert_stored(inode, start, length, address),
        }
        Ok(())
    }

    /// Joins the extent that starts at `offset` to the one before, if they adjoin in the log.
    pub fn join_at(&mut self, inode: InodeId, offset: u64) -> Result<()> {
        let around = self.extents(inode, &(offset.saturating_sub(1)..offset + 1), 2)?;
        if let [before, after] = around[..]
            && let Place::Stored(address) = after.place
            && before.place.advanced(before.length) == after.place
        {
            self.erase(inode, &after);
            self.map_stored(inode, after.start, after.length, address)?;
        }
        Ok(())
    }

    /// Removes the part of an extent that lies in `range`, and returns its length.
    pub fn unmap(&mut self, inode: InodeId, whole: &Mapping, range: &Range<u64>) -> Result<u32> {
        let Some(removed) = whole.clipped(range) else {
            return Ok(0);
        };
        let outside = [0..range.start, range.end..u64::MAX].map(|side| whole.clipped(&side));
        let bytes = match whole.place {
            Place::Stored(address) => self
                .note_dropped(address.segment, removed.length.into())
                .map(|()| Bytes::new())?,
            Place::Buffered { .. } => self.buffered_bytes(inode, whole, whole)?,
        };
        self.erase(inode, whole);
        for part in outside.into_iter().flatten() {
            match part.place {
                Place::Stored(address) => {
                    self.insert_stored(inode, part.start, part.length, address)
                }
                Place::Buffered { position } => {
                    let skip = (part.start - whole.start) as usize;
                    self.map_buffered(
                        inode,
                        part.start,
                        position,
                        bytes.slice(skip..skip + part.length as usize),
                    );
                }
            }
        }
        Ok(removed.length)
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

    /// The references to the first run in use at or after `page`. Empty if there is none.
    ///
    /// A run that has no reference never gets one again, unless it is still being written.
    pub fn next_run_references(
        &mut self,
        segment: SegmentId,
        page: u32,
        limit: usize,
    ) -> Result<Vec<Reference>> {
        let prefix = Key::of_segment(Kind::Reference, segment);
        let mut found: Vec<Reference> = Vec::new();
        self.scan(
            &prefix,
            &prefix.clone().number(page.into()),
            |rest, value| {
                let [first_page, offset, inode, end] = numbers(rest)?;
                let Referenced { run_bytes, length } = decode(value)?;
                let narrow = |number: u64| u32::try_from(number).map_err(|_| invalid());
                let run = Run {
                    page: narrow(first_page)?,
                    bytes: run_bytes,
                };
                let address = Address {
                    segment,
                    run,
                    offset: narrow(offset)?,
                };
                let start = Mapping::checked(
                    end,
                    Extent {
                        length,
                        place: Place::Stored(address),
                    },
                )?
                .start;
                match found.first().map(|first| first.address.run) {
                    Some(first) if first.page != run.page => return Ok(false),
                    Some(first) if first != run => return Err(invalid()),
                    _ if run.page < page => return Err(invalid()),
                    _ => found.push(Reference {
                        inode: InodeId(inode),
                        start,
                        length,
                        address,
                    }),
                }
                Ok(found.len() < limit)
            },
        )?;
        Ok(found)
    }

    /// Up to `limit` of the references to one run, in the order of their addresses.
    pub fn references(
        &mut self,
        segment: SegmentId,
        run: Run,
        limit: usize,
    ) -> Result<Vec<Reference>> {
        let mut found = self.next_run_references(segment, run.page, limit)?;
        found.retain(|reference| reference.address.run == run);
        Ok(found)
    }

    /// Points the part of an extent that lies in `range` at its copy, which starts at `position` of
    /// what was appended.
    pub fn repoint(
        &mut self,
        inode: InodeId,
        whole: &Mapping,
        range: &Range<u64>,
        (appended, position): (&Appended, usize),
    ) -> Result<()> {
        let Some(extent) = whole.clipped(range) else {
            return Ok(());
        };
        self.unmap(inode, whole, range)?;
        let mut done = 0;
        while done < extent.length {
            let address = appended.address(position + done as usize);
            let length = (extent.length - done).min(address.run.bytes - address.offset);
            self.map_stored(inode, extent.start + u64::from(done), length, address)?;
            done += length;
        }
        Ok(())
    }

    fn insert_stored(&mut self, inode: InodeId, start: u64, length: u32, address: Address) {
        let end = start + u64::from(length);
        self.put(
            extent_key(inode, end),
            &Extent {
                length,
                place: Place::Stored(address),
            },
        );
        self.put(
            Key::reference(address, inode, end),
            &Referenced {
                run_bytes: address.run.bytes,
                length,
            },
        );
    }

    fn erase(&mut self, inode: InodeId, mapping: &Mapping) {
        self.remove(extent_key(inode, mapping.end()));
        self.remove(match mapping.place {
            Place::Stored(address) => Key::reference(address, inode, mapping.end()),
            Place::Buffered { .. } => buffered_key(inode, mapping.end()),
        });
    }
}
