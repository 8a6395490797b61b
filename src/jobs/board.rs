//! The jobs that are running, waiting or lately finished.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use super::{Holdup, JobKind, JobReport, JobStatus, Result};
use crate::base::sync::Instant;
use crate::member::MemberId;
use crate::meta::format::{Config, Job, Spread, Task};
use crate::store::{Segment, SegmentId};
use crate::volume::Volume;

const FINISHED_KEPT: usize = 64;

pub type Outcome = std::result::Result<JobReport, String>;

#[derive(Default)]
pub struct Board {
    pub unfinished: BTreeMap<u64, Running>,
    /// The unfinished jobs of a volume that is open only for reading.
    suspended: Vec<JobStatus>,
    finished: VecDeque<JobStatus>,
    last_id: u64,
    pub catch_up: Option<Progress>,
    pub sweep: Option<Sweep>,
    /// Since when each lost member has been so, or `None` if the user has cancelled its rebuild.
    pub absences: BTreeMap<MemberId, Option<Instant>>,
}

#[derive(Clone)]
pub struct Running {
    pub job: Job,
    pub progress: Progress,
    /// The volume's count of repairs that `job` has taken into account.
    pub repairs_seen: u64,
    pub used_at_start: u64,
    /// What has last kept it from moving a segment.
    pub holdup: Option<Holdup>,
    /// It has tried all that it can, and rests until it is woken.
    pub is_parked: bool,
    /// It has been parked since it last moved a segment, which is when the user is told.
    pub is_waiting: bool,
    /// Something has changed since it passed the segments behind its cursor.
    pub should_look_again: bool,
    /// The first segment that it has had to pass over in this round.
    pub first_passed: Option<SegmentId>,
}

impl Running {
    fn status(&self, id: u64) -> JobStatus {
        let paused = self.job.is_paused;
        let holdup = self.holdup.clone().filter(|_| self.is_waiting && !paused);
        let waiting = holdup.as_ref().map(Holdup::to_string);
        let waiting = waiting.or(paused.then(|| "it is paused".into()));
        let status = self.progress.status(id, kind(self.job.task));
        JobStatus {
            seconds_left: status.seconds_left.filter(|_| waiting.is_none()),
            waiting,
            paused,
            holdup,
            ..status
        }
    }

    pub fn is_resting(&self) -> bool {
        self.is_parked || self.job.is_paused
    }

    /// For when what held it up may be over.
    pub fn wake(&mut self) {
        (self.is_parked, self.is_waiting, self.should_look_again) = (false, false, true);
    }
}

/// Frees what deleted snapshots held. It has no record, since theirs say all that is left to do.
pub struct Sweep {
    pub id: u64,
    pub progress: Progress,
    pub waiting: Option<String>,
}

impl Sweep {
    fn status(&self) -> JobStatus {
        JobStatus {
            waiting: self.waiting.clone(),
            ..self.progress.status(self.id, JobKind::DeleteSnapshots)
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// When the worker first got to it in this mount.
    pub began: Option<Instant>,
}

pub fn new_job(task: Task, end: SegmentId) -> Job {
    Job {
        task,
        next: SegmentId(0),
        end,
        repaired_blocks: 0,
        accepts_loss: false,
        done_bytes: 0,
        is_paused: false,
        least_m: 0,
        recompresses: false,
    }
}

pub fn repaired_blocks(volume: &Volume) -> u64 {
    volume.store.counters.repaired_blocks.load(Relaxed) + volume.mirror.repaired_pages.load(Relaxed)
}

/// On all members, with the metadata.
pub fn used_bytes(volume: &Volume) -> u64 {
    let metadata = volume.mirror.allocated_bytes();
    let members = volume.members.all().into_iter();
    members
        .map(|it| it.used_bytes.load(Relaxed) + metadata)
        .sum()
}

pub fn kind(task: Task) -> JobKind {
    match task {
        Task::Scrub => JobKind::Scrub,
        Task::Compact => JobKind::Compact,
        Task::Reshape => JobKind::Reshape,
        Task::Evacuate {
            successor: Some(_), ..
        } => JobKind::Replace,
        Task::Evacuate {
            successor: None, ..
        } => JobKind::Remove,
    }
}

/// Whether a job has anything to do with a segment.
pub fn concerns(job: &Job, segment: &Segment) -> bool {
    segment.id < job.end
        && match job.task {
            Task::Evacuate { member, .. } => segment.shard_on(member).is_some(),
            _ => job.least_m == 0 || segment.layout.m() < job.least_m.into(),
        }
}

/// Whether a job cannot end while there are segments like this.
pub fn must_move(job: &Job, spread: &Spread, config: &Config) -> bool {
    match job.task {
        Task::Reshape if job.least_m > 0 => spread.layout.m() < config.layout.m(),
        Task::Reshape => {
            spread.layout != config.layout
                || (job.recompresses && spread.compression != config.compression)
        }
        Task::Evacuate { member, .. } => spread.has_shard_on(member),
        Task::Scrub | Task::Compact => false,
    }
}

/// For the log and the history.
pub fn describe(volume: &Volume, job: &Job) -> String {
    let named = |id| {
        volume
            .members
            .get(id)
            .map_or(format!("member {id}"), |it| it.describe())
    };
    match job.task {
        Task::Scrub => "scrub".into(),
        Task::Compact => "compact".into(),
        Task::Reshape if job.least_m > 0 => format!("reshape back to {}", volume.roster.layout()),
        Task::Reshape if job.recompresses => {
            let (layout, compression) = (volume.roster.layout(), volume.roster.compression());
            format!("reshape to {layout} with compression {compression}")
        }
        Task::Reshape => format!("reshape to {}", volume.roster.layout()),
        Task::Evacuate { member, successor } => match successor {
            Some(successor) => format!("replace {} by {}", named(member), named(successor)),
            None => format!("remove {}", named(member)),
        },
    }
}

fn bytes_left(volume: &Volume, job: &Job) -> u64 {
    let (totals, config) = (volume.ledger.totals(), volume.roster.config());
    match matches!(job.task, Task::Evacuate { .. }) || job.least_m > 0 {
        true => totals
            .data_bytes_in(|it| must_move(job, it, &config))
            .unwrap_or(0),
        false => totals.data_bytes().saturating_sub(job.done_bytes),
    }
}

impl Progress {
    pub fn status(&self, id: u64, kind: JobKind) -> JobStatus {
        let left = self.total_bytes.saturating_sub(self.done_bytes) as f64;
        let seconds_left = self
            .began
            .filter(|_| self.done_bytes > 0)
            .map(|began| (began.elapsed().as_secs_f64() * left / self.done_bytes as f64) as u64);
        JobStatus {
            id,
            kind,
            done_bytes: self.done_bytes.min(self.total_bytes),
            total_bytes: self.total_bytes,
            seconds_left,
            waiting: None,
            paused: false,
            holdup: None,
            outcome: None,
        }
    }
}

impl Board {
    pub fn load(volume: &Volume) -> Result<Self> {
        let mut board = Self::default();
        for (id, job) in volume.ledger.jobs()? {
            board.last_id = id.min(1 << 62);
            board.begin(volume, id, job);
        }
        board.resume_abandoned(volume);
        if volume.roster.is_read_only() {
            let waiting = "it goes on when the volume is mounted for writing";
            let suspend = |status| JobStatus {
                waiting: Some(waiting.into()),
                ..status
            };
            board.suspended = board.statuses().into_iter().map(suspend).collect();
            board.unfinished.clear();
            board.hold_room(volume);
        }
        Ok(board)
    }

    /// Begins the moves that the metadata implies and no job is making: format 1 gave jobs up.
    fn resume_abandoned(&mut self, volume: &Volume) {
        let (layout, totals) = (volume.roster.layout(), volume.ledger.totals());
        // With an earlier layout on record, it was the user who cancelled the job.
        let is_mixed = totals.iter().any(|total| total.spread.layout != layout)
            && volume.roster.config().earlier_layout.is_none();
        let mut leaving = volume.members.all();
        leaving.retain(|member| member.is_leaving() && totals.on(member.id).shards > 0);
        let evacuations = leaving.into_iter().map(|member| Task::Evacuate {
            member: member.id,
            successor: None,
        });
        let mut tasks = Vec::from_iter(evacuations.chain(is_mixed.then_some(Task::Reshape)));
        tasks.retain(|&task| self.doing(task).is_none());
        for task in tasks {
            let (id, job) = (self.next_id(), new_job(task, SegmentId(u64::MAX)));
            volume.ledger.save_job(id, &job);
            self.begin(volume, id, job);
        }
    }

    /// The job with this aim, whoever its successor is.
    pub fn doing(&self, task: Task) -> Option<(u64, &Running)> {
        let mut jobs = self.unfinished.iter().map(|(&id, running)| (id, running));
        jobs.find(|(_, running)| match (running.job.task, task) {
            (Task::Evacuate { member, .. }, Task::Evacuate { member: other, .. }) => {
                member == other
            }
            (doing, _) => doing == task,
        })
    }

    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn begin(&mut self, volume: &Volume, id: u64, job: Job) {
        // A command that opens the volume for its job gets the credit for what opening has repaired.
        let opened_for_it = volume.options.mountpoint.is_none() && volume.background.is_running();
        let repairs_seen = if opened_for_it && self.finished.is_empty() {
            0
        } else {
            repaired_blocks(volume)
        };
        let progress = Progress {
            done_bytes: 0,
            total_bytes: bytes_left(volume, &job),
            began: None,
        };
        self.unfinished.insert(
            id,
            Running {
                job,
                progress,
                repairs_seen,
                used_at_start: used_bytes(volume),
                holdup: None,
                is_parked: false,
                is_waiting: false,
                should_look_again: job.next != SegmentId(0),
                first_passed: None,
            },
        );
        self.hold_room(volume);
    }

    pub fn finish(&mut self, id: u64, outcome: Outcome) {
        let Some(running) = self.unfinished.remove(&id) else {
            return;
        };
        let mut status = running.progress.status(id, kind(running.job.task));
        if outcome.is_ok() {
            status.done_bytes = status.total_bytes;
        }
        self.remember(JobStatus {
            seconds_left: None,
            outcome: Some(outcome),
            ..status
        });
    }

    /// Adding members moves nothing, so that job is over as soon as it is begun.
    pub fn finish_adding(&mut self) -> u64 {
        let (id, outcome) = (self.next_id(), Some(Ok(JobReport::default())));
        self.remember(JobStatus {
            id,
            kind: JobKind::Add,
            done_bytes: 0,
            total_bytes: 0,
            seconds_left: None,
            waiting: None,
            paused: false,
            holdup: None,
            outcome,
        });
        id
    }

    /// Or joins the one under way.
    pub fn begin_sweep(&mut self) -> &mut Sweep {
        self.last_id += u64::from(self.sweep.is_none());
        let (id, progress) = (self.last_id, Progress::default());
        self.sweep.get_or_insert(Sweep {
            id,
            progress,
            waiting: None,
        })
    }

    pub fn finish_sweep(&mut self) {
        if let Some(sweep) = self.sweep.take() {
            let outcome = Some(Ok(JobReport::default()));
            self.remember(JobStatus {
                outcome,
                ..sweep.status()
            });
        }
    }

    fn remember(&mut self, status: JobStatus) {
        self.finished.truncate(FINISHED_KEPT - 1);
        self.finished.push_front(status);
    }

    /// Keeps new data out of the room that the members being emptied still need on the others.
    pub fn hold_room(&self, volume: &Volume) {
        let mut heirs = volume.members.staying();
        heirs.retain(|heir| heir.sound_link().is_some());
        for heir in &heirs {
            let inheritance = |running: &Running| {
                let Task::Evacuate { member, successor } = running.job.task else {
                    return None;
                };
                let left_bytes = volume.members.get(member)?.used_bytes.load(Relaxed);
                match successor {
                    Some(successor) => (successor == heir.id).then_some(left_bytes),
                    None => Some(left_bytes / heirs.len() as u64),
                }
            };
            let bytes = self.unfinished.values().filter_map(inheritance).sum();
            heir.inherited_bytes.store(bytes, Relaxed);
        }
        volume.space.update();
    }

    /// In the order they run: restoring redundancy goes ahead of the rest.
    pub fn queue(&self) -> Vec<(u64, Running)> {
        let mut queue: Vec<_> = self
            .unfinished
            .iter()
            .map(|(&id, running)| (id, running.clone()))
            .collect();
        let is_urgent = |running: &Running| matches!(running.job.task, Task::Evacuate { .. });
        queue.sort_by_key(|(_, running)| (running.is_resting(), !is_urgent(running)));
        queue
    }

    pub fn statuses(&self) -> Vec<JobStatus> {
        let catch_up = self
            .catch_up
            .map(|progress| progress.status(0, JobKind::CatchUp));
        let jobs = self
            .queue()
            .into_iter()
            .map(|(id, running)| running.status(id));
        let suspended = self.suspended.iter().cloned();
        let sweep = self.sweep.as_ref().map(Sweep::status);
        catch_up
            .into_iter()
            .chain(sweep)
            .chain(jobs)
            .chain(suspended)
            .collect()
    }

    pub fn status(&self, id: u64) -> Option<JobStatus> {
        let running = self.unfinished.get(&id).map(|running| running.status(id));
        let sweep = self
            .sweep
            .as_ref()
            .filter(|it| it.id == id)
            .map(Sweep::status);
        running
            .or(sweep)
            .or_else(|| self.finished.iter().find(|status| status.id == id).cloned())
    }
}
