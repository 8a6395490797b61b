//! What the operator does to the drives between mounts, and which of them the next mount names.

use super::{Drives, MOST_DRIVES, Reckless};
use crate::member::FileName;
use crate::simulation::drive::Fault;

/// More than format 1 remembered.
const MANY_MOUNTS: usize = 66;

impl Reckless {
    /// The drives to name, and whether to force.
    pub(super) fn choose_mount(&mut self) -> (Drives, bool) {
        let mut named = self.sets[self.random.usize(..self.sets.len())].clone();
        let behind = &named - &self.oracle.newest_among(&named);
        match self.random.u32(..12) {
            _ if self.files_made == 0 => (named, self.random.u32(..3) == 0),
            0..3 => {
                self.count("mounts: of a subset");
                let subset = self.some_of(&named);
                self.with_only(subset, named)
            }
            6..10 if !behind.is_empty() => {
                self.count("mounts: of the half that is behind");
                self.with_only(behind, named)
            }
            3..6 if self.sets.len() > 1 => {
                self.count("mounts: mixed with a copy");
                let other = self.sets[self.random.usize(..self.sets.len())].clone();
                let few = self.one_of(&other).into_iter().collect();
                let guests = [few, self.some_of(&other)][self.random.usize(..2)].clone();
                for guest in guests {
                    // Now and then the operator names both copies of a member.
                    if self.random.u32(..10) > 0 {
                        let token = self.machine.token_on(guest);
                        named.retain(|&drive| self.machine.token_on(drive) != token);
                    }
                    named.insert(guest);
                }
                (named, self.random.u32(..8) == 0)
            }
            _ => (named, self.random.u32(..5) == 0),
        }
    }

    /// The others are either not named, or are late.
    fn with_only(&mut self, subset: Drives, all: Drives) -> (Drives, bool) {
        self.machine.cure();
        let force = self.random.u32(..4) > 0;
        if self.random.bool() {
            return (subset, force);
        }
        for &late in all.difference(&subset) {
            self.machine.hardware().strike(late, Fault::Moved);
        }
        (all, force)
    }

    pub(super) fn handle_drives(&mut self) {
        if self.random.u32(..4) > 0 {
            self.machine.cure();
        }
        let set = self.sets[self.random.usize(..self.sets.len())].clone();
        let Some(drive) = self.one_of(&set) else {
            return;
        };
        match self.random.u32(..100) {
            0..20 => return self.copy_all(&set, "copies of all drives"),
            20..27 => return self.copy_one(&set, drive),
            27..40 => self.machine.hardware().strike(drive, Fault::LostRoots),
            40..45 => self.machine.hardware().strike(drive, Fault::Wiped),
            45..53 => self.rot(drive),
            53 => return self.mount_many_times(&set),
            54..60 => return self.mix_in_a_partial_copy(&set),
            60..65 => return self.give_up_too_soon(&set, drive),
            65..68 => return self.outvote_the_newest(&set, drive),
            _ => return,
        }
        self.oracle.accept_harm(&self.machine);
    }

    pub(super) fn copy_all(&mut self, set: &Drives, event: &str) {
        if self.drive_count() + set.len() <= MOST_DRIVES {
            self.count(event);
            let copies = set.iter().map(|&drive| self.machine.copy_drive(drive));
            self.sets.push(copies.collect());
        }
    }

    fn copy_one(&mut self, set: &Drives, drive: usize) {
        if self.drive_count() < MOST_DRIVES {
            self.count("copies of one drive");
            let mut with_copy = set.clone();
            with_copy.remove(&drive);
            with_copy.insert(self.machine.copy_drive(drive));
            self.sets.push(with_copy);
        }
    }

    fn rot(&mut self, drive: usize) {
        let shards = self.machine.hardware().drives[drive].medium.shards();
        if let Some(shard) = self.random.choice(shards) {
            self.count("faults: rot");
            self.machine.flip_a_bit(drive, FileName::Shard(shard), 0);
        }
    }

    fn mount_many_times(&mut self, set: &Drives) {
        self.count("mounts: many in a row");
        let named = self.some_of(set);
        if self.open(&named, true).is_ok() {
            self.remount_unobserved(MANY_MOUNTS);
        }
        self.close();
    }
}
