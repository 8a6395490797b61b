//! The commands that an operator gives in the middle of the faults.

use super::budget::drive_of;
use super::features::COMPRESSIONS;
use super::mount::DRIVE_BYTES;
use super::simulator::{SHAPES, Simulator};
use crate::jobs::{JobKind, Order, Request, Steering};
use crate::store::Compression;
use crate::volume::Error;

/// Bounds the cost of a seed.
const MOST_DRIVES: usize = 11;

impl Simulator {
    pub fn sweep(&mut self) {
        let request = [Request::Scrub, Request::Compact][self.random.usize(..2)].clone();
        let started = self.mount.jobs.submit(request.clone());
        self.note_start(&format!("{request:?}"), started);
    }

    pub fn steer_a_job(&mut self) {
        let jobs = self.mount.jobs.status().jobs;
        let Some(job) = self
            .random
            .choice(jobs)
            .filter(|job| job.kind != JobKind::CatchUp)
        else {
            return;
        };
        let steering =
            [Steering::Pause, Steering::Resume, Steering::Cancel][self.random.usize(..3)];
        let id = Some(job.id).filter(|_| self.random.bool());
        if steering == Steering::Cancel {
            self.started_jobs.clear();
        }
        match self.mount.jobs.obey(Order::Steer(steering, id)) {
            Ok(_) => self.count(format!("jobs told to {steering:?}: {:?}", job.kind)),
            Err(refusal) => log::debug!("{steering:?} is refused: {refusal}"),
        }
    }

    pub fn rename(&mut self) {
        let name = self.random.u8(..).to_string();
        if self
            .mount
            .jobs
            .obey(Order::Rename(name.clone().into()))
            .is_ok()
        {
            self.names.clear();
        }
        self.names.push(Some(name));
    }

    /// Only on a volume that began with compression, so that others go on having none.
    pub fn set_compression(&mut self) {
        if self.machine.hardware().features.compression == Compression::Off {
            return;
        }
        let compression = COMPRESSIONS[self.random.usize(..COMPRESSIONS.len())];
        if self.mount.jobs.obey(Order::Compress(compression)).is_ok() {
            self.count("changes of compression");
        }
    }

    pub fn change_members(&mut self) {
        let (jobs, volume) = (self.mount.jobs.clone(), self.mount.volume.clone());
        let members = volume.members.all();
        let member = &members[self.random.usize(..members.len())];
        let may_grow =
            volume.space.is_writable() && self.machine.hardware().drives.len() < MOST_DRIVES;
        match self.random.u32(..4) {
            0 if may_grow => {
                let drive = self.spare_drive();
                self.note_start("Add", jobs.add(&[self.machine.directory(drive)]));
            }
            1 if may_grow => {
                let lost = members.iter().find(|it| it.sound_link().is_none());
                let (old, drive) = match lost {
                    Some(lost) if self.random.bool() => (lost, drive_of(lost)),
                    _ => (lost.unwrap_or(member), self.spare_drive()),
                };
                log::debug!("replacing member {} with drive {drive}", old.id);
                self.note_start("Replace", jobs.replace(old, &self.machine.directory(drive)));
            }
            2 => {
                log::debug!("removing member {}", member.id);
                let member = member.id.to_string();
                self.note_start(
                    "Remove",
                    jobs.submit(Request::Remove {
                        member,
                        accept_loss: false,
                    }),
                );
            }
            _ => self.reshape(volume.members.staying().len()),
        }
    }

    /// A new drive, or one that an earlier command may have left something on.
    fn spare_drive(&mut self) -> usize {
        let members = self.mount.volume.members.all();
        let drives = 0..self.machine.hardware().drives.len();
        // A struck drive may have cost one member already, and must not cost a second.
        let unstruck = drives.filter(|drive| !self.budget.struck.contains_key(drive));
        let mut unused = unstruck.filter(|&drive| members.iter().all(|it| drive_of(it) != drive));
        let used_before = unused.next_back().filter(|_| self.random.bool());
        used_before.unwrap_or_else(|| {
            let bytes = DRIVE_BYTES + self.random.usize(..3) * DRIVE_BYTES / 2;
            self.machine.add_drive(bytes)
        })
    }

    fn reshape(&mut self, members: usize) {
        let fits = |&(_, k, m): &_| k + m <= members && m >= self.budget.struck.len();
        let shapes: Vec<_> = SHAPES.into_iter().filter(fits).collect();
        let Some((family, k, m)) = self.random.choice(shapes) else {
            return;
        };
        log::debug!("reshaping to {family} {k}+{m}");
        self.budget.most_drives = self.budget.most_drives.min(m);
        let request = Request::Reshape {
            k: Some(k),
            m: Some(m),
            code: Some(family.to_string()),
            recompress: self.random.bool(),
        };
        self.note_start("Reshape", self.mount.jobs.submit(request));
    }

    fn note_start(&mut self, command: &str, started: Result<u64, Error>) {
        match started {
            Ok(job) => {
                self.count(format!("jobs begun: {command}"));
                self.started_jobs.insert(job);
            }
            Err(_) if self.machine.has_crashed() => {
                self.count(format!("crashes beginning {command}"))
            }
            Err(refusal) => log::debug!("{command} is refused: {refusal}"),
        }
    }

    /// A fault may make a job fail, and never makes it find a file damaged.
    pub fn check_finished_jobs(&mut self) {
        for job in self.started_jobs.clone() {
            match self.mount.jobs.job(job).expect("a known job").outcome {
                None => continue,
                Some(Ok(report)) => assert_eq!(report.damaged_files, [""; 0]),
                Some(Err(error)) => assert!(!self.budget.is_unspent(), "job {job}: {error}"),
            }
            self.started_jobs.remove(&job);
        }
    }
}
