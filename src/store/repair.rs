//! What to do to the shards of a segment, and what came of it.

use std::ops::Range;
use std::sync::Arc;

use super::invariant::holds;
use super::{Run, Segment, shards_in};
use crate::member::{Link, MemberId, Members};

pub struct Repair {
    pub segment: Arc<Segment>,
    pub runs: Vec<Run>,
    pub mending: Mending,
}

#[derive(Clone)]
pub enum Mending {
    /// Reads these shards and reports the bad ones, writing nothing.
    Verify(u64),
    /// Reads these shards and rewrites their bad blocks in place.
    Repair(u64),
    /// Writes one shard to another member.
    Copy { shard: usize, to: Arc<Link> },
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Mended {
    /// Shards that were read in full and are now durably right, apart from lost rows.
    pub whole: u64,
    /// Shards with bad blocks that could not be written.
    pub unrepaired: u64,
    pub repaired_blocks: u64,
    /// The runs with rows beyond recovery, and the ranges of their content that are unreadable.
    pub lost: Vec<(Run, Vec<Range<u32>>)>,
    /// Shards that might yet supply those rows: their members were away or gave errors.
    pub unanswered: u64,
}

impl Repair {
    /// The shards to be mended.
    pub(super) fn shards(&self) -> u64 {
        let named = match self.mending {
            Mending::Verify(shards) | Mending::Repair(shards) => shards,
            Mending::Copy { shard, .. } if shard < self.segment.members.len() => 1 << shard,
            Mending::Copy { .. } => 0,
        };
        named & self.segment.all_shards()
    }

    pub(super) fn is_copy(&self) -> bool {
        matches!(self.mending, Mending::Copy { .. })
    }

    /// Where each shard is written, if it can and may be. The `earlier` repairs run beside this.
    pub(super) fn targets(&self, members: &Members, earlier: &[Self]) -> Vec<Option<Arc<Link>>> {
        let mut targets = vec![None; self.segment.members.len()];
        for shard in shards_in(self.shards()) {
            let link = match &self.mending {
                Mending::Verify(_) => None,
                Mending::Repair(_) => members.sound_link(self.segment.members[shard]),
                Mending::Copy { to, .. } => Some(Arc::clone(to)),
            };
            targets[shard] = link.filter(|link| self.may_write(shard, link.label.member, earlier));
        }
        targets
    }

    /// All shards of a segment have one file name, so writing to the wrong member destroys one.
    fn may_write(&self, shard: usize, member: MemberId, earlier: &[Self]) -> bool {
        let (segment, file) = (&self.segment, self.segment.id.file());
        let mut donated = segment.donors.iter().filter(|it| it.member == member);
        let is_vacant =
            segment.shard_on(member).is_none() && donated.all(|it| usize::from(it.shard) == shard);
        let is_rival = |other: &Self| other.segment.id == segment.id && other.writes_to(member);
        holds(segment.is_well_formed(), file, "its segment is well formed")
            && holds(
                !self.is_copy() || is_vacant,
                file,
                "a copy overwrites no shard",
            )
            && holds(
                !earlier.iter().any(is_rival),
                file,
                "one repair writes to it",
            )
            && holds(
                self.has_separate_runs(),
                file,
                "its runs lie apart and within it",
            )
    }

    fn writes_to(&self, member: MemberId) -> bool {
        match &self.mending {
            Mending::Verify(_) => false,
            Mending::Repair(_) => {
                shards_in(self.shards()).any(|it| self.segment.members[it] == member)
            }
            Mending::Copy { to, .. } => to.label.member == member,
        }
    }

    /// Pages are written whole, so a run of the wrong length could tear its neighbour.
    fn has_separate_runs(&self) -> bool {
        let mut runs = self.runs.clone();
        runs.sort_unstable();
        let edges = |run: Run| [run.page, run.page + self.segment.run_pages(run)];
        let edges = runs.into_iter().flat_map(edges);
        edges.chain([self.segment.end_page]).is_sorted()
    }
}
