//! Back references: who uses each part of a run, whether a live file or a snapshot.

use super::format::{Extent, Generation, InodeId, Place, Referenced};
use super::key::{Key, Kind, numbers, split_number};
use super::mapping::invalid;
use super::value::decode;
use super::{Mapping, Reference, Result, Tables};
use crate::store::{Address, Run, SegmentId};

fn narrow(number: u64) -> Result<u32> {
    u32::try_from(number).map_err(|_| invalid())
}

fn parse(kind: Kind, segment: SegmentId, rest: &[u8], value: &[u8]) -> Result<Reference> {
    let ([page, offset, inode, end], until) = match kind {
        Kind::SavedReference => {
            let [page, offset, inode, end, until] = numbers(rest)?;
            ([page, offset, inode, end], Some(Generation(narrow(until)?)))
        }
        _ => (numbers(rest)?, None),
    };
    let Referenced {
        run_bytes,
        length,
        born,
    } = decode(value)?;
    let run = Run {
        page: narrow(page)?,
        bytes: run_bytes,
    };
    let address = Address {
        segment,
        run,
        offset: narrow(offset)?,
    };
    let place = Place::Stored(address);
    Ok(Reference {
        inode: InodeId(inode),
        start: Mapping::checked(
            end,
            Extent {
                length,
                place,
                born,
            },
        )?
        .start,
        length,
        address,
        born,
        until,
    })
}

impl Tables {
    /// The references to the first run in use at or after `page`. Empty if there is none.
    ///
    /// A run that has no reference never gets one again, unless it is still being written.
    pub fn next_run_references(
        &mut self,
        segment: SegmentId,
        page: u32,
        limit: usize,
    ) -> Result<Vec<Reference>> {
        self.references_where(segment, page, |_| true, limit)
    }

    /// The same, without those that are not wanted.
    pub fn references_where(
        &mut self,
        segment: SegmentId,
        page: u32,
        is_wanted: impl Fn(&Reference) -> bool,
        limit: usize,
    ) -> Result<Vec<Reference>> {
        let kinds = [Kind::Reference, Kind::SavedReference];
        let mut firsts = [None; 2];
        for (first, kind) in firsts.iter_mut().zip(kinds) {
            let found = self.next_run_in(kind, (segment, page), &|_| true, 1)?.pop();
            *first = found.map(|it| it.address.run);
        }
        let run = firsts.into_iter().flatten().min_by_key(|run| run.page);
        let mut found = Vec::new();
        for (first, kind) in firsts.into_iter().zip(kinds) {
            match first.zip(run).filter(|(first, run)| first.page == run.page) {
                Some((first, run)) if first != run => return Err(invalid()),
                Some(_) => {
                    found.extend(self.next_run_in(kind, (segment, page), &is_wanted, limit)?)
                }
                None => {}
            }
        }
        found.sort_by_key(|it| it.address.offset);
        found.truncate(limit);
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

    /// The first run from this place on that has a saved extent.
    pub fn next_saved_run(
        &mut self,
        (segment, page): (SegmentId, u64),
    ) -> Result<Option<(SegmentId, u32)>> {
        let start = Key::of_segment(Kind::SavedReference, segment).number(page);
        let Some(key) = self
            .suffixes(&Key::of(Kind::SavedReference), &start, 1)?
            .pop()
        else {
            return Ok(None);
        };
        let (segment, rest) = split_number(&key)?;
        Ok(Some((SegmentId(segment), narrow(split_number(rest)?.0)?)))
    }

    fn next_run_in(
        &mut self,
        kind: Kind,
        (segment, page): (SegmentId, u32),
        is_wanted: &dyn Fn(&Reference) -> bool,
        limit: usize,
    ) -> Result<Vec<Reference>> {
        let prefix = Key::of_segment(kind, segment);
        let (mut found, mut first_run) = (Vec::new(), None);
        self.scan(
            &prefix,
            &prefix.clone().number(page.into()),
            |rest, value| {
                let reference = parse(kind, segment, rest, value)?;
                let run = reference.address.run;
                match *first_run.get_or_insert(run) {
                    first if first.page != run.page => return Ok(false),
                    first if first != run || run.page < page => return Err(invalid()),
                    _ => found.extend(Some(reference).filter(is_wanted)),
                }
                Ok(found.len() < limit)
            },
        )?;
        Ok(found)
    }
}
