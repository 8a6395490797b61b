//! An operator who does whatever `status` and the refusals advise, and checks what they say.

use std::path::Path;

use super::examiner::{Findings, Head};
use super::{Drives, MOST_DRIVES, Reckless};
use crate::fs::Error;
use crate::jobs::{Request, Status, Step, VolumeState};
use crate::simulation::drive::Fault;
use crate::simulation::machine::drive_at;

const MOST_STEPS_OF_ADVICE: usize = 40;
/// Longer than a waiting job rests.
const LONG_WAIT_STEPS: usize = 250;

fn drives_at(paths: &[impl AsRef<Path>]) -> Drives {
    paths
        .iter()
        .filter_map(|it| drive_at(it.as_ref()))
        .collect()
}

impl Reckless {
    /// Brings every drive back, and follows the advice to its end.
    pub(super) fn recover(&mut self, mut named: Drives) {
        log::debug!("recovering");
        if self.machine.has_crashed() {
            named = self.session.as_ref().map_or(named, |it| it.named.clone());
            self.close();
        }
        self.machine.cure();
        let mut must_heal = false;
        for _ in 0..MOST_STEPS_OF_ADVICE {
            if self.session.is_none() {
                match self.open(&named, false) {
                    Ok(()) => {}
                    Err(refusal) if refusal.to_leave_out.is_empty() => {
                        assert!(refusal.is_too_few_members() && !must_heal, "{refusal}");
                        return self.count("beyond recovery");
                    }
                    Err(refusal) => {
                        named = &named - &drives_at(&refusal.to_leave_out);
                        must_heal = false;
                        continue;
                    }
                }
            }
            self.check_verdict();
            let status = self.settle_fully();
            if status.state == VolumeState::Healthy && status.writable && status.jobs.is_empty() {
                assert_eq!(status.tolerance, status.m, "{status:#?}");
                return self.count("recoveries");
            }
            let advice = status.advice(true).into_iter().next();
            let step = advice
                .unwrap_or_else(|| panic!("no advice: {status:#?}"))
                .step;
            if matches!(step, Step::Extract { .. }) {
                assert!(!must_heal, "{status:#?}");
                return self.count("beyond recovery");
            }
            // Once the mount has the right members and enough of them, nothing may go wrong.
            must_heal |= !status.standing.is_outdated && !status.standing.favours_the_older;
            named = self.session().named.clone();
            match self.take(&status, step.clone(), &mut named) {
                Err(refusal) if self.session.is_some() => panic!("{step:?}: {refusal}"),
                _ => {}
            }
        }
        panic!(
            "the advice never ends: {:#?}",
            self.session().mount.jobs.status()
        );
    }

    /// In the middle of the faults, where a step may fail.
    pub(super) fn take_any_advice(&mut self) {
        let status = self.session().mount.jobs.status();
        let step = self.random.choice(status.advice(true)).map(|it| it.step);
        let is_within_mount = |step: &Step| !matches!(step, Step::Mount { .. } | Step::Scrub);
        if let Some(step) =
            step.filter(|it| is_within_mount(it) && self.drive_count() < MOST_DRIVES)
        {
            let _ = self.take(&status, step, &mut Drives::new());
        }
    }

    fn take(&mut self, status: &Status, step: Step, named: &mut Drives) -> Result<(), Error> {
        log::debug!("advised: {step:?}");
        let kind = format!("{step:?}");
        self.count(format!(
            "advice: {}",
            kind.split(' ').next().unwrap_or_default()
        ));
        let jobs = self.session().mount.jobs.clone();
        let remove = |member, accept_loss| Request::Remove {
            member,
            accept_loss,
        };
        let started = match step {
            Step::Extract { .. } => return Ok(()),
            Step::Mount { source, force } => {
                *named = drives_at(&source);
                self.close();
                return self.open(named, force);
            }
            Step::Replace { old, in_place } => {
                let new = (!in_place).then(|| self.new_drive());
                let new = new.map(|drive| self.machine.directory(drive).path().into());
                let machine = self.machine.clone();
                jobs.replace_at(&old, new, false, &|path, begin| {
                    begin(&machine.directory(drive_at(path).expect("a fake directory")))
                })
            }
            Step::Remove { member } => jobs.submit(remove(member, false)),
            Step::AcceptLoss { member, .. } => jobs.submit(remove(member, true)),
            Step::Add => {
                let drive = self.new_drive();
                jobs.add(&[self.machine.directory(drive)])
            }
            Step::Scrub => {
                self.delete_damaged_files(status);
                jobs.submit(Request::Scrub)
            }
        };
        started.map(drop)
    }

    fn delete_damaged_files(&mut self, status: &Status) {
        if status.damaged_files.is_empty() {
            return;
        }
        let (findings, session) = (Findings::of(&self.machine), self.session());
        let is_ours = |head: &Head| Some(head.root.id.mount()) == session.conduct.mount;
        let whole = findings.whole_in_newest(is_ours, Some(&session.named));
        for name in &status.damaged_files {
            assert!(!whole.contains(name), "the advice is to delete {name}");
            session.delete(name);
        }
    }

    fn settle(&mut self) -> Status {
        let mount = &mut self.session().mount;
        (0..4).for_each(|_| mount.volume.check_members());
        let has_settled = mount.settle_until(|_| true);
        let status = mount.jobs.status();
        assert!(has_settled, "the worker never rests: {status:#?}");
        status
    }

    fn settle_fully(&mut self) -> Status {
        if self.settle().jobs.is_empty() {
            return self.session().mount.jobs.status();
        }
        let worker = &mut self.session().mount.worker;
        for _ in 0..LONG_WAIT_STEPS {
            worker.step();
        }
        self.settle()
    }

    /// Once the drives hold still, `status` must agree with what reads and commits really do.
    pub(super) fn check_verdict(&mut self) {
        self.machine.disarm();
        if (self.machine.hardware().drives.iter()).any(|drive| drive.has(Fault::IoErrors)) {
            return;
        }
        self.settle();
        let before = self.session().unreadable_files();
        let status = self.settle();
        let unreadable = &before & &self.session().unreadable_files();
        let is_beyond_parity = |status: &Status| {
            let unwell = status.members.iter().filter(|it| it.problem.is_some());
            unwell.count() > 1
        };
        match status.state {
            VolumeState::Damaged if status.damaged_files.is_empty() => {
                assert!(is_beyond_parity(&status), "{status:#?}")
            }
            VolumeState::Damaged => {
                let is_readable = |name: &&String| *name != "." && !unreadable.contains(*name);
                let readable: Vec<_> = status.damaged_files.iter().filter(is_readable).collect();
                assert!(readable.is_empty(), "{readable:?} can be read: {status:#?}");
            }
            _ => assert!(
                unreadable.is_empty(),
                "{unreadable:?} cannot be read: {status:#?}"
            ),
        }
        let is_synced = self.write_and_sync();
        let mount = &self.session().mount;
        let (committed, after) = (mount.volume.commit(), mount.jobs.status());
        assert_eq!(
            committed.is_err(),
            after.commit_error.is_some(),
            "{after:#?}"
        );
        if after.state == VolumeState::Healthy && status.writable {
            assert!(is_synced && committed.is_ok(), "{after:#?}");
        }
        assert!(status.writable || !is_synced, "{status:#?}");
    }
}
