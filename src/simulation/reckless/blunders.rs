//! Mistakes of several steps, which chance alone would hardly ever put together.

use super::{Drives, MOST_DRIVES, Reckless};
use crate::jobs::Request;
use crate::member::FileName;
use crate::simulation::drive::Fault;
use crate::simulation::machine::drive_at;
use crate::simulation::medium::Change;

impl Reckless {
    /// Uses a copy of some of the drives, and then names a part of it with the originals.
    pub(super) fn mix_in_a_partial_copy(&mut self, set: &Drives) {
        let originals = &set.clone() - &self.one_of(set).into_iter().collect();
        if originals.is_empty() || self.drive_count() + originals.len() > MOST_DRIVES {
            return;
        }
        self.count("copies of most drives");
        self.machine.cure();
        let copy = |&drive: &usize| (drive, self.machine.copy_drive(drive));
        let pairs: Vec<_> = originals.iter().map(copy).collect();
        let copies: Drives = pairs.iter().map(|pair| pair.1).collect();
        self.sets.push(copies.clone());
        if self.open(&copies, false).is_ok() {
            self.delete();
            self.write_and_sync();
        }
        self.close();

        let (guests, mut named) = (self.some_of(&copies), set.clone());
        for (original, copy) in pairs.into_iter().filter(|pair| guests.contains(&pair.1)) {
            named.remove(&original);
            named.insert(copy);
        }
        if let Some(late) = self.one_of(&named).filter(|_| self.random.bool()) {
            self.machine.hardware().strike(late, Fault::Moved);
        }
        if self.open(&named, false).is_ok() {
            self.machine.cure();
            self.settle();
        }
        self.close();
    }

    /// Lets one drive fall behind, and then names it with another that has lost its roots.
    pub(super) fn outvote_the_newest(&mut self, set: &Drives, stale: usize) {
        let current = set - &Drives::from([stale]);
        self.machine.cure();
        if self.open(&current, false).is_ok() {
            self.write_and_sync();
        }
        self.close();
        let rootless = self.one_of(&current);
        let Some((rootless, absent)) = rootless.zip(self.one_of(&current)) else {
            return;
        };
        self.count("mounts: of a stale drive and one without roots");
        self.machine.hardware().strike(rootless, Fault::LostRoots);
        self.oracle.accept_harm(&self.machine);
        let named = &(set - &Drives::from([absent])) | &Drives::from([rootless]);
        if self.open(&named, false).is_ok() {
            self.settle();
        }
        self.close();
    }

    /// Gives up a drive without which no row can be read, and brings it back in mid-job.
    pub(super) fn give_up_too_soon(&mut self, set: &Drives, away: usize) {
        if self.drive_count() >= MOST_DRIVES {
            return;
        }
        self.machine.cure();
        for drive in self.some_of(&(set - &Drives::from([away]))) {
            let medium = &mut self.machine.hardware().drives[drive].medium;
            for shard in medium.shards() {
                medium.tamper(FileName::Shard(shard), &Change::Remove);
            }
        }
        self.oracle.accept_harm(&self.machine);
        self.machine.hardware().strike(away, Fault::Moved);
        if self.open(set, true).is_ok() && self.begin_giving_up(away) {
            self.count("members given up too soon");
            for _ in 0..self.random.usize(1..8) {
                self.session().mount.worker.step();
            }
            self.machine.cure();
            self.settle();
        }
        self.close();
    }

    /// Returns whether the job has begun, and has waited in vain.
    fn begin_giving_up(&mut self, away: usize) -> bool {
        let jobs = self.session().mount.jobs.clone();
        let mut members = jobs.volume.members.all().into_iter();
        let old = members.find(|member| drive_at(&member.path.lock()) == Some(away));
        let Some(old) = old.filter(|_| jobs.volume.space.is_writable()) else {
            return false;
        };
        let new = self.new_drive();
        let is_begun = jobs.replace(&old, &self.machine.directory(new)).is_ok();
        let request = Request::Remove {
            member: old.id.to_string(),
            accept_loss: true,
        };
        is_begun && !self.settle().jobs.is_empty() && jobs.submit(request).is_ok()
    }
}
