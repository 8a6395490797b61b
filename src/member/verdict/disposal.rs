//! When bytes on a member, or a member itself, are proved to be dead.

use std::ops::Range;

use super::{Confirmed, Evidence, Lineage, Standing};
use crate::member::{FileName, MemberId};

/// One member's file of a segment, and what the segment's record says of it.
#[derive(Clone, Copy, Debug)]
pub struct ShardFile {
    pub member: MemberId,
    pub name: FileName,
    /// Of the mount that began the segment.
    pub epoch: u32,
    pub is_held: bool,
    /// Its shard was rebuilt elsewhere with rows missing, which this file may have.
    pub is_donated: bool,
}

/// What is known once a commit has counted.
#[derive(Clone, Copy)]
pub struct Proof<'a> {
    lineage: &'a Lineage,
    everyone_is_accepted: bool,
}

/// Leave to delete one file of one member.
#[derive(Clone, Copy, Debug)]
pub struct Disposal {
    member: MemberId,
    file: FileName,
}

/// Leave to free some pages of one segment, on the members that hold its shards.
#[derive(Clone, Debug)]
pub struct Trimming {
    file: FileName,
    holes: Vec<Range<u32>>,
    end: Option<u32>,
}

/// Leave to delete all that a volume has put in a directory.
#[derive(Clone, Copy, Debug)]
pub struct Erasure(());

impl ShardFile {
    pub fn is_wanted(self) -> bool {
        self.is_held || self.is_donated
    }
}

impl<'a> Proof<'a> {
    pub fn new(_: Confirmed, lineage: &'a Lineage, everyone_is_accepted: bool) -> Self {
        Self {
            lineage,
            everyone_is_accepted,
        }
    }

    /// For a file that an earlier commit referred to.
    pub fn superseded(self, file: ShardFile) -> Option<Disposal> {
        (!file.is_wanted()).then_some(Disposal {
            member: file.member,
            file: file.name,
        })
    }

    /// For a file that no commit of ours may ever have referred to.
    pub fn leftover(self, file: ShardFile) -> Option<Disposal> {
        self.superseded(file)
            .filter(|_| self.knows_all_of(file.epoch))
    }

    /// For all of a segment but its `live` pages, which are in order. Commits have referred to no
    /// page from `recorded_end` on. `tail_epoch` is that of a mount which may have written there.
    pub fn all_but(
        self,
        file: FileName,
        live: &[Range<u32>],
        recorded_end: u32,
        tail_epoch: Option<u32>,
    ) -> Trimming {
        let live_end = live.last().map_or(0, |last| last.end);
        let is_tail_dead = tail_epoch.is_none_or(|epoch| self.knows_all_of(epoch));
        let ends = std::iter::once(0).chain(live.iter().map(|pages| pages.end));
        let gaps = ends.zip(live).map(|(end, next)| end..next.start);
        let holes = gaps.chain((!is_tail_dead).then_some(live_end..recorded_end));
        Trimming {
            file,
            holes: holes.filter(|hole| !hole.is_empty()).collect(),
            end: is_tail_dead.then_some(live_end),
        }
    }

    /// If that mount may have gone on without us, an absent member may have a commit that we lack.
    fn knows_all_of(self, epoch: u32) -> bool {
        self.everyone_is_accepted || self.lineage.is_closed(epoch)
    }
}

impl Disposal {
    /// For a file that an append began before it failed. Its addresses were never given out.
    pub fn of_failed_append(member: MemberId, file: FileName) -> Self {
        Self { member, file }
    }

    /// The file, if it is this member's.
    pub fn file_on(self, member: MemberId) -> Option<FileName> {
        (self.member == member).then_some(self.file)
    }
}

impl Trimming {
    /// For what an append wrote from page `end` on before it failed.
    pub fn of_failed_append(file: FileName, end: u32) -> Self {
        Self {
            file,
            holes: Vec::new(),
            end: Some(end),
        }
    }

    pub fn file(&self) -> FileName {
        self.file
    }

    pub fn holes(&self) -> &[Range<u32>] {
        &self.holes
    }

    /// The page from which on everything may go.
    pub fn end(&self) -> Option<u32> {
        self.end
    }
}

impl Erasure {
    /// For a directory with nothing in it, and so for whatever is then put there.
    pub fn of_empty_directory(is_empty: bool) -> Option<Self> {
        is_empty.then_some(Self(()))
    }

    /// For the members of a volume that the user has said to destroy.
    pub fn of_destroyed(has_consent: bool) -> Option<Self> {
        has_consent.then_some(Self(()))
    }

    /// For a directory with our label that is no member, as an `add` that was cut short leaves it.
    pub fn of_stranger(lineage: &Lineage, evidence: &Evidence, has_shards: bool) -> Option<Self> {
        let standing = lineage.judge(evidence, None);
        let is_ancestor = matches!(standing, Standing::InStep | Standing::Rootless);
        (is_ancestor && !has_shards).then_some(Self(()))
    }
}

/// Whether a rebuilt shard may take the place of the one on a leaving member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    Complete,
    /// Some rows are missing from it, so the old member is remembered as a source for them.
    Partial,
    /// Someone who has not answered may have the missing rows.
    Wait,
}

impl Handover {
    pub fn decide(has_lost_rows: bool, everyone_answered: bool, accepts_loss: bool) -> Self {
        match (has_lost_rows, everyone_answered || accepts_loss) {
            (false, _) => Self::Complete,
            (true, true) => Self::Partial,
            (true, false) => Self::Wait,
        }
    }
}

/// What becomes of a leaving member.
#[derive(Clone, Copy, Debug)]
pub enum Departure {
    Stay,
    /// It leaves, and is read if it turns up.
    Remember,
    Erase(Erasure),
}

impl Departure {
    /// By the segments as of the confirmed commit.
    pub fn decide(_: Confirmed, holds_shards: bool, may_have_lost_rows: bool) -> Self {
        match (holds_shards, may_have_lost_rows) {
            (true, _) => Self::Stay,
            (false, true) => Self::Remember,
            (false, false) => Self::Erase(Erasure(())),
        }
    }
}
