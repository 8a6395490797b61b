//! Keeps faults within the redundancy: between two healings, they strike at most m drives.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::drive::Fault;
use super::machine::drive_at;
use super::simulator::Simulator;
use super::workload::any_scale;
use crate::member::Member;

pub struct Budget {
    /// The lowest m of any layout that may be in use.
    pub most_drives: usize,
    pub struck: BTreeMap<usize, Vec<Fault>>,
    pub is_short_of_space: bool,
}

impl Budget {
    pub fn new(most_drives: usize) -> Self {
        Self {
            most_drives,
            struck: BTreeMap::new(),
            is_short_of_space: false,
        }
    }

    pub fn is_unspent(&self) -> bool {
        self.struck.is_empty() && !self.is_short_of_space
    }

    pub fn drives_with(&self, is_it: impl Fn(Fault) -> bool) -> Vec<usize> {
        let struck = self.struck.iter();
        let matching = struck.filter(|(_, faults)| faults.iter().any(|&fault| is_it(fault)));
        matching.map(|(&drive, _)| drive).collect()
    }
}

/// Only to be trusted for a member that has been found in this mount.
pub fn drive_of(member: &Member) -> usize {
    drive_at(&member.path.lock()).expect("a fake directory")
}

impl Simulator {
    pub fn has_untouched_majority(&self) -> bool {
        self.is_majority_untouched(&self.mount.volume.members.staying())
    }

    pub fn is_majority_untouched(&self, voters: &[Arc<Member>]) -> bool {
        let is_touched = |member: &Member| {
            member.link().is_none() || self.budget.struck.contains_key(&drive_of(member))
        };
        let touched = voters.iter().filter(|member| is_touched(member)).count();
        // A member that is replaced in place shares its drive with its successor.
        let paths = BTreeSet::from_iter(voters.iter().map(|member| member.path.lock().clone()));
        let most_touched = self.budget.struck.len() + voters.len() - paths.len();
        voters.len() - touched.min(most_touched) > voters.len() / 2
    }

    pub fn arm_fault(&mut self) {
        if self.budget.is_unspent() && self.random.u32(..20) == 0 {
            return self.fill_every_drive();
        }
        let drive_count = self.machine.hardware().drives.len();
        let drive = if self.budget.struck.len() < self.budget.most_drives {
            Some(self.random.usize(..drive_count))
        } else {
            self.random.choice(self.budget.struck.keys().copied())
        };
        let Some(drive) = drive else { return };
        let fault = Fault::ALL[self.random.usize(..Fault::ALL.len())];
        self.budget.struck.entry(drive).or_default().push(fault);
        self.budget.is_short_of_space |= fault == Fault::Full;
        let requests = any_scale(&mut self.random, 8);
        self.machine.hardware().armed.push((requests, drive, fault));
    }

    /// Data written now may lack any of its shards, so nothing else can be allowed to go wrong.
    fn fill_every_drive(&mut self) {
        self.count("faults: every drive full");
        (self.budget.most_drives, self.budget.is_short_of_space) = (0, true);
        let mut hardware = self.machine.hardware();
        for drive in 0..hardware.drives.len() {
            hardware.strike(drive, Fault::Full);
        }
    }

    /// Brings a drive back, or backs the drives up for a later rollback.
    pub fn tend_a_drive(&mut self) {
        let mut hardware = self.machine.hardware();
        match self.random.choice(self.budget.struck.keys()) {
            Some(&drive) if self.random.u32(..3) > 0 => {
                log::debug!("drive {drive}: cured");
                hardware.drives[drive].cure();
            }
            _ => {
                log::debug!("backing up");
                for drive in &mut hardware.drives {
                    drive.backup = drive.medium.clone();
                }
            }
        }
    }
}
