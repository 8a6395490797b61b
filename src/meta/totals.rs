//! The sums over all segments, in memory, so that neither a mount nor a status has to read them.

use std::collections::BTreeMap;

use super::format::{Spread, Total};
use crate::base::{PAGE, record};
use crate::member::MemberId;
use crate::store::Segment;

/// Keeps every sum far from overflowing.
const MOST_PAGES: u64 = 1 << 44;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    by_spread: BTreeMap<u64, Total>,
    by_member: BTreeMap<MemberId, Holding>,
    data_bytes: u64,
}

/// One member's part of the segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub shards: u64,
    pub bytes: u64,
    pub owed_shards: u64,
    pub owed_bytes: u64,
    /// The segments that name it as a donor.
    pub donations: u64,
}

impl Spread {
    pub fn of(segment: &Segment) -> Self {
        let members = segment.members.iter().enumerate();
        let mut spread = Self {
            layout: segment.layout.clone(),
            shards: Vec::from_iter(members.map(|(shard, &id)| (id, segment.owes(shard)))),
            donors: segment.donors.iter().map(|donor| donor.member).collect(),
            compression: segment.compression,
        };
        spread.shards.sort_unstable();
        spread.donors.sort_unstable();
        spread
    }

    /// Its number in keys.
    pub(super) fn id(&self) -> u64 {
        let mut bytes = Vec::new();
        record::encode_into(self, &mut bytes);
        record::checksum(&bytes)
    }

    pub fn has_shard_on(&self, member: MemberId) -> bool {
        self.shards.iter().any(|shard| shard.0 == member)
    }
}

impl Total {
    pub(super) fn is_well_formed(&self) -> bool {
        self.spread.layout.is_bounded()
            && self.spread.shards.len() == self.spread.layout.width()
            && (1..MOST_PAGES).contains(&self.segments)
            && self.pages < MOST_PAGES
    }

    /// The data that its pages could hold.
    pub fn data_bytes(&self) -> u64 {
        self.pages * (PAGE * self.spread.layout.k()) as u64
    }
}

impl Totals {
    pub fn iter(&self) -> impl Iterator<Item = &Total> {
        self.by_spread.values()
    }

    pub fn on(&self, member: MemberId) -> Holding {
        self.by_member.get(&member).copied().unwrap_or_default()
    }

    /// The members that have a shard.
    pub fn holders(&self) -> impl Iterator<Item = MemberId> {
        let holding = self.by_member.iter().filter(|it| it.1.shards > 0);
        holding.map(|it| *it.0)
    }

    /// The data that all segments' pages could hold.
    pub fn data_bytes(&self) -> u64 {
        self.data_bytes
    }

    /// The same for some of them, or `None` if there are no such segments.
    pub fn data_bytes_in(&self, is_wanted: impl Fn(&Spread) -> bool) -> Option<u64> {
        let wanted = self.iter().filter(|total| is_wanted(&total.spread));
        wanted.map(Total::data_bytes).reduce(u64::saturating_add)
    }

    /// What compression has saved.
    pub fn saved_bytes(&self) -> u64 {
        (self.iter().map(|total| total.saved_bytes)).fold(0, u64::saturating_add)
    }

    /// The data that all segments' pages could hold, less what is known to be dead.
    pub fn live_bytes(&self) -> u64 {
        let live = self
            .iter()
            .map(|it| it.data_bytes().saturating_sub(it.dead_bytes));
        live.fold(0, u64::saturating_add)
    }

    pub fn segment_count(&self) -> u64 {
        (self.iter().map(|total| total.segments)).fold(0, u64::saturating_add)
    }

    /// Takes only totals that are well formed.
    pub(super) fn set(&mut self, id: u64, total: Option<Total>) {
        if let Some(old) = self.by_spread.remove(&id) {
            self.count(&old, u64::saturating_sub);
        }
        if let Some(total) = total {
            self.count(&total, u64::saturating_add);
            self.by_spread.insert(id, total);
        }
    }

    fn count(&mut self, total: &Total, apply: fn(u64, u64) -> u64) {
        let (shards, bytes) = (total.segments, total.pages * PAGE as u64);
        self.data_bytes = apply(self.data_bytes, total.data_bytes());
        for &(member, is_owed) in &total.spread.shards {
            let held = self.by_member.entry(member).or_default();
            (held.shards, held.bytes) = (apply(held.shards, shards), apply(held.bytes, bytes));
            if is_owed {
                held.owed_shards = apply(held.owed_shards, shards);
                held.owed_bytes = apply(held.owed_bytes, bytes);
            }
        }
        for &donor in &total.spread.donors {
            let held = self.by_member.entry(donor).or_default();
            held.donations = apply(held.donations, shards);
        }
    }
}
