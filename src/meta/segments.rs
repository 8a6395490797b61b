//! The segment records, and what is kept in step with them: the total of each spread, an index of
//! the shards that each member is owed, and a `Dropped` record for each that may have space to free.

use std::sync::Arc;

use super::format::{Counters, Spread, Total};
use super::key::{Key, Kind};
use super::{Error, Result, Tables};
use crate::member::MemberId;
use crate::store::{Appended, Segment, SegmentId, shards_in};

/// Less dead data than this is never worth a move.
pub const LEAST_RECLAIMED_BYTES: u64 = 16 << 10;

fn owed_keys(segment: &Segment) -> impl Iterator<Item = Key> {
    let key = |shard: usize| owed_prefix(segment.members[shard]).number(segment.id.0);
    shards_in(segment.owed).map(key)
}

fn owed_prefix(member: MemberId) -> Key {
    Key::of(Kind::Owed).number(member.0.into())
}

fn checked(id: u64, segment: Segment) -> Result<Arc<Segment>> {
    let is_valid = segment.id.0 == id && segment.is_well_formed();
    (is_valid.then(|| Arc::new(segment)))
        .ok_or_else(|| Error::Invalid("a segment is malformed".into()))
}

fn is_untidy(segment: &Segment) -> bool {
    !segment.trimmed || segment.dead_bytes >= LEAST_RECLAIMED_BYTES
}

impl Tables {
    pub fn segment(&mut self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        if let Some(recent) = self.recent_segments.get(&id) {
            return Ok(Some(Arc::clone(recent)));
        }
        let segment = self.get(&Key::of_segment(Kind::Segment, id))?;
        let segment = segment.map(|segment| checked(id.0, segment)).transpose()?;
        Ok(segment.inspect(|it| _ = self.recent_segments.put(id, Arc::clone(it))))
    }

    /// For a segment that an extent lies in.
    pub fn require_segment(&mut self, id: SegmentId) -> Result<Arc<Segment>> {
        (self.segment(id)?)
            .ok_or_else(|| Error::Invalid("an extent lies in an unknown segment".into()))
    }

    pub fn segments_from(&mut self, from: SegmentId, limit: usize) -> Result<Vec<Arc<Segment>>> {
        let start = Key::of_segment(Kind::Segment, from);
        let records = self.records(&Key::of(Kind::Segment), &start, limit)?;
        let checked = |([id], segment): ([u64; 1], _)| checked(id, segment);
        records.into_iter().map(checked).collect()
    }

    /// The segments of which the member is owed a shard.
    pub fn owed_from(
        &mut self,
        member: MemberId,
        from: SegmentId,
        limit: usize,
    ) -> Result<Vec<SegmentId>> {
        let prefix = owed_prefix(member);
        self.ids_from(&prefix, from, limit)
    }

    /// The segments that may have space to free.
    pub fn untidy_from(&mut self, from: SegmentId, limit: usize) -> Result<Vec<SegmentId>> {
        self.ids_from(&Key::of(Kind::Dropped), from, limit)
    }

    fn ids_from(&mut self, prefix: &Key, from: SegmentId, limit: usize) -> Result<Vec<SegmentId>> {
        let records = self.records(prefix, &prefix.clone().number(from.0), limit)?;
        Ok(records
            .into_iter()
            .map(|([id], ())| SegmentId(id))
            .collect())
    }

    pub fn save_segment(&mut self, segment: &Segment) -> Result<()> {
        if let Some(old) = self.segment(segment.id)? {
            self.unlist(&old)?;
        }
        self.put(Key::of_segment(Kind::Segment, segment.id), segment);
        self.list_segment(segment)
    }

    /// Adds what was appended to the segment records.
    pub fn record_appended(&mut self, appended: &Appended) -> Result<()> {
        for added in &appended.segments {
            let known = self.segment(added.id)?;
            let (pages, owed, saved_bytes) =
                known.map_or((0, 0, 0), |it| (it.pages, it.owed, it.saved_bytes));
            self.touched.insert(added.id);
            self.save_segment(&Segment {
                pages: pages + added.pages,
                owed: owed | added.owed,
                saved_bytes: saved_bytes.saturating_add(added.saved_bytes),
                ..added.clone()
            })?;
        }
        Ok(())
    }

    /// Saves a segment whose dead data has been counted, which took in `counted` of its dropped bytes.
    pub fn save_surveyed(&mut self, segment: &Segment, counted: u64) -> Result<()> {
        let key = Key::of_segment(Kind::Dropped, segment.id);
        let before = self.get::<u64>(&key)?;
        let left = before.unwrap_or(0).saturating_sub(counted);
        match Some(left).filter(|_| left > 0 || is_untidy(segment)) {
            after if after == before => {}
            Some(left) => self.put(key, &left),
            None => self.remove(key),
        }
        if self.segment(segment.id)?.as_deref() != Some(segment) {
            self.save_segment(segment)?;
        }
        Ok(())
    }

    /// Refuses one that a file still uses, since its shards are deleted next.
    pub fn remove_segment(&mut self, id: SegmentId) -> Result<()> {
        if !self.next_run_references(id, 0, 1)?.is_empty() {
            return Err(Error::Invalid("a dead segment is in use".into()));
        }
        if let Some(old) = self.segment(id)? {
            self.unlist(&old)?;
        }
        self.remove(Key::of_segment(Kind::Segment, id));
        self.remove(Key::of_segment(Kind::Dropped, id));
        self.clear_damage(id)
    }

    /// Makes the totals and indexes of a volume that has none, for up to `limit` segments. Returns
    /// where to go on. Nothing may be committed until that is `None`.
    pub fn list_old_segments(
        &mut self,
        from: SegmentId,
        limit: usize,
    ) -> Result<Option<SegmentId>> {
        let counters = self.counters()?;
        if counters.has_totals {
            return Ok(None);
        }
        let segments = self.segments_from(from, limit)?;
        (segments.iter()).try_for_each(|segment| self.list_segment(segment))?;
        let next = segments.last().and_then(|last| last.id.0.checked_add(1));
        if next.is_none() {
            let counters = Counters {
                has_totals: true,
                ..counters
            };
            self.put(Key::of(Kind::Counters), &counters);
        }
        Ok(next.map(SegmentId))
    }

    fn list_segment(&mut self, segment: &Segment) -> Result<()> {
        owed_keys(segment).for_each(|key| self.put(key, &()));
        let dropped = Key::of_segment(Kind::Dropped, segment.id);
        if is_untidy(segment) && self.get_raw(&dropped)?.is_none() {
            self.put(dropped, &0u64);
        }
        self.count(segment, u64::checked_add)
    }

    fn unlist(&mut self, segment: &Segment) -> Result<()> {
        owed_keys(segment).for_each(|key| self.remove(key));
        self.count(segment, u64::checked_sub)
    }

    fn count(&mut self, segment: &Segment, apply: fn(u64, u64) -> Option<u64>) -> Result<()> {
        let spread = Spread::of(segment);
        let key = Key::of(Kind::Total).number(spread.id());
        let known = self.get::<Total>(&key)?;
        let sums = |it: &Total| [it.segments, it.pages, it.dead_bytes, it.saved_bytes];
        let [segments, pages, dead_bytes, saved_bytes] = known.as_ref().map_or([0; 4], sums);
        let is_same = known.is_none_or(|known| known.spread == spread);
        let total = || {
            Some(Total {
                spread,
                segments: apply(segments, 1)?,
                pages: apply(pages, segment.pages.into())?,
                dead_bytes: apply(dead_bytes, segment.dead_bytes.min(segment.data_bytes()))?,
                saved_bytes: apply(saved_bytes, segment.saved_bytes)?,
            })
        };
        match total().filter(|_| is_same) {
            Some(total) if total.is_well_formed() => self.put(key, &total),
            Some(total) if (total.segments, total.pages) == (0, 0) => self.remove(key),
            _ => {
                return Err(Error::Invalid(
                    "the segments disagree with their total".into(),
                ));
            }
        }
        Ok(())
    }
}
