//! The jobs that users start. Each visits the segments in order, one to a step.
//!
//! A job that moves data never fails. What it cannot move it passes over, and then it waits, and
//! goes round again when the members change.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::board::{Running, bytes_left, concerns, job_key, kind, repaired_blocks, used_bytes};
use super::damage::damaged_files;
use super::reclaim::ON_DEMAND;
use super::relocate::OnLoss;
use super::{Holdup, JobReport, Result, Worker};
use crate::base::sync::Instant;
use crate::member::Member;
use crate::meta::format::{Job, Task};
use crate::store::{Segment, SegmentId};

/// For a request to be begun, before the worker sees to its other chores.
const PATIENCE: Duration = Duration::from_millis(100);

fn moves_data(task: Task) -> bool {
    matches!(task, Task::Reshape | Task::Evacuate { .. })
}

impl Worker {
    pub(super) fn advance_a_job(&mut self) -> bool {
        let next = self.jobs.board.lock().queue().into_iter().next();
        let Some((id, running)) = next.filter(|(_, running)| !running.is_parked) else {
            return false;
        };
        let task = running.job.task;
        if moves_data(task) && !self.volume.is_writable() {
            self.park(id, Holdup::NoMajority);
            return true;
        }
        match self.advance(id, &running) {
            Ok(None) => {}
            Ok(Some(report)) => self.finish(id, task, Ok(report)),
            Err(error) if moves_data(task) => self.park(id, Holdup::NoRoom(error.to_string())),
            Err(error) => self.finish(id, task, Err(error.to_string())),
        }
        self.jobs.board.lock().hold_room(&self.volume);
        true
    }

    fn finish(&mut self, id: u64, task: Task, outcome: std::result::Result<JobReport, String>) {
        let kind = kind(task);
        match &outcome {
            Ok(_) => log::info!("{kind:?} is done"),
            Err(error) => {
                self.volume.update(|state| state.tables.remove(job_key(id)));
                log::error!("{kind:?} has failed: {error}");
            }
        }
        let _ = self.list_damage();
        self.jobs.board.lock().finish(id, outcome);
        self.jobs.wake_all();
    }

    /// For a failure that may not last. Whatever it interrupted is looked at again.
    fn park(&mut self, id: u64, holdup: Holdup) {
        self.jobs.edit(id, |running| {
            running.should_look_again = true;
            wait(running, holdup);
        });
    }

    fn advance(&mut self, id: u64, running: &Running) -> Result<Option<JobReport>> {
        let job = running.job;
        if running.progress.began.is_none() {
            (self.jobs).edit(id, |running| running.progress.began = Some(Instant::now()));
            self.prepare(job.task)?;
        }
        // A flush that began before the job did may still be writing the old way.
        let next = self.volume.between_flushes(|_| {
            self.volume.view(|state| {
                let mut later = state.segments.range(job.next..);
                later.find(|segment| concerns(&job, segment)).cloned()
            })
        });
        let Some(segment) = next else {
            return self.end_round(id, running);
        };
        let visited = self.visit(&job, &segment);
        let repairs = repaired_blocks(&self.volume);
        self.jobs.edit(id, |running| {
            let new_repairs = repairs - std::mem::replace(&mut running.repairs_seen, repairs);
            running.job.repaired_blocks = job.repaired_blocks.saturating_add(new_repairs);
            running.job.next = SegmentId(segment.id.0.saturating_add(1));
            match &visited {
                Ok(None) => running.progress.done_bytes += segment.data_bytes(),
                Ok(holdup) => running.holdup.clone_from(holdup),
                Err(_) => {}
            }
            running.is_waiting &= !matches!(visited, Ok(None));
        });
        visited.map(|_| None)
    }

    /// Returns why the segment was passed over, if it was.
    fn visit(&mut self, job: &Job, segment: &Segment) -> Result<Option<Holdup>> {
        match job.task {
            Task::Scrub => self.mend(segment.id, u64::MAX)?,
            Task::Compact => self.tidy(segment.id, ON_DEMAND)?,
            Task::Reshape if segment.layout == self.volume.config().layout => {
                self.rebalance(segment.id)?
            }
            Task::Reshape => return Ok((!self.rewrite(segment.id)?).then_some(Holdup::Unreadable)),
            Task::Evacuate { member, successor } => {
                let on_loss = if job.accepts_loss {
                    OnLoss::Accept
                } else {
                    OnLoss::Wait
                };
                return self.evacuate(segment, (member, successor), on_loss);
            }
        }
        Ok(None)
    }

    fn end_round(&mut self, id: u64, running: &Running) -> Result<Option<JobReport>> {
        let _ = self.finish_checks();
        // A member may have returned or lost a file behind the cursor.
        while self.catch_up_a_segment()? {
            if self.jobs.is_stopping() {
                return Ok(None);
            }
            self.make_room()?;
        }
        // A request may change the job, or the layout that it is for.
        let jobs = Arc::clone(&self.jobs);
        let no_request = moves_data(running.job.task).then(|| jobs.requests.try_lock_for(PATIENCE));
        if matches!(no_request, Some(None)) {
            return Ok(None);
        }
        let layout = self.volume.config().layout;
        let is_left = |segment: &&Arc<Segment>| match running.job.task {
            Task::Reshape => segment.layout != layout,
            Task::Evacuate { member, .. } => segment.shard_on(member).is_some(),
            Task::Scrub | Task::Compact => false,
        };
        let first_left = self.volume.between_flushes(|_| {
            (self.volume).view(|state| state.segments.range(..).find(is_left).map(|it| it.id))
        });
        let Some(next) = first_left else {
            return self.conclude(id, running).map(Some);
        };
        let left_bytes = bytes_left(
            &self.volume,
            &Job {
                next,
                ..running.job
            },
        );
        self.jobs.edit(id, |running| {
            running.job.next = next;
            running.progress.done_bytes = running.progress.total_bytes.saturating_sub(left_bytes);
            if !std::mem::take(&mut running.should_look_again) {
                wait(
                    running,
                    running.holdup.clone().unwrap_or(Holdup::Unreadable),
                );
            }
        });
        Ok(None)
    }

    fn prepare(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Scrub => {
                self.volume.mirror.lost_pages.store(0, Relaxed);
                self.volume.mirror.check_all();
                self.volume
                    .members
                    .sound_links()
                    .iter()
                    .for_each(|link| link.needs_audit.store(true, Relaxed));
            }
            Task::Compact => while self.volume.reap_orphans()? {},
            Task::Reshape | Task::Evacuate { .. } => {}
        }
        // Failures here show in the status, and are no reason to leave the data unchecked.
        let _ = self.finish_checks();
        Ok(())
    }

    /// A job is done only when its result is durable.
    fn conclude(&mut self, id: u64, running: &Running) -> Result<JobReport> {
        let volume = Arc::clone(&self.volume);
        let repaired_blocks = running
            .job
            .repaired_blocks
            .saturating_add(repaired_blocks(&volume) - running.repairs_seen);
        volume.update(|state| state.tables.remove(job_key(id)));
        match running.job.task {
            Task::Scrub => self.conclude_scrub(repaired_blocks)?,
            Task::Compact => self.compact_metadata()?,
            Task::Evacuate { member, .. } => volume.drop_member(member)?,
            Task::Reshape => {}
        }
        volume.commit()?;
        let reclaimed_bytes = running.used_at_start.saturating_sub(used_bytes(&volume));
        Ok(JobReport {
            repaired_blocks,
            reclaimed_bytes,
            damaged_files: damaged_files(&volume, usize::MAX)?,
        })
    }

    fn conclude_scrub(&mut self, repaired_blocks: u64) -> Result<()> {
        if self.volume.mirror.lost_pages.load(Relaxed) > 0
            || self.volume.view(|state| state.tables.failure.is_some())
        {
            self.read_all_metadata();
        }
        let now = self
            .volume
            .host
            .now()
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        self.volume
            .change_config(|config| config.last_scrub = Some((now.as_secs(), repaired_blocks)))
    }

    fn compact_metadata(&mut self) -> Result<()> {
        while self.free_dead_segments()? {}
        self.volume.commit()?;
        self.volume.shrink_metadata(&mut self.density)
    }

    /// An `add` that was cut short leaves such a member.
    pub(super) fn drop_an_empty_member(&mut self) -> Result<bool> {
        let jobs = Arc::clone(&self.jobs);
        let Some(_no_request) = jobs
            .requests
            .try_lock()
            .filter(|_| self.volume.is_writable())
        else {
            return Ok(false);
        };
        let is_spent = |member: &Arc<Member>| {
            let (member, successor) = (member.id, None);
            let has_job = jobs
                .board
                .lock()
                .doing(Task::Evacuate { member, successor })
                .is_some();
            !has_job && !self.volume.view(|state| state.segments.any_on(member))
        };
        let mut leaving = self
            .volume
            .members
            .all()
            .into_iter()
            .filter(|it| it.is_leaving());
        match leaving.find(is_spent) {
            Some(member) => self.volume.drop_member(member.id).map(|()| true),
            None => self.volume.forget_spent_donors(),
        }
    }
}

fn wait(running: &mut Running, holdup: Holdup) {
    if !running.is_waiting || running.holdup.as_ref() != Some(&holdup) {
        log::warn!("{:?} is waiting: {holdup}", kind(running.job.task));
    }
    (running.is_parked, running.is_waiting) = (true, true);
    running.holdup = Some(holdup);
}
