//! The records and extents of an inode, as a snapshot has them.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::meta::format::{Generation, InodeId, Snapshot};
use crate::meta::key::{Key, Kind, Part, numbers, split_saved};
use crate::meta::mapping::invalid;
use crate::meta::value::decode;
use crate::meta::{Error, Mapping, Reference, Result, Tables};

/// Saved extents overlap, and are keyed by their ends. This tells a search when it can stop.
pub const LONGEST_SAVED_BYTES: u64 = 8 << 20;
const RECORDS_PER_BATCH: usize = 128;
/// Of other snapshots, which a step may pass over.
const MOST_SKIPPED_EXTENTS: usize = 4096;

type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

impl Tables {
    /// Up to `limit` versions of a record, from those of one snapshot on.
    pub(super) fn versions(
        &mut self,
        key: &Key,
        from: Generation,
        limit: usize,
    ) -> Result<Vec<(Generation, Option<Bytes>)>> {
        let mut found = Vec::new();
        let prefix = key.as_kind(Kind::Saved).bytes(&[0]);
        self.scan(&prefix, &key.saved(from), |rest, value| {
            let until = u32::from_be_bytes(rest.try_into().map_err(|_| invalid())?);
            found.push((Generation(until), decode(value)?));
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    fn kept_snapshot(&self, generation: Generation) -> Result<&Snapshot> {
        (self.timeline.get(generation))
            .ok_or_else(|| Error::Invalid("a snapshot is missing".into()))
    }

    pub(in crate::meta) fn get_past(
        &mut self,
        as_of: Generation,
        key: &Key,
    ) -> Result<Option<Bytes>> {
        if self.kept_snapshot(as_of)?.predates(key.tail())? {
            return Ok(None);
        }
        match self.versions(key, as_of, 1)?.pop() {
            Some((_, value)) => Ok(value),
            None => self.get_live(key),
        }
    }

    /// The prefix is an inode and a part.
    pub(in crate::meta) fn scan_past(
        &mut self,
        as_of: Generation,
        prefix: &Key,
        start: &Key,
        visit: Visit<'_>,
    ) -> Result<()> {
        let snapshot = self.kept_snapshot(as_of)?.clone();
        let mut from = start.0[prefix.0.len()..].to_vec();
        loop {
            // Nothing is known beyond `last` until the next batch.
            let (mut batch, mut last) = (BTreeMap::new(), None);
            let first = prefix.clone().bytes(&from);
            self.scan_live(prefix, &first, |rest, value| {
                if snapshot.predates(prefix.clone().bytes(rest).tail())? {
                    return Ok(false);
                }
                batch.insert(rest.to_vec(), Some(Bytes::copy_from_slice(value)));
                last = (batch.len() == RECORDS_PER_BATCH).then(|| rest.to_vec());
                Ok(last.is_none())
            })?;
            let mut saved = BTreeMap::new();
            let [saved_prefix, saved_first] = [prefix, &first].map(|it| it.as_kind(Kind::Saved));
            self.scan(&saved_prefix, &saved_first, |rest, value| {
                let (rest, until) = split_saved(rest)?;
                if last.as_deref().is_some_and(|last| rest > last)
                    || snapshot.predates(prefix.clone().bytes(rest).tail())?
                {
                    return Ok(false);
                }
                if until >= as_of && *rest >= *from && !saved.contains_key(rest) {
                    saved.insert(rest.to_vec(), decode(value)?);
                }
                if saved.len() == RECORDS_PER_BATCH {
                    last = Some(rest.to_vec());
                }
                Ok(saved.len() < RECORDS_PER_BATCH)
            })?;
            batch.append(&mut saved);
            let is_known = |rest: &Vec<u8>| last.as_ref().is_none_or(|last| rest <= last);
            for (rest, value) in batch.iter().filter(|it| is_known(it.0)) {
                if let Some(value) = value
                    && !visit(rest, value)?
                {
                    return Ok(());
                }
            }
            match last {
                Some(last) => from = [&last[..], &[0]].concat(),
                None => return Ok(()),
            }
        }
    }

    /// Up to `limit` extents that overlap the range, whole and in order, and an offset before which
    /// there are no others. It stops early where other versions of the file have many.
    pub fn past_extents(
        &mut self,
        as_of: Generation,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<(Vec<Reference>, u64)> {
        let live = self.live_extents(inode, range, limit)?;
        let end = live
            .get(limit - 1)
            .map_or(range.end, |it| it.end().min(range.end));
        let old_enough = live.iter().filter(|it| it.born <= as_of);
        let mut found = Vec::from_iter(old_enough.filter_map(|it| it.stored(inode)));
        let gaps = uncovered(&(range.start..end), &found);
        let (saved, known_to) = self.saved_extents(as_of, inode, &gaps, limit)?;
        let mut reached = if known_to < gaps.end { known_to } else { end };
        found.retain(|it| it.start < reached);
        found.extend(saved);
        found.sort_by_key(|it| it.start);
        if let Some(next) = found.get(limit) {
            reached = next.start;
            found.truncate(limit);
        }
        let reached = found.last().map_or(0, Reference::end).max(reached);
        let are_apart = found.is_sorted_by(|left, right| left.end() <= right.start);
        are_apart
            .then_some((found, reached.min(range.end)))
            .ok_or_else(invalid)
    }

    /// Up to `limit` of a snapshot's saved extents that overlap the range, and an offset before
    /// which it has no others. None of them spans that offset.
    pub(super) fn saved_extents(
        &mut self,
        as_of: Generation,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<(Vec<Reference>, u64)> {
        let (mut found, mut reached, mut skipped) = (Vec::<Reference>::new(), range.end, 0);
        if range.is_empty() {
            return Ok((found, reached));
        }
        let prefix = Key::of_inode(inode, Part::Extent).as_kind(Kind::Saved);
        self.scan(
            &prefix,
            &prefix.clone().number(range.start + 1),
            |rest, value| {
                let (rest, until) = split_saved(rest)?;
                let [end] = numbers(rest)?;
                let extent = Mapping::checked(end, decode(value)?)?.stored(inode);
                let extent = Reference {
                    until: Some(until),
                    ..extent.ok_or_else(invalid)?
                };
                let known_to = end.saturating_sub(LONGEST_SAVED_BYTES);
                let is_ours = extent.is_in(Some(as_of));
                if known_to >= range.end || (is_ours && extent.start >= range.end) {
                    return Ok(false);
                }
                found.extend(is_ours.then_some(extent));
                skipped += usize::from(!is_ours);
                let is_spent = found.len() == limit
                    || (skipped > limit.max(MOST_SKIPPED_EXTENTS) && known_to > range.start);
                if is_spent {
                    reached = found.last().map_or(0, Reference::end).max(known_to);
                }
                Ok(!is_spent && (!is_ours || end < range.end))
            },
        )?;
        Ok((found, reached))
    }
}

/// From the first byte of the window that no extent has to the last.
fn uncovered(window: &Range<u64>, extents: &[Reference]) -> Range<u64> {
    let start = (extents.iter()).fold(
        window.start,
        |at, it| if it.start <= at { it.end() } else { at },
    );
    let end = (extents.iter()).rfold(
        window.end,
        |at, it| if it.end() >= at { it.start } else { at },
    );
    start..end
}
