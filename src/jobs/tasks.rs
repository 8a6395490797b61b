//! The jobs that users start. Each visits the segments in order, a few to a step.
//!
//! A job that moves data never fails. What it cannot move it passes over, and then it waits, and
//! goes round again when the members change.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::board::{
    Outcome, Running, concerns, describe, kind, must_move, repaired_blocks, used_bytes,
};
use super::damage::damaged_files;
use super::reclaim::ON_DEMAND;
use super::relocate::{Holdups, OnLoss};
use super::{Holdup, JobReport, Result, Worker};
use crate::base::sync::{Instant, MutexGuard};
use crate::member::Member;
use crate::meta::format::{Job, Spread, Task, Topic};
use crate::store::{Compression, Segment, SegmentId};
use crate::text;
use crate::volume::{Eagerness, Error, Refusal};

/// For a request to be begun, before the worker sees to its other chores.
const PATIENCE: Duration = Duration::from_millis(100);
const SEGMENTS_PER_READ: usize = 16;
/// Spent on segments that the job has nothing to do with.
const MOST_READS_PER_STEP: usize = 32;

const NO_ROOM_TO_EXPAND: &str = "with the weaker compression the rest may not fit; make room, set the earlier compression again, or cancel the job";

fn moves_data(task: Task) -> bool {
    matches!(task, Task::Reshape | Task::Evacuate { .. })
}

fn result(task: Task, report: &JobReport) -> String {
    let gain = match task {
        Task::Compact => format!("{} reclaimed", text::size(report.reclaimed_bytes)),
        _ => format!("{} repaired", text::count(report.repaired_blocks, "block")),
    };
    let damaged = text::count(report.damaged_files.len() as u64, "damaged file");
    format!("{gain}, {damaged}")
}

impl Worker {
    pub(super) fn advance_a_job(&mut self) -> bool {
        let jobs = Arc::clone(&self.jobs);
        let stepping = jobs.stepping.lock();
        let next = jobs.board.lock().queue().into_iter().next();
        let Some((id, running)) = next.filter(|(_, running)| !running.is_resting()) else {
            return false;
        };
        // Now, while a member that it drops can still be named.
        let (task, name) = (running.job.task, describe(&self.volume, &running.job));
        if moves_data(task) && !self.volume.space.is_writable() {
            self.park(id, Holdup::NoMajority);
            return true;
        }
        match self.advance(id, &running) {
            Ok(None) => {}
            Ok(Some(report)) => self.finish(id, (&name, task), Ok(report)),
            Err(error) if moves_data(task) => self.park(id, Holdup::NoRoom(error.to_string())),
            Err(error) => self.finish(id, (&name, task), Err(error.to_string())),
        }
        jobs.board.lock().hold_room(&self.volume);
        // Whoever waits to pause or cancel a job goes before the next step.
        MutexGuard::unlock_fair(stepping);
        true
    }

    fn finish(&mut self, id: u64, (name, task): (&str, Task), outcome: Outcome) {
        let (level, news) = match &outcome {
            Ok(report) => (
                log::Level::Info,
                format!("{name} is done: {}", result(task, report)),
            ),
            Err(error) => (log::Level::Error, format!("{name} has failed: {error}")),
        };
        log::log!(level, "{news}");
        self.volume.history.record(Topic::Result, news);
        let _ = self.list_damage();
        self.jobs.end(id, outcome);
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
        self.volume.buffer.settled_end();
        let Some((segments, next)) = self.upcoming(&job)? else {
            return self.end_round(id, running);
        };
        if let (Task::Compact, [segment]) = (job.task, &segments[..])
            && self.defragment_around(segment.id)?
        {
            return Ok(None);
        }
        let visited = self.visit(&job, &segments);
        let repairs = repaired_blocks(&self.volume);
        self.jobs.edit(id, |running| {
            let new_repairs = repairs - std::mem::replace(&mut running.repairs_seen, repairs);
            running.job.repaired_blocks = job.repaired_blocks.saturating_add(new_repairs);
            running.job.next = next;
            for segment in &segments {
                match visited.as_ref().map(|holdups| holdups.get(&segment.id)) {
                    Ok(None) => {
                        let bytes = segment.data_bytes();
                        running.progress.done_bytes += bytes;
                        running.job.done_bytes = running.job.done_bytes.saturating_add(bytes);
                        running.is_waiting = false;
                        continue;
                    }
                    Ok(holdup) => running.holdup = holdup.cloned(),
                    Err(_) => {}
                }
                running.first_passed.get_or_insert(segment.id);
            }
        });
        visited.map(|_| None)
    }

    /// The segments for one step, which may be none, and where that leaves the cursor. `None` at the end.
    fn upcoming(&self, job: &Job) -> Result<Option<(Vec<Arc<Segment>>, SegmentId)>> {
        let wanted = match job.task {
            Task::Scrub | Task::Evacuate { .. } => self.batch_size(),
            Task::Compact | Task::Reshape => 1,
        };
        let (mut found, mut next) = (Vec::new(), job.next);
        for _ in 0..MOST_READS_PER_STEP {
            let mut segments = self.volume.ledger.segments_from(next, SEGMENTS_PER_READ)?;
            segments.retain(|segment| segment.id < job.end);
            let is_last = segments.len() < SEGMENTS_PER_READ;
            for segment in segments {
                next = SegmentId(segment.id.0 + 1);
                found.extend(concerns(job, &segment).then_some(segment));
                if found.len() == wanted {
                    return Ok(Some((found, next)));
                }
            }
            if is_last {
                return Ok((!found.is_empty()).then_some((found, next)));
            }
        }
        Ok(Some((found, next)))
    }

    fn visit(&mut self, job: &Job, segments: &[Arc<Segment>]) -> Result<Holdups> {
        let (ids, mut holdups) = (
            Vec::from_iter(segments.iter().map(|it| it.id)),
            Holdups::new(),
        );
        match job.task {
            Task::Scrub => self.mend(&ids, |_| true)?,
            Task::Compact => {
                for id in ids {
                    match self.tidy(id, ON_DEMAND) {
                        // The later segments and the metadata may have space to free without a move.
                        Err(error) if error.refusal == Refusal::Full => {
                            holdups.insert(id, Holdup::NoRoom(error.to_string()));
                        }
                        outcome => outcome?,
                    }
                }
            }
            Task::Reshape => {
                for segment in segments {
                    let config = self.volume.roster.config();
                    let compression = job.recompresses.then_some(config.compression);
                    if !must_move(job, &Spread::of(segment), &config) {
                        self.rebalance(segment.id)?;
                    } else if compression.is_some_and(|it| self.could_fill_up(segment, it)) {
                        holdups.insert(segment.id, Holdup::NoRoom(NO_ROOM_TO_EXPAND.into()));
                    } else if !self.rewrite_as(segment.id, (0, compression))? {
                        holdups.insert(segment.id, Holdup::Unreadable);
                    }
                }
            }
            Task::Evacuate { member, successor } => {
                let on_loss = if job.accepts_loss {
                    OnLoss::Accept
                } else {
                    OnLoss::Wait
                };
                return self.evacuate(segments, (member, successor), on_loss);
            }
        }
        Ok(holdups)
    }

    /// A weaker compression can take all that this one saves. Users come first for the last of the room.
    fn could_fill_up(&self, segment: &Segment, compression: Compression) -> bool {
        self.volume.space.update();
        let usage = self.volume.space.usage();
        compression < segment.compression
            && segment.saved_bytes > usage.free_bytes.saturating_sub(usage.used_bytes / 16)
    }

    fn end_round(&mut self, id: u64, running: &Running) -> Result<Option<JobReport>> {
        // A member may have returned or lost a file behind the cursor.
        if self.check_some().unwrap_or(false) || self.catch_up()? {
            return Ok(None);
        }
        if running.job.task == Task::Compact {
            if self.compact_metadata()? {
                return Ok(None);
            }
            if let Some(holdup) = &running.holdup {
                return Err(Error::other(format!(
                    "some data could not be moved: {holdup}"
                )));
            }
        }
        // A request may change the job, or the layout that it is for.
        let jobs = Arc::clone(&self.jobs);
        let no_request = moves_data(running.job.task).then(|| jobs.requests.try_lock_for(PATIENCE));
        if matches!(no_request, Some(None)) {
            return Ok(None);
        }
        let config = self.volume.roster.config();
        // A request may also have made it a job that recompresses.
        let job = jobs
            .board
            .lock()
            .unfinished
            .get(&id)
            .map_or(running.job, |it| it.job);
        let is_left = |spread: &Spread| must_move(&job, spread, &config);
        self.volume.buffer.settled_end();
        let Some(left_bytes) = self.volume.ledger.totals().data_bytes_in(is_left) else {
            return self.conclude(id, running).map(Some);
        };
        self.jobs.edit(id, |running| {
            let first_passed = running
                .first_passed
                .take()
                .filter(|_| !running.should_look_again);
            running.job.next = first_passed.unwrap_or(SegmentId(0));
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
            Task::Compact => {
                // One that was cancelled may have left this.
                self.compaction = None;
                while self.fs.reap_orphans()? || self.sweep_snapshots()? {}
            }
            Task::Reshape | Task::Evacuate { .. } => {}
        }
        // Failures here show in the status, and are no reason to leave the data unchecked.
        let _ = self.check_some();
        Ok(())
    }

    /// A job is done only when its result is durable.
    fn conclude(&mut self, id: u64, running: &Running) -> Result<JobReport> {
        let volume = Arc::clone(&self.volume);
        let repaired_blocks = running
            .job
            .repaired_blocks
            .saturating_add(repaired_blocks(&volume) - running.repairs_seen);
        volume.ledger.remove_job(id);
        match running.job.task {
            Task::Scrub => self.conclude_scrub(repaired_blocks)?,
            Task::Evacuate { member, .. } => volume.membership.drop_member(member)?,
            Task::Compact | Task::Reshape => {}
        }
        volume.committer.commit()?;
        let reclaimed_bytes = running.used_at_start.saturating_sub(used_bytes(&volume));
        Ok(JobReport {
            repaired_blocks,
            reclaimed_bytes,
            damaged_files: damaged_files(&volume.ledger, usize::MAX)?,
        })
    }

    fn conclude_scrub(&mut self, repaired_blocks: u64) -> Result<()> {
        if self.volume.mirror.lost_pages.load(Relaxed) > 0 || self.volume.ledger.has_failed() {
            // A page with no good copy matters only if redb still uses it.
            self.volume.ledger.read_everything();
        }
        let now = self
            .volume
            .host
            .now()
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        self.volume
            .membership
            .change_config(|config| config.last_scrub = Some((now.as_secs(), repaired_blocks)))
    }

    /// Does a step of it. Returns whether there is more.
    fn compact_metadata(&mut self) -> Result<bool> {
        if self.compaction.is_none() && self.free_dead_segments()? {
            return Ok(true);
        }
        let shrinker = &self.volume.shrinker;
        self.compaction = match self.compaction.take() {
            None => shrinker.begin(Eagerness::OnDemand, &mut self.density)?,
            Some(now) => shrinker.step(now, &mut self.density)?,
        };
        Ok(self.compaction.is_some())
    }

    /// An `add` that was cut short leaves such a member.
    pub(super) fn drop_an_empty_member(&mut self) -> Result<bool> {
        let jobs = Arc::clone(&self.jobs);
        let Some(_no_request) = jobs
            .requests
            .try_lock()
            .filter(|_| self.volume.space.is_writable())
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
            !has_job && self.volume.ledger.totals().on(member).shards == 0
        };
        let mut leaving = self
            .volume
            .members
            .all()
            .into_iter()
            .filter(|it| it.is_leaving());
        match leaving.find(is_spent) {
            Some(member) => self.volume.membership.drop_member(member.id).map(|()| true),
            None => self.volume.membership.forget_spent_donors(),
        }
    }
}

fn wait(running: &mut Running, holdup: Holdup) {
    if !running.is_waiting || running.holdup.as_ref() != Some(&holdup) {
        log::warn!(
            "{} is waiting: {holdup}",
            text::name(kind(running.job.task))
        );
    }
    (running.is_parked, running.is_waiting) = (true, true);
    running.holdup = Some(holdup);
}
