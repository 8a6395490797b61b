//! What has changed between a snapshot and the next.

use std::ops::Range;

use crate::meta::format::{Generation, InodeId};
use crate::meta::key::{Key, Kind, Part, numbers, split_inode, split_number};
use crate::meta::mapping::invalid;
use crate::meta::value::decode;
use crate::meta::{Result, Tables};

impl Tables {
    /// For a range that gets new data.
    pub(in crate::meta) fn note_changed(
        &mut self,
        inode: InodeId,
        range: Range<u64>,
    ) -> Result<()> {
        match self.timeline.newest() {
            Some((newest, it)) if inode.0 < it.next_inode => {
                self.mark_changed(newest, inode, range)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn mark_changed(
        &mut self,
        since: Generation,
        inode: InodeId,
        range: Range<u64>,
    ) -> Result<()> {
        let around = range.start.saturating_sub(1)..range.end + 1;
        let touching = self.changed_ranges(since, inode, &around, usize::MAX)?;
        let start = touching
            .first()
            .map_or(range.start, |it| it.start.min(range.start));
        let end = touching
            .last()
            .map_or(range.end, |it| it.end.max(range.end));
        if touching.first() != Some(&(start..end)) {
            for joined in touching.iter().filter(|it| it.end != end) {
                self.remove(Key::extent(inode, joined.end).changed(since));
            }
            self.put(Key::extent(inode, end).changed(since), &start);
        }
        Ok(())
    }

    /// Takes the start off a changed range, up to `reached`.
    pub(super) fn unmark_changed(
        &mut self,
        since: Generation,
        inode: InodeId,
        range: &Range<u64>,
        reached: u64,
    ) {
        let key = Key::extent(inode, range.end).changed(since);
        match reached < range.end {
            true => self.put(key, &reached),
            false => self.remove(key),
        }
    }

    /// Up to `limit` that overlap `range`, whole and in order.
    pub fn changed_ranges(
        &mut self,
        since: Generation,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let prefix = Key::of_inode(inode, Part::Extent).changed(since);
        let mut found = Vec::new();
        let first = prefix.clone().number(range.start + 1);
        self.scan(&prefix, &first, |rest, value| {
            let changed = parse_range(rest, value)?;
            let goes_on = changed.end < range.end;
            found.extend((changed.start < range.end).then_some(changed));
            Ok(goes_on && found.len() < limit)
        })?;
        Ok(found)
    }

    /// The first changed name, of an entry or of an extended attribute, that sorts after `after`.
    pub fn next_changed_name(
        &mut self,
        since: Generation,
        (inode, part): (InodeId, Part),
        after: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let prefix = Key::of_inode(inode, part).changed(since);
        let start = prefix.clone().bytes(after).bytes(&[0]);
        Ok(self.suffixes(&prefix, &start, 1)?.pop())
    }

    pub fn next_changed_inode(&mut self, since: Generation, from: u64) -> Result<Option<InodeId>> {
        self.next_inode_under(&Key::changes(since), from)
    }

    /// The first that has any record, live or saved.
    pub fn next_known_inode(&mut self, from: u64) -> Result<Option<InodeId>> {
        let live = self.next_inode_under(&Key::of(Kind::Inode), from)?;
        let saved = self.next_inode_under(&Key::of(Kind::Saved), from)?;
        Ok(live.into_iter().chain(saved).min())
    }

    fn next_inode_under(&mut self, prefix: &Key, from: u64) -> Result<Option<InodeId>> {
        let mut found = None;
        self.scan_live(prefix, &prefix.clone().number(from), |rest, _| {
            found = Some(InodeId(split_number(rest)?.0));
            Ok(false)
        })?;
        Ok(found)
    }

    /// The first entries of a generation's index: the keys of records, and the ranges of files.
    pub(super) fn first_changes(
        &mut self,
        since: Generation,
        limit: usize,
    ) -> Result<Vec<Changed>> {
        let (prefix, mut found) = (Key::changes(since), Vec::new());
        self.scan(&prefix, &prefix, |tail, value| {
            found.push(match split_inode(tail)? {
                (inode, Part::Extent, rest) => Changed::Range(inode, parse_range(rest, value)?),
                _ => Changed::Record(Key::of(Kind::Inode).bytes(tail)),
            });
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }
}

pub enum Changed {
    Record(Key),
    Range(InodeId, Range<u64>),
}

fn parse_range(rest: &[u8], value: &[u8]) -> Result<Range<u64>> {
    let ([end], start) = (numbers(rest)?, decode(value)?);
    (start < end && end < 1 << 63)
        .then_some(start..end)
        .ok_or_else(invalid)
}
