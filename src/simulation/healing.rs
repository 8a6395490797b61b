//! Ends the faults, repairs the volume as an operator would, and tests the redundancy it claims.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::budget::{Budget, drive_of};
use super::compare::compare;
use super::drive::Fault;
use super::mount::{DRIVE_BYTES, Mount, read_only};
use super::simulator::Simulator;
use crate::jobs::{MemberState, Order, Request, Steering, VolumeState};
use crate::member::Member;
use crate::volume::Occupancy;

impl Simulator {
    pub fn heal(&mut self) {
        self.count("healings");
        self.machine.cure();
        let lost = self.lost_members();
        let voters = self.mount.volume.members.staying().len();
        let lost_voters = lost.iter().filter(|member| !member.is_leaving()).count();
        // A directory that held a stranger at the mount is not looked at again, whatever it holds now.
        let is_unwatched = |member: &Arc<Member>| {
            let path = member.path.lock().clone();
            member.link().is_none()
                && self.mount.volume.health.occupancy(&path) == Occupancy::Unknown
        };
        let has_unwatched = self.mount.volume.members.all().iter().any(is_unwatched);
        if self.mount.volume.roster.is_read_only() || 2 * lost_voters >= voters || has_unwatched {
            self.remount(false);
        }
        if self.mount.volume.roster.is_read_only() {
            self.remount(true);
        }
        self.await_catch_up();
        if !self.mount.volume.space.is_writable() {
            self.remount(true);
            self.await_catch_up();
        }
        self.check_finished_jobs();
        self.replace_lost_members();
        self.await_catch_up();

        if crate::snapshots::abort(&self.mount.fs)
            .expect("aborting")
            .is_some()
        {
            self.await_catch_up();
        }
        let is_silent = !self.budget.drives_with(Fault::is_silent).is_empty();
        if is_silent {
            self.scrub();
        }
        let status = self.mount.jobs.status();
        assert_eq!(status.state, VolumeState::Healthy, "{status:#?}");
        assert_eq!(status.tolerance, status.m, "{status:#?}");
        assert!(status.jobs.is_empty(), "{status:#?}");
        self.budget = Budget::new(status.m);
        self.test_tolerance();
        assert_eq!(self.scrub(), 0, "a scrub of a healed volume made repairs");
        self.await_catch_up();
        self.check_nothing_leaks();
    }

    /// Those that no drive holds a label of, so that they cannot come back.
    fn lost_members(&self) -> Vec<Arc<Member>> {
        let drives = 0..self.machine.hardware().drives.len();
        let tokens: Vec<_> = drives.filter_map(|it| self.machine.token_on(it)).collect();
        let mut members = self.mount.volume.members.all();
        members.retain(|member| !tokens.contains(&member.token));
        members
    }

    pub fn await_catch_up(&mut self) {
        let lost = self.lost_members();
        let has_caught_up = |mount: &Mount| {
            let status = mount.jobs.status();
            let is_paused = status.jobs.iter().any(|job| job.paused);
            if is_paused
                && mount
                    .jobs
                    .obey(Order::Steer(Steering::Resume, None))
                    .is_ok()
            {
                return false;
            }
            let mut behind = (status.members.iter())
                .filter(|member| member.state != MemberState::Online && !member.leaving);
            let has_lost = status.members.iter().any(|member| member.is_lost());
            status
                .jobs
                .iter()
                .all(|job| job.waiting.is_some() && has_lost)
                && behind.all(|member| {
                    member.set_aside.is_some() || lost.iter().any(|lost| lost.id.0 == member.id)
                })
        };
        let caught_up = self.mount.settle_until(has_caught_up);
        assert!(caught_up, "no catch-up: {:#?}", self.mount.jobs.status());
    }

    fn replace_lost_members(&mut self) {
        let mut lost = self.lost_members();
        for member in self.mount.volume.members.all() {
            if let Some(standing) = member.readable_link().and_then(|it| it.set_aside_as()) {
                self.count(format!("members set aside: {standing:?}"));
                lost.push(member);
            }
        }
        for member in lost {
            // The labels of a member that is online are repaired with all the rest.
            if member.is_leaving() || member.sound_link().is_some() {
                continue;
            }
            self.count("replacements of lost members");
            let new = self.machine.directory(self.machine.add_drive(DRIVE_BYTES));
            let job = self.mount.jobs.replace(&member, &new).expect("replacing");
            let report = self.mount.finish(job).expect("replacing");
            assert_eq!(report.damaged_files, [""; 0]);
        }
    }

    fn scrub(&mut self) -> u64 {
        let report = self.mount.run(Request::Scrub).expect("scrub");
        assert_eq!(report.damaged_files, [""; 0]);
        report.repaired_blocks
    }

    /// On a copy of the machine, cuts the power and loses as many members as `status` allows.
    pub fn test_tolerance(&mut self) {
        if !self.try_sync() {
            return;
        }
        let pending = std::mem::take(&mut self.machine.hardware().armed);
        self.mount.volume.check_members();
        let mut tolerance = self.mount.jobs.status().tolerance;
        let fork = self.machine.copy();
        self.machine.hardware().armed = pending;
        if self.machine.has_crashed() {
            return;
        }

        let mut members = self.mount.volume.members.all();
        members.retain(|member| member.sound_link().is_some());
        let mut sound: Vec<_> = members.iter().map(|member| drive_of(member)).collect();
        // What `status` cannot know of yet counts among the losses.
        let unknown = (self.budget).drives_with(|it| it.is_silent() || it == Fault::LostFiles);
        self.random.shuffle(&mut sound);
        sound.sort_by_key(|drive| !unknown.contains(drive));
        tolerance = tolerance.min(sound.len());
        let survivors = &sound[tolerance..];
        if tolerance == 0 || survivors.iter().any(|drive| unknown.contains(drive)) {
            return;
        }
        self.count("tests of the tolerance");
        log::debug!("the survivors are drives {survivors:?}");
        fork.restart(true);
        for drive in (0..fork.directories().len()).filter(|drive| !survivors.contains(drive)) {
            fork.hardware().strike(drive, Fault::Unplugged);
        }
        let mount = fork.mount(read_only()).expect("mounting the survivors");
        let compared = compare(&mount.fs, &self.model.remounted());
        assert_eq!(compared, Ok(()), "after {tolerance} losses");
    }

    pub fn check_nothing_leaks(&self) {
        let volume = &self.mount.volume;
        let segments = self.mount.segments();
        assert_eq!(
            self.mount.fs.inode_count(),
            Ok(self.model.nodes.len() as u64)
        );
        for member in volume.members.all() {
            let held = segments
                .iter()
                .filter(|it| it.shard_on(member.id).is_some());
            let expected: BTreeSet<_> = held.map(|segment| segment.id.0).collect();
            let drive = drive_of(&member);
            let found = self.machine.hardware().drives[drive].medium.shards();
            assert_eq!(BTreeSet::from_iter(found), expected, "drive {drive}");
        }
    }
}
