//! The thread that starts jobs, takes snapshots, pulls a drive, and makes the copies that stand for power cuts.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::history::{Clock, Moment};
use crate::base::sync;
use crate::jobs::{Jobs, Order, Request, Steering, VolumeState};
use crate::simulation::budget::drive_of;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::mount::DRIVE_BYTES;
use crate::simulation::simulator::{SHAPES, Tally};
use crate::simulation::workload::any_scale;

const ACTIONS: usize = 9;

pub struct PowerCut {
    pub machine: Machine,
    pub moment: Moment,
}

/// Their names, oldest first.
pub type Snapshots = Vec<(String, Moment)>;

pub struct Operator {
    machine: Machine,
    jobs: Arc<Jobs>,
    clock: Arc<Clock>,
    random: Rng,
    /// One drive at most is ever struck, so that no operation has an excuse to fail.
    struck: Option<usize>,
    cuts: Vec<PowerCut>,
    snapshots: Snapshots,
    tally: Tally,
}

impl Operator {
    pub fn new(machine: &Machine, jobs: &Arc<Jobs>, clock: &Arc<Clock>, random: Rng) -> Self {
        Self {
            machine: machine.clone(),
            jobs: Arc::clone(jobs),
            clock: Arc::clone(clock),
            random,
            struck: None,
            cuts: Vec::new(),
            snapshots: Vec::new(),
            tally: Tally::new(),
        }
    }

    pub fn work(mut self) -> (Vec<PowerCut>, Snapshots, Tally) {
        for _ in 0..ACTIONS {
            sync::sleep(Duration::from_millis(
                any_scale(&mut self.random, 11).into(),
            ));
            match self.random.u32(..13) {
                10.. => self.use_snapshots(),
                0 | 1 => self.cut_power(),
                2 => self.pull_or_return_a_drive(),
                3 | 4 => self.submit("Compact", Request::Compact),
                5 => self.submit("Scrub", Request::Scrub),
                6 | 7 => self.change_members(),
                _ => self.steer(),
            }
            let status = self.jobs.status();
            assert_ne!(status.state, VolumeState::Damaged, "{status:#?}");
        }
        (self.cuts, self.snapshots, self.tally)
    }

    fn count(&mut self, event: String) {
        log::debug!("{event}");
        *self.tally.entry(event).or_default() += 1;
    }

    /// A snapshot has to hold what the users had at that moment, whatever they and the jobs do next.
    fn use_snapshots(&mut self) {
        if let Some((name, _)) = self.snapshots.pop_if(|_| self.random.bool()) {
            let deleted = self.jobs.delete_snapshots(&[name]);
            return self.note("DeleteSnapshots", deleted.is_ok());
        }
        let (name, before) = (self.random.u64(..).to_string(), self.clock.moment());
        self.jobs.take_snapshot(Some(&name)).expect("a snapshot");
        self.snapshots
            .push((name, before.until(self.clock.moment())));
    }

    fn cut_power(&mut self) {
        let (machine, moment) = (self.machine.copy(), self.clock.moment());
        machine.restart(true);
        self.cuts.push(PowerCut { machine, moment });
        self.count("power cuts".into());
    }

    fn pull_or_return_a_drive(&mut self) {
        let voters = self.jobs.volume.members.staying();
        if self.struck.is_some() {
            self.machine.cure();
        } else if voters.len() >= 3 {
            let drive = drive_of(&voters[self.random.usize(..voters.len())]);
            let fault = [Fault::Moved, Fault::Unplugged][self.random.usize(..2)];
            self.machine.hardware().strike(drive, fault);
            self.struck = Some(drive);
            self.count("members lost".into());
        }
    }

    /// Jobs are short, so it begins one first.
    fn steer(&mut self) {
        self.change_members();
        sync::sleep(Duration::from_millis(any_scale(&mut self.random, 8).into()));
        let steering =
            [Steering::Pause, Steering::Resume, Steering::Cancel][self.random.usize(..3)];
        let obeyed = self.jobs.obey(Order::Steer(steering, None));
        if obeyed.is_ok_and(|it| !it.news.is_empty()) {
            self.count(format!("jobs told to {steering:?}"));
        }
    }

    fn submit(&mut self, name: &str, request: Request) {
        let is_begun = self.jobs.submit(request).is_ok();
        self.note(name, is_begun);
    }

    fn note(&mut self, name: &str, is_begun: bool) {
        self.count(format!(
            "jobs {}: {name}",
            if is_begun { "begun" } else { "refused" }
        ));
    }

    fn change_members(&mut self) {
        let voters = self.jobs.volume.members.staying();
        let member = &voters[self.random.usize(..voters.len())];
        let new = || self.machine.directory(self.machine.add_drive(DRIVE_BYTES));
        match self.random.u32(..4) {
            0 => self.note("Add", self.jobs.add(&[new()]).is_ok()),
            1 => self.note("Replace", self.jobs.replace(member, &new()).is_ok()),
            2 if voters.len() > 3 => self.note("Remove", self.jobs.remove(member).is_ok()),
            _ => {
                let fits = |&(_, k, m): &_| k + m <= voters.len();
                let shapes: Vec<_> = SHAPES.into_iter().filter(fits).collect();
                let (family, k, m) = shapes[self.random.usize(..shapes.len())];
                let (k, m, code) = (Some(k), Some(m), Some(family.to_string()));
                let recompress = self.random.bool();
                self.submit(
                    "Reshape",
                    Request::Reshape {
                        k,
                        m,
                        code,
                        recompress,
                    },
                );
            }
        }
    }
}
