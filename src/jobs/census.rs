//! Counts how much redundancy the segments have left.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::exposure;
use crate::member::verdict::Standing;
use crate::member::{Link, MemberId};
use crate::meta::Totals;
use crate::volume::{Usage, Volume};

/// What the segments say, given the members as they are now.
#[derive(Default)]
pub struct Census {
    pub usage: Usage,
    /// The fewest further losses that some segment survives.
    pub tolerance: Option<usize>,
    /// The same in physical disks, if any is shared.
    pub disk_tolerance: Option<usize>,
    pub unreadable: bool,
    pub has_every_segment: bool,
    /// For each member with shards, how many are owed.
    pub owed: BTreeMap<MemberId, u64>,
}

impl Census {
    pub fn take(volume: &Volume) -> Self {
        let mut totals = volume.ledger.totals();
        loop {
            let census = Self::of(volume, &totals);
            // A member that has been emptied and dropped meanwhile must not count as lost.
            let now = volume.ledger.totals();
            let has_left = |id| volume.members.get(id).is_none() && now.on(id).shards == 0;
            if !totals.holders().any(has_left) {
                return census;
            }
            totals = now;
        }
    }

    fn of(volume: &Volume, totals: &Totals) -> Self {
        let mut census = Self {
            usage: volume.space.usage(),
            disk_tolerance: exposure::of_segments(volume, totals),
            has_every_segment: volume.roster.has_every_segment(totals),
            ..Self::default()
        };
        for total in totals.iter() {
            let (spread, count) = (&total.spread, total.segments);
            let (mut unsafe_shards, mut unreadable_shards) = (0, 0);
            for &(member, owed) in &spread.shards {
                *census.owed.entry(member).or_default() += if owed { count } else { 0 };
                unsafe_shards += usize::from(owed || volume.members.sound_link(member).is_none());
                let link = volume.members.readable_link(member);
                // One that is set aside may lack any shard, and is never audited.
                let is_whole = |link: Arc<Link>| {
                    matches!(link.set_aside_as(), None | Some(Standing::Rootless))
                };
                unreadable_shards += usize::from(owed || !link.is_some_and(is_whole));
            }
            let tolerance = spread.layout.m().saturating_sub(unsafe_shards);
            census.tolerance = Some(
                census
                    .tolerance
                    .map_or(tolerance, |least| least.min(tolerance)),
            );
            census.unreadable |= unreadable_shards > spread.layout.m();
        }
        census
    }
}
