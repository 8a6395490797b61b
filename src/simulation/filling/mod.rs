//! Volumes that are filled in every way, by their users and by another program.
//!
//! The oracle: a change may be refused, but one that was accepted commits and is there afterwards.
//! A delete is refused only for a snapshot's sake, and deleting everything gives the space back
//! without a remount.

mod files;
mod ways;

use fastrand::Rng;

use super::drive::Drive;
use super::machine::Machine;
use super::mount::{Mount, layout};
use super::simulator::Tally;
use crate::codec::Family;
use crate::fs::{Errno, Filesystem, Result, node_id};
use crate::jobs::VolumeState;
use crate::meta::format::{InodeId, SnapshotKind};
use crate::snapshots;
use crate::volume::{Options, Refusal};
use files::File;
use ways::Way;

/// k and m.
const SHAPES: [(usize, usize); 5] = [(1, 1), (1, 2), (2, 1), (2, 1), (3, 1)];
const DRIVE_MIB: [usize; 6] = [8, 8, 9, 10, 12, 28];
/// Of drives as small as these.
const MARGIN_BYTES: u64 = 4 << 20;

/// Each of these must happen in a long run, or it has not tested what it claims to.
pub const REQUIRED_EVENTS: [&str; 15] = [
    "filled by: Data",
    "filled by: Names",
    "filled by: SmallFiles",
    "filled by: Attributes",
    "filled by: Clones",
    "metadata of three times the margin",
    "greedy neighbours",
    "commits beside a greedy neighbour",
    "deletes beside a greedy neighbour",
    "crashes beside a greedy neighbour",
    "overwrites that waited for the mover",
    "drives that cannot punch",
    "snapshots deleted on a full volume",
    "deletes refused for a snapshot",
    "emptied",
];

struct Filling {
    random: Rng,
    machine: Machine,
    mount: Mount,
    files: Vec<File>,
    /// The root of each, and its files.
    snapshots: Vec<(InodeId, Vec<File>)>,
    next_name: u64,
    /// The operations that are left before another program takes every page that is or comes free.
    neighbour_in: Option<u32>,
    has_had_neighbour: bool,
    /// One operation in this many is followed by the work of the daemon's threads.
    timer_period: u32,
    tally: Tally,
}

pub fn simulate(seed: u64) -> Tally {
    let mut filling = Filling::new(seed);
    let free_at_first = filling.mount.volume.space.usage().free_bytes;
    for _ in 0..filling.random.u32(1..=2) {
        filling.fill(seed % 3 == 2);
        filling.churn();
        let share = filling.random.usize(2..8);
        filling.delete_one_in(share);
        filling.commit();
        filling.check_files();
    }
    filling.empty(free_at_first);
    filling.tally
}

impl Filling {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (k, m) = SHAPES[random.usize(..SHAPES.len())];
        let (mib, cannot_punch) = (DRIVE_MIB[random.usize(..6)], random.u32(..5) == 0);
        let members = k + m + usize::from(random.u32(..4) == 0);
        log::debug!("{k}+{m} on {members} drives of {mib} MiB; cannot punch: {cannot_punch}");
        let layout = layout(Family::Cauchy, k, m, 16 << 10);
        let machine = Machine::formatted_anyhow(&mut random, &layout, &vec![mib << 20; members]);
        (machine.hardware().drives.iter_mut()).for_each(|it| it.cannot_punch = cannot_punch);
        let mut filling = Self {
            mount: machine.mount(Options::default()).expect("the first mount"),
            machine,
            files: Vec::new(),
            snapshots: Vec::new(),
            next_name: 0,
            neighbour_in: None,
            has_had_neighbour: false,
            timer_period: [100, 1000, 100_000][random.usize(..3)],
            tally: Tally::new(),
            random,
        };
        if cannot_punch {
            filling.count("drives that cannot punch");
        }
        filling
    }

    fn count(&mut self, event: impl Into<String>) {
        let event = event.into();
        log::debug!("{event}");
        *self.tally.entry(event).or_default() += 1;
    }

    fn has_neighbour(&self) -> bool {
        let drives = &self.machine.hardware().drives;
        drives.iter().any(Drive::has_greedy_neighbour)
    }

    /// Runs an operation as a user of a daemon would: it waits while the worker makes room.
    /// `None` if it was refused for lack of that.
    fn attempt<T>(&mut self, operation: impl Fn(&Filesystem) -> Result<T>) -> Option<T> {
        let volume = std::sync::Arc::clone(&self.mount.volume);
        let mut is_hopeful = true;
        loop {
            match operation(&self.mount.fs) {
                Ok(value) => return Some(value),
                Err(errno) => assert_eq!(errno, Errno(libc::ENOSPC)),
            }
            assert_eq!(volume.committer.error(), None);
            let (progress, need) = (volume.space.progress_count(), volume.space.wanted());
            if !is_hopeful || need.is_none() {
                return None;
            }
            while volume.space.wanted().is_some() {
                self.mount.worker.step();
            }
            is_hopeful = volume.space.progress_count() > progress;
            if need == Some(crate::volume::Need::Overwrite) && is_hopeful {
                self.count("overwrites that waited for the mover");
            }
        }
    }

    /// What may happen between two operations.
    fn pass_time(&mut self) {
        if self.neighbour_in == Some(0) {
            self.count("greedy neighbours");
            self.has_had_neighbour = true;
            let everywhere = self.random.u32(..4) > 0;
            for drive in &mut self.machine.hardware().drives {
                drive.set_greedy_neighbour(everywhere || self.random.bool());
            }
            // While the volume has yet to notice.
            if self.random.u32(..3) == 0 {
                self.crash();
            }
        }
        self.neighbour_in = self.neighbour_in.and_then(|left| left.checked_sub(1));
        if self.random.u32(..self.timer_period) == 0 {
            self.mount.volume.check_members();
            self.commit();
            (0..self.random.u32(..6)).for_each(|_| _ = self.mount.worker.step());
        }
    }

    fn commit(&mut self) {
        self.mount.volume.committer.commit_periodically();
        assert_eq!(self.mount.volume.committer.error(), None);
        if self.has_neighbour() {
            self.count("commits beside a greedy neighbour");
        }
    }

    /// Syncs, cuts the power somewhere in the next commit, and mounts again.
    fn crash(&mut self) {
        self.count(match self.has_neighbour() {
            true => "crashes beside a greedy neighbour",
            false => "crashes",
        });
        self.mount.volume.committer.sync().expect("a sync");
        self.machine.hardware().crash_in = Some(self.random.u32(..50));
        let _ = self.mount.volume.committer.commit();
        self.machine.disarm();
        self.machine.restart(true);
        self.mount = self.machine.mount(Options::default()).expect("mounting");
        assert!(self.mount.volume.space.is_writable());
        self.commit();
        self.check_files();
    }

    fn fill(&mut self, takes_snapshots: bool) {
        if self.random.u32(..3) == 0 {
            self.neighbour_in = Some(super::workload::any_scale(&mut self.random, 12));
        }
        let main = Way::ALL[self.random.usize(..Way::ALL.len())];
        let other = Way::ALL[self.random.usize(..Way::ALL.len())];
        // Small records take long to fill a volume with, so most seeds leave them only the end.
        let bulk = [Way::Data, Way::Attributes][self.random.usize(..2)];
        let left_bytes = match self.random.u32(..50) {
            0 => u64::MAX,
            _ => self.random.u64(..1 << 20),
        };
        while self.mount.volume.space.usage().free_bytes > left_bytes && self.add(bulk) {
            self.pass_time();
        }
        if takes_snapshots {
            self.take_snapshot();
        }
        loop {
            let way = [main, other][usize::from(self.random.u32(..30) == 0)];
            if !self.add(way) {
                break;
            }
            self.pass_time();
        }
        if !self.has_had_neighbour {
            self.count(format!("filled by: {main:?}"));
            let free = self.mount.volume.space.usage().free_bytes;
            assert!(free < 2 << 20, "refused with {free} bytes free");
        }
        if self.mount.volume.mirror.used_bytes() > 3 * MARGIN_BYTES {
            self.count("metadata of three times the margin");
        }
        if takes_snapshots {
            self.take_snapshot();
        }
        if self.random.u32(..4) == 0 {
            self.neighbour_in = Some(self.random.u32(..200));
        }
    }

    fn take_snapshot(&mut self) {
        let (fs, name) = (&self.mount.fs, self.snapshots.len().to_string());
        match fs.take_snapshot(&name, SnapshotKind::Manual, 0) {
            Ok(()) => {
                let generation = snapshots::find(fs, &name).expect("a snapshot");
                let root = node_id::in_snapshot(generation, InodeId::ROOT);
                self.snapshots.push((root, self.files.clone()));
            }
            Err(error) => assert_eq!(error.refusal, Refusal::Full, "{error}"),
        }
    }

    fn delete_snapshots(&mut self) {
        let mut names = Vec::from_iter((0..self.snapshots.len()).map(|it| it.to_string()));
        self.random.shuffle(&mut names);
        self.snapshots.clear();
        for name in names {
            self.mount
                .jobs
                .delete_snapshots(&[name])
                .expect("deleting a snapshot");
            self.count("snapshots deleted on a full volume");
            self.pass_time();
        }
    }

    /// Changes that add no data, on a volume that is full.
    fn churn(&mut self) {
        for _ in 0..super::workload::any_scale(&mut self.random, 9) {
            self.change_a_file();
            self.pass_time();
        }
        if self.random.u32(..6) == 0 {
            self.crash();
        }
    }

    fn delete_one_in(&mut self, share: usize) {
        self.random.shuffle(&mut self.files);
        if self.has_neighbour() {
            self.count("deletes beside a greedy neighbour");
        }
        for _ in 0..self.files.len().div_ceil(share) {
            let file = self.files.pop().expect("a file");
            if let Err(errno) = file.delete(&self.mount.fs) {
                assert!(
                    errno == Errno(libc::ENOSPC) && !self.snapshots.is_empty(),
                    "deleting: {errno}"
                );
                self.count("deletes refused for a snapshot");
                return self.files.push(file);
            }
            self.pass_time();
        }
    }

    fn empty(&mut self, free_at_first: u64) {
        self.neighbour_in = None;
        // It keeps what it has taken.
        let stays = self.random.bool();
        for drive in &mut self.machine.hardware().drives {
            drive.set_greedy_neighbour(stays && drive.has_greedy_neighbour());
        }
        self.delete_snapshots();
        self.delete_one_in(1);
        // The worker's own changes wait for the timer too.
        for _ in 0..2 {
            self.commit();
            assert!(self.mount.settle_until(|_| true));
        }
        let volume = &self.mount.volume;
        assert_eq!(volume.committer.error(), None);
        assert_eq!(self.mount.fs.inode_count(), Ok(1));
        let used = volume.space.usage().used_bytes;
        assert!(used < 512 << 10, "{used} bytes are still in use");

        self.machine.cure();
        let is_healthy = |mount: &Mount| mount.jobs.status().state == VolumeState::Healthy;
        assert!(self.mount.settle_until(is_healthy));
        let rooms = crate::store::rooms(&self.mount.volume.members.all());
        let free = self.mount.volume.space.usage().free_bytes;
        let allowed = rooms.len() as u64 * (768 << 10);
        assert!(free + allowed > free_at_first, "{free} of {free_at_first}");
        assert!(self.add(Way::Data));
        self.count("emptied");
    }

    fn check_files(&mut self) {
        let volume = &self.mount.volume;
        let mut listed = 0;
        let count = |_, _: &_| {
            listed += 1;
            true
        };
        self.mount
            .fs
            .list(InodeId::ROOT, 2, count)
            .expect("listing");
        assert_eq!(listed, self.files.len());
        let snapshots = self.snapshots.iter().map(|(root, files)| (*root, files));
        for (root, files) in snapshots.chain([(InodeId::ROOT, &self.files)]) {
            files
                .iter()
                .for_each(|file| file.check(&self.mount.fs, root));
        }
        if !self.has_had_neighbour {
            let members = volume.members.all();
            let is_whole = |member: &std::sync::Arc<crate::member::Member>| {
                member.owed_bytes.load(std::sync::atomic::Ordering::Relaxed) == 0
            };
            assert!(members.iter().all(is_whole), "a member has turned stale");
        }
    }
}
