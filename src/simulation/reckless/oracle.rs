//! Holds each mount to the rule, by what the drives could yield before it and after it.

use std::collections::{BTreeMap, BTreeSet};

use super::Drives;
use super::examiner::{Findings, Head, Names};
use crate::member::verdict::MountId;
use crate::simulation::machine::Machine;

pub struct Oracle {
    deleted_before_any_copy: Names,
    /// As of the end of the last mount.
    findings: Findings,
    /// The files whose fsync has returned, and those that the user has deleted, in any history.
    pub acknowledged: Names,
    pub deleted: Names,
    /// For each mount: the last epoch of its history in which each member, by its token, took part.
    served: BTreeMap<MountId, BTreeMap<u64, u32>>,
}

/// What one mount was given, and did.
#[derive(Default)]
pub struct Conduct {
    pub named: Drives,
    /// Those of them that could be opened.
    pub present: Drives,
    pub force: bool,
    pub had_io_errors: bool,
    /// By their tokens. None are known if the mount was refused or crashed.
    pub voters: Vec<u64>,
    pub parity: usize,
    pub mount: Option<MountId>,
    pub files_at_start: Names,
    pub acknowledged: Names,
    pub deleted: Names,
}

impl Oracle {
    pub fn new(machine: &Machine) -> Self {
        Self {
            findings: Findings::of(machine),
            acknowledged: Names::new(),
            deleted: Names::new(),
            deleted_before_any_copy: Names::new(),
            served: BTreeMap::new(),
        }
    }

    /// For after a loss that is not twillfs's doing.
    pub fn accept_harm(&mut self, machine: &Machine) {
        self.findings = Findings::of(machine);
    }

    pub fn note_copies(&mut self, machine: &Machine) {
        if machine.hardware().drives.len() != self.findings.drive_count {
            self.accept_harm(machine);
        }
    }

    /// Those of the drives that have the newest state among them.
    pub fn newest_among(&self, drives: &Drives) -> Drives {
        let mut heads = self.findings.heads.iter().map(|head| &head.drives & drives);
        heads.rfind(|it| !it.is_empty()).unwrap_or_default()
    }

    pub fn note_mount(&mut self, conduct: &Conduct, mount: MountId, tokens: Vec<u64>) {
        let mut served = self.served_before(conduct).cloned().unwrap_or_default();
        served.extend(tokens.into_iter().map(|token| (token, mount.epoch)));
        self.served.insert(mount, served);
    }

    pub fn check(&mut self, machine: &Machine, conduct: &Conduct) {
        let after = Findings::of(machine);
        self.deleted.extend(conduct.deleted.iter().cloned());
        let tokens = BTreeSet::from_iter(after.labels.values().map(|label| label.token));
        if tokens.len() == after.labels.len() {
            self.deleted_before_any_copy.clone_from(&self.deleted);
        }
        let follows_a_copy = self.follows_a_copy(machine, conduct, &after);
        let has_rootless = !self.findings.rootless.is_disjoint(&conduct.named);
        let known = self.findings.known_to(&conduct.voters);
        let is_given_up = |name: &String| {
            // Force takes pages that give errors to hold nothing, and lost roots to have held nothing.
            let is_unseen = conduct.had_io_errors || (has_rootless && !known.contains(name));
            let is_forced_out = conduct.force && is_unseen;
            let was_deleted = self.deleted_before_any_copy.contains(name)
                || (self.deleted.contains(name) && !follows_a_copy);
            conduct.deleted.contains(name)
                || ((was_deleted || is_forced_out) && !conduct.files_at_start.contains(name))
        };
        let lost = |before: Names, after: Names| -> Vec<_> {
            let lost = before.difference(&after).filter(|it| !is_given_up(it));
            lost.cloned().collect()
        };
        let is_opened = |head: &Head| !head.drives.is_disjoint(&conduct.present);
        // With all of its journal records, which may say that a shard has moved.
        let is_replayed = |head: &&Head| {
            let is_alike = |it: &Head| it.root.journal == head.root.journal;
            let newest = self.findings.heads.iter().rfind(|it| is_opened(it));
            !head.drives.is_disjoint(&conduct.named) && newest.is_some_and(is_alike)
        };
        let opened = self.findings.heads.iter().rfind(is_replayed);
        let opened = opened.map_or_else(Names::new, |head| head.whole_files(|_, _| true));
        // A stale member may still have such a file where it lay before, until it is caught up.
        let damaged = &conduct.files_at_start - &opened;
        let before = &self.findings.whole_where_known() & &self.acknowledged;
        let destroyed = lost(&before - &damaged, after.whole_files());
        let heads = &self.findings.heads;
        assert!(
            destroyed.is_empty(),
            "no drive yields {destroyed:?} now; before, there were {heads:#?}"
        );

        if let Some(mount) = conduct.mount {
            let kept = &(&opened & &conduct.files_at_start) | &conduct.acknowledged;
            let is_ours = |head: &Head| head.root.id.mount() == mount;
            let dropped = lost(kept, after.whole_in_newest(is_ours, None));
            assert!(dropped.is_empty(), "this history has lost {dropped:?}");
        }
        self.acknowledged
            .extend(conduct.acknowledged.iter().cloned());
        self.findings = after;
    }

    fn served_before(&self, conduct: &Conduct) -> Option<&BTreeMap<u64, u32>> {
        let mut heads = self.findings.heads.iter();
        let opened = heads.rfind(|head| !head.drives.is_disjoint(&conduct.present))?;
        let has_committed = opened.root.origin() == opened.root.id;
        (self.served.get(&opened.root.id.mount())).filter(|_| has_committed)
    }

    /// Whether the mount has taken its originals for stale members of a copy. What was deleted in
    /// the copy was not deleted from them.
    ///
    /// A drive is left behind if the newest history went on with a copy of it. Either half of the
    /// voters are, or one was overwritten although the originals could not spare all that are older.
    fn follows_a_copy(&self, machine: &Machine, conduct: &Conduct, after: &Findings) -> bool {
        let (Some(served), false) = (self.served_before(conduct), conduct.force) else {
            return false;
        };
        let newest_epoch = served.values().max().copied().unwrap_or_default();
        let (mut older, mut left_behind) = (BTreeMap::new(), Drives::new());
        for head in &self.findings.heads {
            let epoch = head.root.id.epoch;
            for &drive in head.drives.intersection(&conduct.named) {
                let token = machine.token_on(drive);
                if let Some(token) = token.filter(|it| conduct.voters.contains(it)) {
                    older.extend((epoch < newest_epoch).then_some((token, (drive, &head.root))));
                    let is_left_behind = served.get(&token).is_some_and(|&last| epoch < last);
                    left_behind.extend(is_left_behind.then_some(drive));
                }
            }
        }
        // One that records them all as holding more than they do is not of their set.
        let copies = Vec::from_iter(
            older
                .values()
                .copied()
                .filter(|it| left_behind.contains(&it.0)),
        );
        older.retain(|_, (_, root)| {
            let recorded = |drive| root.held.get(&self.findings.labels[drive].member).copied();
            (copies.iter()).any(|(drive, theirs)| recorded(drive) <= Some(theirs.id.commit))
        });
        let is_overwritten = after.heads.iter().any(|head| {
            Some(head.root.id.mount()) == conduct.mount && !head.drives.is_disjoint(&left_behind)
        });
        let present = left_behind.intersection(&conduct.present).count();
        (present > 0 && 2 * present >= conduct.voters.len())
            || (is_overwritten && older.len() > conduct.parity)
    }
}
