//! The segment records, all in memory, with the totals that status and placement need.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::key::{Key, Kind};
use super::{Error, Result, Tables};
use crate::member::{MemberId, Members};
use crate::store::{Segment, SegmentId};

/// What decides how many losses a segment survives. Many segments share each.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Spread {
    pub m: usize,
    /// Sorted. Each member, and whether its shard is owed.
    pub shards: Vec<(MemberId, bool)>,
}

pub struct Segments {
    members: Arc<Members>,
    by_id: BTreeMap<SegmentId, Arc<Segment>>,
    spreads: BTreeMap<Spread, u64>,
    /// For each donor, how many segments name it.
    donations: BTreeMap<MemberId, u64>,
    data_bytes: u64,
}

impl Spread {
    fn of(segment: &Segment) -> Self {
        let shards = segment
            .members
            .iter()
            .enumerate()
            .map(|(shard, &member)| (member, segment.owed >> shard & 1 == 1));
        let mut shards: Vec<_> = shards.collect();
        shards.sort_unstable();
        Self {
            m: segment.layout.m(),
            shards,
        }
    }
}

impl Segments {
    pub fn load(tables: &mut Tables, members: Arc<Members>) -> Result<Self> {
        let mut segments = Self {
            members,
            by_id: BTreeMap::new(),
            spreads: BTreeMap::new(),
            donations: BTreeMap::new(),
            data_bytes: 0,
        };
        for ([id], segment) in tables.all::<1, Segment>(&Key::of(Kind::Segment))? {
            if segment.id.0 != id || !segment.is_well_formed() {
                return Err(Error::Invalid("a segment is malformed".into()));
            }
            segments.insert(segment);
        }
        Ok(segments)
    }

    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.by_id.get(&id).cloned()
    }

    pub fn require(&self, id: SegmentId) -> Result<Arc<Segment>> {
        self.get(id)
            .ok_or_else(|| Error::Invalid("an extent lies in an unknown segment".into()))
    }

    pub fn range(&self, ids: impl RangeBounds<SegmentId>) -> impl Iterator<Item = &Arc<Segment>> {
        self.by_id.range(ids).map(|(_, segment)| segment)
    }

    /// Each spread, with its number of segments.
    pub fn spreads(&self) -> impl Iterator<Item = (&Spread, u64)> {
        self.spreads.iter().map(|(spread, &count)| (spread, count))
    }

    pub fn any_on(&self, member: MemberId) -> bool {
        let mut shards = self.spreads.keys().flat_map(|spread| &spread.shards);
        shards.any(|&(holder, _)| holder == member)
    }

    pub fn is_donor(&self, member: MemberId) -> bool {
        self.donations.get(&member).is_some_and(|&count| count > 0)
    }

    /// The data that all segments' pages could hold.
    pub fn data_bytes(&self) -> u64 {
        self.data_bytes
    }

    /// Ends the current operation, since it cannot be taken back.
    pub fn save(&mut self, tables: &mut Tables, segment: Segment) {
        tables.put(Key::of_segment(Kind::Segment, segment.id), &segment);
        tables.keep();
        self.forget(segment.id);
        self.insert(segment);
    }

    /// Ends the current operation, since it cannot be taken back.
    pub fn remove(&mut self, tables: &mut Tables, id: SegmentId) {
        tables.remove(Key::of_segment(Kind::Segment, id));
        tables.remove(Key::of_segment(Kind::Dropped, id));
        tables.keep();
        self.forget(id);
    }

    fn insert(&mut self, segment: Segment) {
        *self.spreads.entry(Spread::of(&segment)).or_default() += 1;
        for donor in &segment.donors {
            *self.donations.entry(donor.member).or_default() += 1;
        }
        self.data_bytes += segment.data_bytes();
        self.tally(&segment, AtomicU64::fetch_add);
        self.by_id.insert(segment.id, Arc::new(segment));
    }

    fn forget(&mut self, id: SegmentId) {
        let Some(segment) = self.by_id.remove(&id) else {
            return;
        };
        let spread = Spread::of(&segment);
        if let Some(count) = self.spreads.remove(&spread).filter(|&count| count > 1) {
            self.spreads.insert(spread, count - 1);
        }
        for donor in &segment.donors {
            self.donations
                .entry(donor.member)
                .and_modify(|count| *count -= 1);
        }
        self.data_bytes -= segment.data_bytes();
        self.tally(&segment, AtomicU64::fetch_sub);
    }

    fn tally(&self, segment: &Segment, apply: fn(&AtomicU64, u64, Ordering) -> u64) {
        for (shard, &id) in segment.members.iter().enumerate() {
            let Some(member) = self.members.get(id) else {
                continue;
            };
            apply(&member.used_bytes, segment.shard_bytes(), Ordering::Relaxed);
            if segment.owed >> shard & 1 == 1 {
                apply(&member.owed_bytes, segment.shard_bytes(), Ordering::Relaxed);
            }
        }
    }
}
