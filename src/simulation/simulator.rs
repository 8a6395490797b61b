//! One seed's run: operations, crashes and remounts, each checked against the model.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hasher;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;

use super::budget::Budget;
use super::compare::compare;
use super::machine::Machine;
use super::model::Model;
use super::mount::{DRIVE_BYTES, Mount, layout};
use super::operation::{Answer, Operation};
use super::replica::Replica;
use super::workload::{Workload, any_scale};
use crate::codec::Family::{self, *};
use crate::fs::Errno;
use crate::jobs::VolumeState;
use crate::volume::Options;

/// The family, k and m.
pub const SHAPES: [(Family, usize, usize); 12] = [
    (Cauchy, 1, 1),
    (Cauchy, 1, 2),
    (Cauchy, 2, 1),
    (Cauchy, 3, 1),
    (Cauchy, 3, 2),
    (Cauchy, 4, 3),
    (Rdp, 2, 2),
    (Rdp, 4, 2),
    (EvenOdd, 3, 2),
    (Liberation, 3, 2),
    (BlaumRoth, 4, 2),
    (Star, 3, 3),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scenario {
    /// Operations, remounts and background work on faultless drives.
    Calm,
    Faults,
    /// Faults, with changes of members and reshapes among them.
    Growth,
    /// All that, with snapshots, rollbacks and a replica.
    Snapshots,
}

impl Scenario {
    fn changes_members(self) -> bool {
        matches!(self, Self::Growth | Self::Snapshots)
    }
}

/// What happened in a run, and how often.
pub type Tally = BTreeMap<String, u64>;

pub struct Simulator {
    pub scenario: Scenario,
    pub random: Rng,
    pub machine: Machine,
    pub mount: Mount,
    pub budget: Budget,
    pub model: Model,
    /// The jobs of this mount whose outcome has not been looked at.
    pub started_jobs: BTreeSet<u64>,
    /// Those that the volume may have.
    pub names: Vec<Option<String>>,
    pub replica: Option<Replica>,
    pub snapshot_count: u32,
    /// Every state that a crash may now come back to.
    recoverable: Vec<Model>,
    tally: Tally,
}

/// Panics if the volume breaks a promise. Returns a digest of all member I/O as well.
pub fn simulate(seed: u64, scenario: Scenario) -> (Tally, u64) {
    let mut simulator = Simulator::new(seed, scenario);
    let features = simulator.machine.hardware().features;
    simulator.count(features.event());
    let actions = if scenario == Scenario::Calm { 300 } else { 90 };
    for _ in 0..actions {
        simulator.act();
    }
    simulator.heal();
    if scenario == Scenario::Snapshots {
        simulator.delete_everything();
    }
    let history = simulator.mount.volume.history.entries().expect("a history");
    if history
        .iter()
        .any(|it| it.message.contains("rebuild_after"))
    {
        simulator.count("rebuilds with no command");
    }
    let fired = std::mem::take(&mut simulator.machine.hardware().fired);
    for fault in fired {
        simulator.count(format!("faults: {fault:?}"));
    }
    let digest = simulator.machine.hardware().trace.finish();
    (simulator.tally, digest)
}

impl Simulator {
    fn new(seed: u64, scenario: Scenario) -> Self {
        let mut random = Rng::with_seed(seed);
        let (family, k, m) = SHAPES[random.usize(..SHAPES.len())];
        let strip_bytes = [4 << 10, 16 << 10, 128 << 10][random.usize(..3)];
        let members = k + m + [0, 0, 1, 2][random.usize(..4)];
        log::debug!("{family} {k}+{m}, strips of {strip_bytes} bytes, {members} members");
        let layout = layout(family, k, m, strip_bytes);
        let machine = Machine::formatted_anyhow(&mut random, &layout, &vec![DRIVE_BYTES; members]);
        Self {
            scenario,
            random,
            mount: machine.mount(Options::default()).expect("the first mount"),
            machine,
            budget: Budget::new(m),
            model: Model::new(),
            started_jobs: BTreeSet::new(),
            names: vec![None],
            replica: None,
            snapshot_count: 0,
            recoverable: vec![Model::new()],
            tally: Tally::new(),
        }
    }

    pub fn count(&mut self, event: impl Into<String>) {
        let event = event.into();
        log::debug!("{event}");
        *self.tally.entry(event).or_default() += 1;
    }

    fn act(&mut self) {
        let is_calm = self.scenario == Scenario::Calm;
        let actions = match self.scenario {
            Scenario::Calm => 200,
            Scenario::Snapshots => 140,
            Scenario::Faults | Scenario::Growth => 100,
        };
        match self.random.u32(..actions) {
            100..120 if !is_calm => self.disturb(Self::use_snapshots),
            0..8 => drop(self.try_sync()),
            8..12 => self.commit(),
            12..14 => drop(self.mount.volume.buffer.flush()),
            14..26 => self.work(),
            26..28 => self.remount(false),
            28..34 if self.scenario.changes_members() => self.disturb(Self::change_members),
            34..37 => self.disturb(Self::sweep),
            37..43 if !is_calm => self.arm_fault(),
            43..48 if !is_calm => self.arm_crash(),
            48..51 if !is_calm => self.disturb(Self::tend_a_drive),
            51 if !is_calm => self.test_tolerance(),
            52 if !is_calm => self.heal(),
            53..57 => self.disturb(Self::steer_a_job),
            57 => self.disturb(Self::rename),
            58 => self.disturb(Self::set_compression),
            _ => self.operate(),
        }
        if self.machine.has_crashed() {
            self.count("crashes");
            if let Some(job) = self.mount.jobs.status().jobs.first() {
                self.count(format!("crashes during {:?}", job.kind));
            }
            self.restart(false);
        }
    }

    /// Jobs are short, so faults have to be aimed at them.
    fn disturb(&mut self, begin: fn(&mut Self)) {
        begin(self);
        if self.random.u32(..4) == 0 && !self.machine.has_crashed() {
            (0..self.random.u32(..6)).for_each(|_| _ = self.mount.worker.step());
            if self.scenario != Scenario::Calm && self.random.u32(..4) == 0 {
                self.arm_crash();
            }
            self.steer_a_job();
        }
        if self.scenario == Scenario::Calm || self.machine.has_crashed() {
            return;
        }
        match self.random.u32(..4) {
            0 => self.arm_crash(),
            1 => self.arm_fault(),
            _ => return,
        }
        self.work();
    }

    fn operate(&mut self) {
        let (model, random) = (&self.model, &mut self.random);
        for operation in (Workload { model, random }).operations() {
            if !self.machine.has_crashed() {
                self.play(operation);
            }
        }
    }

    pub fn play(&mut self, mut operation: Operation) {
        let commit_count = self.mount.volume.committer.commit_count();
        let found = operation.play(&self.mount.fs);
        log::debug!("{operation:?}: {found:?}");
        let may_fail = |errno| !operation.is_query() && self.may_fail_with(errno);
        match (found.as_ref(), self.machine.has_crashed()) {
            (Err(_), true) => return,
            (Err(&errno), _) if may_fail(errno) => return,
            (Ok(&Answer::Number(done)), crashed) if crashed || may_fail(Errno(libc::ENOSPC)) => {
                if let Operation::Clone(_, _, length) = &mut operation {
                    *length = done;
                }
            }
            _ => {}
        }
        let (expected, next) = match self.model.after(&operation) {
            Ok((answer, next)) => (Ok(answer), Some(next)),
            Err(errno) => (Err(errno), None),
        };
        assert_eq!(found, expected, "{operation:?}");
        next.into_iter().for_each(|next| self.advance(next));
        if matches!(operation, Operation::Clone(..) | Operation::Allocate(..)) {
            self.leave_steps_behind(commit_count);
        }
    }

    /// On a full volume a clone or a punch may be committed in part, a state that the model lacks.
    pub fn leave_steps_behind(&mut self, commit_count_before: u64) {
        if self.budget.is_short_of_space
            && self.mount.volume.committer.commit_count() > commit_count_before
            && !self.machine.has_crashed()
        {
            let crash_in = self.machine.hardware().crash_in.take();
            self.try_sync();
            self.machine.hardware().crash_in = crash_in;
        }
    }

    pub fn advance(&mut self, next: Model) {
        self.recoverable.push(next.clone());
        self.model = next;
    }

    /// For when a stream or a rollback has used some.
    pub fn learn_next_inode(&mut self) {
        let counters = self
            .mount
            .volume
            .catalog
            .read(|state| state.tables.counters());
        self.model.next_inode = counters.expect("counters").next_inode;
    }

    /// Whether the faults so far excuse a change that fails like this.
    pub fn may_fail_with(&self, Errno(errno): Errno) -> bool {
        let is_stuck = self.mount.volume.roster.is_read_only() || !self.has_untouched_majority();
        match errno {
            libc::ENOSPC => is_stuck || self.budget.is_short_of_space,
            libc::EIO | libc::EROFS => is_stuck,
            _ => false,
        }
    }

    /// Returns whether all operations so far now count as durable.
    pub fn acknowledge(&mut self, outcome: Result<(), crate::volume::Error>) -> bool {
        if self.machine.has_crashed() || self.mount.volume.roster.is_read_only() {
            return false;
        }
        match &outcome {
            Ok(()) => self.recoverable = vec![self.model.clone()],
            Err(error) => assert!(self.may_fail_with(error.clone().into()), "{error}"),
        }
        outcome.is_ok()
    }

    pub fn try_sync(&mut self) -> bool {
        self.count("syncs");
        self.acknowledge(self.mount.volume.committer.sync())
    }

    fn commit(&mut self) {
        self.count("commits");
        self.mount.volume.committer.commit_periodically();
        self.acknowledge(self.mount.volume.committer.commit());
    }

    fn work(&mut self) {
        log::debug!("background work");
        for _ in 0..=self.random.u32(..12) + any_scale(&mut self.random, 5) {
            if self.random.bool() {
                self.mount.volume.check_members();
            }
            self.mount.worker.step();
            if self.machine.has_crashed() {
                return;
            }
        }
        let status = self.mount.jobs.status();
        assert_ne!(status.state, VolumeState::Damaged, "{status:#?}");
        self.check_finished_jobs();
    }

    pub fn arm_crash(&mut self) {
        let changes = any_scale(&mut self.random, 6) + self.random.u32(..20);
        self.machine.hardware().crash_in = Some(changes);
    }

    pub fn remount(&mut self, force: bool) {
        self.count("unmounts");
        if !self.machine.has_crashed() {
            self.check_contents();
        }
        self.acknowledge(self.mount.unmount());
        self.restart(force);
    }

    pub fn check_contents(&self) {
        assert_eq!(compare(&self.mount.fs, &self.model), Ok(()));
    }

    /// Mounts again, and finds out which state the volume has come back to.
    fn restart(&mut self, force: bool) {
        if self.mount.volume.ledger.totals().saved_bytes() > 0 {
            self.count("mounts with compressed data");
        }
        let counters = &self.mount.volume.store.counters;
        if counters.defragmented_bytes.load(Relaxed) > 0 {
            self.count("mounts that defragmented");
        }
        let mut options = Options {
            force,
            // The smallest makes redb read its pages from the members again and again.
            cache_bytes: [0, 1 << 20][self.random.usize(..2)],
            rebuild_after: self
                .random
                .choice([0, 20])
                .map(Duration::from_secs)
                .filter(|_| self.scenario.changes_members() && self.random.bool()),
            ..Options::default()
        };
        self.mount = loop {
            let has_crashed = self.machine.has_crashed();
            let power_cut = self.scenario != Scenario::Calm && self.random.u32(..4) > 0;
            log::debug!("mounting, after a power cut: {power_cut}");
            self.machine.restart(power_cut);
            if has_crashed && self.random.u32(..3) == 0 {
                self.arm_fault();
            }
            if has_crashed && self.random.u32(..4) == 0 {
                self.arm_crash();
            }
            let mounted = self.machine.mount(options.clone());
            match mounted {
                _ if self.machine.has_crashed() => self.count("crashes during recovery"),
                // With no majority, a member that cannot show whose it is leaves the choice to the user.
                Err(refusal) if !refusal.to_leave_out.is_empty() && !options.force => {
                    // The crash may have come before a member's leaving was committed.
                    let everyone = self.mount.volume.members.all();
                    let has_majority =
                        self.has_untouched_majority() && self.is_majority_untouched(&everyone);
                    assert!(!has_majority, "{refusal}");
                    options.force = true;
                }
                mounted => break mounted.expect("mounting"),
            }
        };
        self.started_jobs.clear();
        self.mount.check_totals();
        self.model = self.recovered_model();
        // A drive that is rolled back or loses writes may bring back any earlier label.
        let name = self.mount.jobs.status().name;
        assert!(
            self.names.contains(&name) || !self.budget.is_unspent(),
            "{name:?}"
        );
        self.names.push(name);
        self.learn_next_inode();
        let volume = &self.mount.volume;
        let may_be_read_only = !self.has_untouched_majority() || self.budget.is_short_of_space;
        assert!(
            !volume.roster.is_read_only() || may_be_read_only,
            "read-only"
        );
        // Until a commit, a member that is away may know of a later state.
        if volume.committer.commit_count() > 0 {
            self.recoverable.clear();
        }
        self.recoverable.push(self.model.clone());
    }

    fn recovered_model(&self) -> Model {
        let mut differences = BTreeSet::new();
        for candidate in self.recoverable.iter().rev().map(Model::remounted) {
            match compare(&self.mount.fs, &candidate) {
                Ok(()) => return candidate,
                Err(difference) => drop(differences.insert(difference)),
            }
        }
        panic!("the volume is in no state that it may come back to: {differences:#?}");
    }
}
