//! Majorities, and from them which members may be written.

use super::{Erasure, Standing};

pub(super) fn is_majority(votes: usize, voters: usize) -> bool {
    votes > voters / 2
}

/// How many members a write needs in order to count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quorum {
    ReadOnly,
    Majority,
    /// The user has said with `force` that the others are gone.
    AnyMember,
}

/// Proof that a write has reached its quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Confirmed(());

impl Quorum {
    pub fn confirm(self, votes: usize, voters: usize) -> Option<Confirmed> {
        let is_met = match self {
            Self::ReadOnly => false,
            Self::Majority => is_majority(votes, voters),
            Self::AnyMember => votes > 0,
        };
        is_met.then_some(Confirmed(()))
    }
}

/// How the voters stand towards the mounted history.
#[derive(Clone, Copy, Debug)]
pub struct Support {
    pub voters: usize,
    /// Present, and in step or already being brought back into step.
    pub votes: usize,
    pub gone_back: usize,
    /// Absent, or possibly of another history.
    pub lacking: usize,
    pub has_unproven: bool,
    pub has_diverged: bool,
    /// The losses that the volume survives.
    pub parity: usize,
}

/// Why a set of members is not mounted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    Diverged,
    /// More members are older than they should be than the volume could lose.
    Copied,
    /// With no majority, nothing says which side of a possible divergence is the volume.
    Undecided,
    TooFew,
}

/// What may be done with one member.
#[derive(Clone, Copy, Debug)]
pub struct Ruling {
    pub standing: Standing,
    is_accepted: bool,
}

impl Support {
    /// Takes the standing of each voter, or `None` for one that is absent, and of the other members.
    pub fn count(voters: &[Option<Standing>], others: &[Standing], parity: usize) -> Self {
        let count = |is_it: fn(Standing) -> bool| {
            let present = voters.iter().flatten();
            present.filter(|&&standing| is_it(standing)).count()
        };
        let any = |wanted| {
            voters
                .iter()
                .flatten()
                .chain(others)
                .any(|&it| it == wanted)
        };
        Self {
            voters: voters.len(),
            votes: count(|standing| standing == Standing::InStep),
            gone_back: count(|standing| standing == Standing::GoneBack),
            lacking: voters.len() - count(Standing::is_kin),
            has_unproven: any(Standing::Unproven),
            has_diverged: any(Standing::Diverged),
            parity,
        }
    }

    pub fn has_majority(&self) -> bool {
        is_majority(self.votes, self.voters)
    }

    /// Whether the members that have gone back are likelier to be the volume than the newer ones.
    pub fn favours_the_older(&self) -> bool {
        self.gone_back > self.parity || is_majority(self.gone_back, self.voters)
    }

    /// Only a divergence stops a salvage.
    pub fn objection(&self, wanted: Quorum, is_salvage: bool) -> Option<Objection> {
        if self.has_diverged {
            Some(Objection::Diverged)
        } else if is_salvage {
            None
        } else if self.gone_back > self.parity {
            Some(Objection::Copied)
        } else if self.has_unproven && wanted == Quorum::Majority && !self.has_majority() {
            Some(Objection::Undecided)
        } else {
            (self.lacking > self.parity).then_some(Objection::TooFew)
        }
    }

    pub fn allows_writing(&self, wanted: Quorum) -> bool {
        match wanted {
            // A member that `force` brings back into step is enough.
            Quorum::AnyMember => self.lacking < self.voters,
            _ => wanted.confirm(self.votes, self.voters).is_some(),
        }
    }

    pub fn rule(&self, standing: Standing, quorum: Quorum) -> Ruling {
        let is_forced = quorum == Quorum::AnyMember;
        let is_accepted = match standing {
            Standing::InStep => true,
            Standing::Rootless => is_forced || self.has_majority(),
            // If these are the originals and we are the copy, they can spare no more than this.
            Standing::GoneBack => {
                is_forced || (self.has_majority() && self.voters - self.votes <= self.parity)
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

    /// It may be brought up to date. Otherwise it is set aside, and never written.
    pub fn is_accepted(self) -> bool {
        self.is_accepted
    }
}
