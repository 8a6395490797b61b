//! When bytes on a member, or a member itself, are proved to be dead.

use super::{Confirmed, Evidence, Lineage, Standing};

/// Leave to delete shard bytes.
#[derive(Clone, Copy, Debug)]
pub struct Disposal(());

/// Leave to delete all that a volume has put in a directory.
#[derive(Clone, Copy, Debug)]
pub struct Erasure(());

impl Disposal {
    /// For what a commit once referred to, and this one no longer does.
    pub fn of_superseded(_: Confirmed) -> Self {
        Self(())
    }

    /// For what an append wrote before it failed. Its addresses were never given out.
    pub fn of_failed_append() -> Self {
        Self(())
    }

    /// For what the mount with this epoch wrote, and no commit of ours refers to. If that mount
    /// may have gone on without us, an absent member may have the commit that does.
    pub fn of_leftovers(
        confirmed: Confirmed,
        lineage: &Lineage,
        epoch: u32,
        everyone_is_accepted: bool,
    ) -> Option<Self> {
        (everyone_is_accepted || lineage.is_closed(epoch)).then(|| Self::of_superseded(confirmed))
    }
}

impl Erasure {
    /// For a directory with nothing in it, and so for whatever is then put there.
    pub fn of_empty_directory(is_empty: bool) -> Option<Self> {
        is_empty.then_some(Self(()))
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
