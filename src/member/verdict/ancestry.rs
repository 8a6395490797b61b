//! Whether what a member holds is an earlier state of the mounted history.
//!
//! Each root that is acknowledged has been written twice, and the second names the first as settled.
//! So a member that has an acknowledged commit shows it. What a crash can leave beyond the history
//! is one unsettled root or one journal record, and that looks just like the last write of a half
//! that went on alone. It is discarded only if the next mount proved that it was never acknowledged.

use std::collections::BTreeMap;

use super::quorum::is_majority;
use super::{Ending, MountId, RootId};
use crate::member::MemberId;

/// What was read from one member.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub member: MemberId,
    /// From its label: the last mount that may have written to it. Format 1 does not say.
    pub claim: Option<MountId>,
    pub tip: Option<Tip>,
    /// The last root that each member had, by this one's newest.
    pub held: BTreeMap<MemberId, u64>,
    /// Reading its roots gave errors, so it may have one that was not seen.
    pub has_unread_roots: bool,
    /// It has no root and no shard.
    pub is_blank: bool,
}

/// A member's newest root, and the journal after it.
#[derive(Clone, Copy, Debug)]
pub struct Tip {
    pub id: RootId,
    /// The root that made its state. A mount's first root only repeats the one that was opened.
    pub origin: RootId,
    pub settled: RootId,
    pub journal: Journal,
}

#[derive(Clone, Copy, Debug)]
pub struct Journal {
    pub mark: u64,
    /// One more than the highest sequence number with that mark.
    pub records: u32,
    /// The file is gone or short, so it may have lost records.
    pub is_cut: bool,
    /// Reading it gave errors, so it may have more.
    pub has_unread_pages: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// An ancestor with all that it is recorded as holding. Only these vote.
    InStep,
    /// An ancestor that lacks a write which it has had. It is a copy, or the newer members are.
    GoneBack,
    /// Last written by this history, and with no root left.
    Rootless,
    /// It shows no later write, and may have one: in pages that give errors, or from a mount that
    /// this history does not know.
    Doubtful,
    /// It has more than a read-only mount has opened.
    Ahead,
    /// It may hold writes that this history lacks.
    Unproven,
    /// It holds an acknowledged commit that this history lacks.
    Diverged,
}

impl Evidence {
    /// Whether it records the other as holding more than that does. They are then not of one copy.
    pub fn contradicts(&self, other: &Self) -> bool {
        self.held.get(&other.member).copied() > other.tip.map(|tip| tip.id.commit)
    }
}

impl Standing {
    /// Whether no other history can have written to its shard files.
    pub fn is_kin(self) -> bool {
        !matches!(self, Self::Ahead | Self::Unproven | Self::Diverged)
    }
}

impl std::fmt::Display for Standing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::InStep => "it is only read",
            Self::GoneBack => "it lacks changes that it has had: it is an older copy, or the others are a copy that has been used since",
            Self::Rootless => "it has no readable metadata",
            Self::Doubtful => "it gives errors where its latest changes would be, or was last used by a mount that the others do not know",
            Self::Ahead => "it is newer than this mount; remount to use it",
            Self::Unproven => "it may have diverged: it cannot be shown to hold only what the others know of",
            Self::Diverged => "it has diverged: it was written to separately",
        })
    }
}

/// The newest state that was found, which is the one being opened.
pub struct Opened<'a> {
    pub id: RootId,
    pub journal: u64,
    pub replayed_records: u32,
    /// Its mount may have acknowledged writes that reached only one member.
    pub was_forced: bool,
    pub voters: &'a [MemberId],
    pub leaving: &'a [MemberId],
    /// The last root that each member is known to have had, by its commit number.
    pub held: &'a BTreeMap<MemberId, u64>,
}

/// Every mount that the opened state descends from.
#[derive(Clone, Debug)]
pub struct Lineage {
    endings: BTreeMap<MountId, Ending>,
    opened: RootId,
    /// Set once this mount has gone on from what it opened.
    writer: Option<MountId>,
}

impl Lineage {
    /// Adds the opened state to the earlier endings, and judges each member that was found.
    pub fn establish(
        earlier: Vec<Ending>,
        opened: &Opened<'_>,
        found: &[Evidence],
    ) -> (Self, BTreeMap<MemberId, Standing>) {
        let everyone = opened.voters.iter().chain(opened.leaving).copied();
        let mut ending = Ending {
            last: opened.id,
            journal: opened.journal,
            records: opened.replayed_records,
            is_closed: false,
            unheard: everyone.collect(),
        };
        let endings = earlier.into_iter().chain([ending.clone()]);
        let mut lineage = Self {
            endings: endings.map(|it| (it.last.mount(), it)).collect(),
            opened: opened.id,
            writer: None,
        };
        let judge = |lineage: &Self, evidence: &Evidence| {
            match lineage.judge(evidence, opened.held.get(&evidence.member).copied()) {
                // Every journal was replayed, so this one has a gap that none could fill.
                Standing::Ahead => Standing::GoneBack,
                standing => standing,
            }
        };
        for evidence in found {
            let has_whole_journal = (evidence.tip)
                .is_some_and(|tip| !tip.journal.is_cut && !tip.journal.has_unread_pages);
            if has_whole_journal && judge(&lineage, evidence) == Standing::InStep {
                ending.unheard.retain(|&member| member != evidence.member);
            }
        }
        ending.is_closed = cannot_have_gone_on(opened, &ending.unheard);
        lineage.endings.insert(opened.id.mount(), ending);
        let standings = found.iter().map(|it| (it.member, judge(&lineage, it)));
        let standings = standings.collect();
        (lineage, standings)
    }

    /// That of the mount which was opened, for the next root to record.
    pub fn last_ending(&self) -> Ending {
        self.endings[&self.opened.mount()].clone()
    }

    pub fn begin_writing(&mut self, mount: MountId) {
        self.writer = Some(mount);
    }

    pub fn writer(&self) -> Option<MountId> {
        self.writer
    }

    /// `held` is the commit number of the last root that the member is known to have had.
    pub fn judge(&self, evidence: &Evidence, held: Option<u64>) -> Standing {
        let is_ours = |mount| self.writer == Some(mount) || self.endings.contains_key(&mount);
        match (evidence.tip, evidence.claim) {
            (Some(tip), claim) => match self.judge_tip(evidence.member, tip, held) {
                standing if standing.is_kin() && !claim.is_none_or(is_ours) => Standing::Doubtful,
                standing => standing,
            },
            (None, _) if evidence.is_blank && !evidence.has_unread_roots => Standing::Rootless,
            (None, Some(claim)) if is_ours(claim) => self.judge_rootless(evidence, claim, held),
            (None, _) => Standing::Unproven,
        }
    }

    /// Whether a mount is known to have acknowledged nothing beyond this history.
    pub(super) fn is_closed(&self, epoch: u32) -> bool {
        let first = MountId { epoch, random: 0 };
        let ending = self.endings.range(first..).next();
        self.writer.is_some_and(|mount| mount.epoch == epoch)
            || ending.is_some_and(|(mount, ending)| mount.epoch == epoch && ending.is_closed)
    }

    fn includes(&self, root: RootId) -> bool {
        let ending = self.endings.get(&root.mount());
        self.writer == Some(root.mount()) || ending.is_some_and(|it| root.commit <= it.last.commit)
    }

    fn judge_tip(&self, member: MemberId, tip: Tip, held: Option<u64>) -> Standing {
        let last_write = self.judge_last_write(member, tip);
        let has_more = tip.id > self.opened || self.has_more_records(tip.journal);
        match last_write {
            Standing::InStep if held.is_some_and(|held| tip.id.commit < held) => Standing::GoneBack,
            _ if self.writer.is_none() && has_more => Standing::Ahead,
            _ => last_write,
        }
    }

    fn has_more_records(&self, journal: Journal) -> bool {
        let opened = &self.endings[&self.opened.mount()];
        journal.mark == opened.journal && journal.records > opened.records
    }

    fn judge_last_write(&self, member: MemberId, tip: Tip) -> Standing {
        if !self.includes(tip.settled) {
            // Format 1 remembered only its last mounts.
            let oldest = self.endings.keys().next();
            let is_forgotten = oldest.is_some_and(|oldest| tip.settled.epoch < oldest.epoch);
            return if is_forgotten {
                Standing::Unproven
            } else {
                Standing::Diverged
            };
        }
        if self.writer == Some(tip.origin.mount()) {
            return Standing::InStep;
        }
        let Some(ending) = self.endings.get(&tip.origin.mount()) else {
            return Standing::Unproven;
        };
        // Mounts that crashed before their first commit leave the journal to the next.
        let mut later = self.endings.range(tip.origin.mount()..).map(|(_, it)| it);
        let folded_by = later.rfind(|it| it.journal == tip.journal.mark);
        let (ending, excess) = match folded_by.or((tip.origin == ending.last).then_some(ending)) {
            Some(folder) => (folder, tip.journal.records.saturating_sub(folder.records)),
            None if self.includes(tip.origin) => return Standing::InStep,
            None => (ending, tip.journal.records.saturating_add(1)),
        };
        let was_unheard = ending.unheard.contains(&member);
        match excess {
            0 | 1 if was_unheard && ending.is_closed => Standing::InStep,
            0 if was_unheard && tip.journal.has_unread_pages => Standing::Doubtful,
            0 => Standing::InStep,
            _ => Standing::Unproven,
        }
    }

    fn judge_rootless(&self, evidence: &Evidence, claim: MountId, held: Option<u64>) -> Standing {
        let Some(ending) = self.endings.get(&claim) else {
            return Standing::Rootless;
        };
        if held.is_some_and(|held| held > ending.last.commit) {
            // Another copy of it went on with this history, so this one may have gone on without.
            Standing::Unproven
        } else if evidence.has_unread_roots && !ending.is_closed {
            Standing::Doubtful
        } else {
            Standing::Rootless
        }
    }
}

/// Whether the members that were not heard are too few to have acknowledged anything by themselves.
fn cannot_have_gone_on(opened: &Opened<'_>, unheard: &[MemberId]) -> bool {
    let heard = opened.voters.iter().filter(|it| !unheard.contains(it));
    // Half of the voters could gain a majority by removing one, but a volume keeps at least two.
    let is_pair = opened.voters.len() == 2 && opened.leaving.is_empty() && unheard.len() == 1;
    let is_outvoted = is_majority(heard.count(), opened.voters.len()) || is_pair;
    unheard.is_empty() || (is_outvoted && !opened.was_forced)
}
