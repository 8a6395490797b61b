//! An operator who does whatever `status` and the refusals advise, and checks what they say.

use std::path::Path;

use super::examiner::{Findings, Head};
use super::verdicts::is_short;
use super::{Drives, MOST_DRIVES, Reckless};
use crate::jobs::{Request, Status, Step, VolumeState};
use crate::simulation::machine::drive_at;
use crate::volume::Error;

const MOST_STEPS_OF_ADVICE: usize = 40;
/// Longer than a waiting job rests, or rows that gave errors.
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
        // Half of the operators take every drive that they did not name to be gone.
        let mut tried: Drives = (0..self.drive_count() * self.random.usize(..2)).collect();
        for _ in 0..MOST_STEPS_OF_ADVICE {
            let refusal = match self.session {
                None => self.open(&named, false).err(),
                Some(_) => None,
            };
            let (status, is_short) = match refusal {
                Some(refusal) if !refusal.to_leave_out.is_empty() => {
                    named = &named - &drives_at(&refusal.to_leave_out);
                    must_heal = false;
                    continue;
                }
                Some(refusal) => {
                    assert!(!must_heal, "{refusal}");
                    self.check_refusal(&named, &refusal);
                    let Some(inspected) = self.inspect(&named) else {
                        assert!(refusal.is_too_few_members(), "{refusal}");
                        return self.count("beyond recovery");
                    };
                    inspected
                }
                None => {
                    self.check_verdict();
                    named = self.session().named.clone();
                    (self.settle_fully(), is_short(&self.session().mount))
                }
            };
            if status.state == VolumeState::Healthy && status.writable && status.jobs.is_empty() {
                assert_eq!(status.tolerance, status.m, "{status:#?}");
                return self.count("recoveries");
            }
            let step = self.choose_step(&status, &mut tried);
            let standing = &status.standing;
            // Once the mount has the right members and enough of them, nothing may go wrong.
            must_heal = match step {
                Step::Extract { .. } => {
                    assert!(is_short && !must_heal, "{status:#?}");
                    return self.count("beyond recovery");
                }
                Step::NameMore { .. } => false,
                _ => must_heal || (!standing.is_outdated && standing.older_copy.is_empty()),
            };
            match self.take(&status, step.clone(), &mut named) {
                Err(refusal) if must_heal => panic!("{step:?}: {refusal}"),
                _ => {}
            }
        }
        let status = self.session.as_ref().map(|it| it.mount.jobs.status());
        panic!("the advice never ends: {status:#?}");
    }

    /// The first that changes anything. A drive that was to be named is named only once.
    fn choose_step(&mut self, status: &Status, tried: &mut Drives) -> Step {
        let advice = status.advice(self.session.is_some()).into_iter();
        let steps: Vec<_> = advice.map(|it| it.step).collect();
        let has_no_other_mount = !status.writable
            && !(steps.iter()).any(|it| matches!(it, Step::Mount { .. } | Step::Extract { .. }));
        for step in steps {
            match &step {
                Step::Look { .. } => self.count("advice: Look"),
                Step::NameMore { source } => {
                    let drives = drives_at(source);
                    if !drives.is_subset(tried) || has_no_other_mount {
                        tried.extend(drives);
                        return step;
                    }
                }
                _ => return step,
            }
        }
        panic!("no advice: {status:#?}")
    }

    /// In the middle of the faults, where a step may fail.
    pub(super) fn take_any_advice(&mut self) {
        let status = self.session().mount.jobs.status();
        let step = self.random.choice(status.advice(true)).map(|it| it.step);
        let is_within_mount = |step: &Step| !step.mounts() && *step != Step::Scrub;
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
        let step = match step {
            Step::Mount { source, force } => return self.remount(&source, force, named),
            Step::NameMore { source } => return self.remount(&source, false, named),
            step => step,
        };
        let jobs = self.session().mount.jobs.clone();
        let remove = |member, accept_loss| Request::Remove {
            member,
            accept_loss,
        };
        let started = match step {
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
            Step::DeleteSnapshots(_) => unreachable!("it takes none"),
            Step::Add => {
                let drive = self.new_drive();
                jobs.add(&[self.machine.directory(drive)])
            }
            Step::Scrub => {
                self.delete_damaged_files(status);
                jobs.submit(Request::Scrub)
            }
            _ => return Ok(()),
        };
        started.map(drop)
    }

    fn remount(&mut self, source: &[String], force: bool, named: &mut Drives) -> Result<(), Error> {
        *named = drives_at(source);
        self.close();
        self.open(named, force)
    }

    fn delete_damaged_files(&mut self, status: &Status) {
        if status.damaged_files.is_empty() {
            return;
        }
        let machine = self.machine.clone();
        let (findings, session) = (Findings::of(&machine), self.session());
        // A drive that joined another history may have been given the same id and the same shard.
        let members = &session.mount.volume.members;
        let everyone = members.all().into_iter().chain(members.former());
        let tokens: Vec<_> = everyone.map(|member| Some(member.token)).collect();
        let mut ours = session.named.clone();
        ours.retain(|&drive| tokens.contains(&machine.token_on(drive)));
        let is_ours = |head: &Head| Some(head.root.id.mount()) == session.conduct.mount;
        let whole = findings.whole_in_newest(is_ours, Some(&ours));
        for name in &status.damaged_files {
            assert!(!whole.contains(name), "the advice is to delete {name}");
            session.delete(name);
        }
    }

    pub(super) fn settle(&mut self) -> Status {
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
        self.wait_long()
    }

    pub(super) fn wait_long(&mut self) -> Status {
        let worker = &mut self.session().mount.worker;
        for _ in 0..LONG_WAIT_STEPS {
            worker.step();
        }
        self.settle()
    }
}
