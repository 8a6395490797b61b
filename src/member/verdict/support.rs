//! Which members may be written, by how the voters stand towards the mounted history.

use super::quorum::is_majority;
use super::{Erasure, Quorum, Standing};

/// Whether a member has missed a commit since all voters last had one.
///
/// One that has may be an original, which a copy of the others went on without. It cannot be told
/// from one that was merely away, and catching it up takes it from the originals' set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attendance {
    Unbroken,
    CaughtUp,
    Behind,
}

/// How the voters stand towards the mounted history.
#[derive(Clone, Copy, Debug)]
pub struct Support {
    voters: usize,
    /// Present, and in step.
    votes: usize,
    /// Those of the votes that are behind, and those that have been.
    behind: usize,
    caught_up: usize,
    gone_back: usize,
    /// Named, and no members of this history any more, though they may be of an older copy.
    retired: usize,
    has_unproven: bool,
    has_diverged: bool,
    /// The losses that the volume survives.
    parity: usize,
}

/// Why a set of members is not mounted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    Diverged,
    /// More members may be of an older copy of the volume than that copy could lose.
    Copied,
    /// With no majority, nothing says which side of a possible divergence is the volume.
    Undecided,
}

/// What is left of a volume. A member of another history counts as lost.
#[derive(Clone, Copy, Debug)]
pub struct Remains {
    pub lost_voters: usize,
    /// Those that are leaving too.
    pub present_members: usize,
    /// No segment has more shards on lost members than it can spare.
    pub has_every_segment: bool,
    pub k: usize,
    pub m: usize,
}

impl Remains {
    /// Members that are new, or that share a disk, hold different stripes. So more than m may go.
    pub fn are_too_few(self) -> bool {
        self.lost_voters > self.m && (!self.has_every_segment || self.present_members < self.k)
    }
}

/// What may be done with one member.
#[derive(Clone, Copy, Debug)]
pub struct Ruling {
    pub standing: Standing,
    is_accepted: bool,
}

impl Support {
    /// Takes the standing of each voter, or `None` for one that is absent, and of the other members.
    pub fn count(
        voters: &[(Option<Standing>, Attendance)],
        others: &[Standing],
        parity: usize,
    ) -> Self {
        let standings = || voters.iter().filter_map(|voter| voter.0);
        let count = |wanted| standings().filter(|&it| it == wanted).count();
        let any = |wanted| count(wanted) > 0 || others.contains(&wanted);
        let votes_with = |attendance| {
            let wanted = (Some(Standing::InStep), attendance);
            voters.iter().filter(|&&voter| voter == wanted).count()
        };
        Self {
            voters: voters.len(),
            votes: count(Standing::InStep),
            behind: votes_with(Attendance::Behind),
            caught_up: votes_with(Attendance::CaughtUp),
            gone_back: count(Standing::GoneBack),
            retired: 0,
            has_unproven: any(Standing::Unproven),
            has_diverged: any(Standing::Diverged),
            parity,
        }
    }

    pub fn with_retired(self, retired: usize) -> Self {
        Self { retired, ..self }
    }

    fn has_majority(&self) -> bool {
        is_majority(self.votes, self.voters)
    }

    /// A member that has gone back shows that there are two copies. Any that is behind may be of either.
    fn older(&self) -> usize {
        match self.gone_back {
            0 => 0,
            gone_back => gone_back + self.behind,
        }
    }

    fn is_mixed(&self) -> bool {
        self.older() > self.parity
    }

    /// Whether the older members can be mounted by themselves, and are likelier to be the volume.
    pub fn favours_the_older(&self) -> bool {
        (self.is_mixed() || is_majority(self.gone_back, self.voters))
            && self.voters <= self.older() + self.retired + self.parity
    }

    pub fn needs_force(&self) -> bool {
        !self.has_majority() || self.is_mixed()
    }

    /// Only a divergence stops a salvage.
    pub fn objection(&self, wanted: Quorum, is_salvage: bool) -> Option<Objection> {
        let is_plain = wanted == Quorum::Majority;
        if self.has_diverged {
            Some(Objection::Diverged)
        } else if is_salvage {
            None
        } else if self.is_mixed() && (is_plain || self.favours_the_older()) {
            Some(Objection::Copied)
        } else {
            (self.has_unproven && is_plain && !self.has_majority()).then_some(Objection::Undecided)
        }
    }

    pub fn allows_writing(&self, wanted: Quorum) -> bool {
        wanted == Quorum::AnyMember || wanted.confirm(self.votes, self.voters).is_some()
    }

    pub fn rule(&self, standing: Standing, quorum: Quorum) -> Ruling {
        let is_forced = quorum == Quorum::AnyMember;
        let is_accepted = match standing {
            Standing::InStep => true,
            Standing::Rootless => is_forced || self.has_majority(),
            Standing::GoneBack => {
                // If it is an original and we are the copy, its set may lose all of these to us.
                let taken = self.voters - self.votes + self.behind + self.caught_up;
                is_forced || (self.has_majority() && taken <= self.parity)
            }
            Standing::Doubtful => is_forced,
            Standing::Ahead | Standing::Unproven | Standing::Diverged => false,
        };
        Ruling {
            standing,
            is_accepted,
        }
    }
}

impl Ruling {
    /// For a directory that has been found empty.
    pub fn of_newcomer(_: Erasure) -> Self {
        Self {
            standing: Standing::InStep,
            is_accepted: true,
        }
    }

    /// For a directory that has left the volume, and is only read.
    pub fn of_former_member(standing: Standing) -> Self {
        Self {
            standing,
            is_accepted: false,
        }
    }

    /// What the log says when a member that is not in step is written to.
    pub fn warning(self) -> Option<String> {
        let is_overwritten = self.is_accepted && self.standing != Standing::InStep;
        is_overwritten.then(|| format!("is being overwritten from the others: {}", self.standing))
    }

    /// It may be brought up to date. Otherwise it is set aside, and never written.
    pub fn is_accepted(self) -> bool {
        self.is_accepted
    }
}
