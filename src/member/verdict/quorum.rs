//! Majorities, and whether a write has reached one.

fn majority_of(voters: usize) -> usize {
    voters / 2 + 1
}

pub(super) fn is_majority(votes: usize, voters: usize) -> bool {
    votes >= majority_of(voters)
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
    /// `None` if no number of votes will do.
    pub fn votes_needed(self, voters: usize) -> Option<usize> {
        match self {
            Self::ReadOnly => None,
            Self::Majority => Some(majority_of(voters)),
            Self::AnyMember => Some(1),
        }
    }

    /// Every voter may be a new disk that has died, while those that they replace hold everything.
    pub fn counts_leaving_members(self) -> bool {
        self == Self::AnyMember
    }

    pub fn confirm(self, votes: usize, voters: usize) -> Option<Confirmed> {
        (votes >= self.votes_needed(voters)?).then_some(Confirmed(()))
    }
}
