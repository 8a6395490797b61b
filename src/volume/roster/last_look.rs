//! Decides when a directory without a sound member is worth reading again. Reading it every time
//! would keep its disk awake.

use crate::member::{Glance, MemberId};

/// After errors, the pause between looks doubles up to 2¹¹ probes, about 17 minutes.
const MOST_DOUBLINGS: u32 = 11;

/// All that a ruling depends on besides the directory, for one member.
#[derive(PartialEq, Eq)]
pub struct Seat {
    pub member: MemberId,
    pub is_leaving: bool,
    pub is_readable: bool,
    pub is_sound: bool,
    pub is_holder: bool,
}

/// What a look has rested on.
#[derive(Clone, Copy, Default)]
pub struct Basis {
    pub before: Option<Glance>,
    /// Differs only by what the look itself has written.
    pub after: Option<Glance>,
    /// No error was met that could pass without showing at a glance.
    pub is_conclusive: bool,
}

#[derive(Default)]
pub struct LastLook {
    basis: Basis,
    seats: Vec<Seat>,
    /// Looks in a row that began with the glance of the one before.
    repeats: u32,
    probes_since: u32,
}

impl LastLook {
    /// Called for each probe. Returns the glance at which it need look no further.
    pub fn known_glance(&mut self, seats: Vec<Seat>) -> Option<Glance> {
        if seats != self.seats {
            *self = Self {
                seats,
                ..Self::default()
            };
        }
        self.probes_since = self.probes_since.saturating_add(1);
        let is_recent = self.probes_since < 1 << self.repeats.min(MOST_DOUBLINGS);
        // File times are coarse, so the first look may have missed a change that no glance shows.
        let holds = self.repeats > 0 && (self.basis.is_conclusive || is_recent);
        self.basis.after.filter(|_| holds)
    }

    pub fn note(&mut self, basis: Basis) {
        let is_repeat = basis.before == self.basis.after;
        self.repeats = self.repeats.saturating_add(1) * u32::from(is_repeat);
        (self.basis, self.probes_since) = (basis, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The probes, of the first 20, that read a directory which never changes.
    fn looks(is_conclusive: bool) -> Vec<u32> {
        let glance = Some(Glance {
            contents: 1,
            is_writable: true,
        });
        let mut last = LastLook::default();
        let does_look = |_: &u32| {
            let is_due = last.known_glance(Vec::new()) != glance;
            if is_due {
                last.note(Basis {
                    before: glance,
                    after: glance,
                    is_conclusive,
                });
            }
            is_due
        };
        (0..20).filter(does_look).collect()
    }

    #[test]
    fn an_unchanged_directory_is_read_twice_and_after_errors_ever_more_rarely() {
        assert_eq!(looks(true), [0, 1]);
        assert_eq!(looks(false), [0, 1, 3, 7, 15]);
    }
}
