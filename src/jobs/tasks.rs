//! The jobs that users start. Each visits the segments in order, one to a step.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use super::board::{Running, concerns, job_key, kind, repaired_blocks, used_bytes};
use super::damage::damaged_files;
use super::reclaim::ON_DEMAND;
use super::{JobReport, Result, Worker};
use crate::fs::Error;
use crate::member::MemberId;
use crate::meta::format::Task;
use crate::store::{Room, Segment, SegmentId, choose, rooms};

impl Worker {
    pub(super) fn advance_a_job(&mut self) -> bool {
        let Some((id, running)) = self.jobs.board.lock().queue().into_iter().next() else {
            return false;
        };
        if let Some(outcome) = self.advance(id, running).transpose() {
            self.finish(id, running.job.task, outcome);
        }
        self.jobs.board.lock().hold_room(&self.volume);
        true
    }

    fn finish(&mut self, id: u64, task: Task, outcome: Result<JobReport>) {
        let outcome = outcome.map_err(|error| {
            self.volume.update(|state| state.tables.remove(job_key(id)));
            error.to_string()
        });
        let kind = kind(task);
        match &outcome {
            Ok(_) => log::info!("{kind:?} is done"),
            Err(error) => log::error!("{kind:?} has failed: {error}"),
        }
        let _ = self.list_damage();
        self.jobs.board.lock().finish(id, outcome);
    }

    fn advance(&mut self, id: u64, mut running: Running) -> Result<Option<JobReport>> {
        if running.progress.began.is_none() {
            running.progress.began = Some(Instant::now());
            self.prepare(running.job.task)?;
        }
        let job = &mut running.job;
        // A flush that began before the job did may still be writing the old way.
        let next = self.volume.between_flushes(|_| {
            self.volume.view(|state| {
                state
                    .segments
                    .range(job.next..)
                    .find(|segment| concerns(job, segment))
                    .cloned()
            })
        });
        let Some(segment) = next else {
            let _ = self.finish_checks();
            // A member may have returned or lost a file behind the cursor.
            while self.catch_up_a_segment()? {
                if self.jobs.stopping.load(Relaxed) {
                    return Ok(None);
                }
                self.make_room()?;
            }
            return self.conclude(id, &running).map(Some);
        };
        match job.task {
            Task::Scrub => self.mend(segment.id, u64::MAX)?,
            Task::Compact => self.tidy(segment.id, ON_DEMAND)?,
            Task::Reshape if segment.layout == self.volume.config().layout => {
                self.rebalance(segment.id)?
            }
            Task::Reshape => drop(self.rewrite(segment.id)?),
            Task::Evacuate { member, successor } => self.evacuate(&segment, member, successor)?,
        }
        job.next = SegmentId(segment.id.0.saturating_add(1));
        let repairs = repaired_blocks(&self.volume);
        job.repaired_blocks = job
            .repaired_blocks
            .saturating_add(repairs - std::mem::replace(&mut running.repairs_seen, repairs));
        running.progress.done_bytes += segment.data_bytes();
        self.volume
            .update(|state| state.tables.put(job_key(id), job));
        self.jobs.board.lock().unfinished.insert(id, running);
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
        let layout = volume.config().layout;
        let any = |is_left: &dyn Fn(&Segment) -> bool| {
            volume.view(|state| state.segments.range(..).any(|segment| is_left(segment)))
        };
        let unfinished = match running.job.task {
            Task::Reshape => any(&|segment| segment.layout != layout),
            Task::Evacuate { member, .. } => any(&|segment| segment.shard_on(member).is_some()),
            Task::Scrub | Task::Compact => false,
        };
        if unfinished {
            return Err(Error::other(
                "some data could not be read, and stays where it was; bring back the missing members, or delete the files that `twillfs scrub` lists, and run the command again",
            ));
        }
        volume.update(|state| state.tables.remove(job_key(id)));
        match running.job.task {
            Task::Scrub => self.conclude_scrub(repaired_blocks)?,
            Task::Compact => self.compact_metadata()?,
            Task::Evacuate { member, .. } => self.drop_member(member)?,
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
        self.volume.shrink_metadata()
    }

    fn drop_member(&mut self, member: MemberId) -> Result<()> {
        self.volume.wait_for_readers();
        self.volume.drop_member(member)
    }

    /// An `add` that was cut short leaves such a member, and so does deleting what held up a `remove`.
    pub(super) fn drop_an_empty_member(&mut self) -> Result<bool> {
        let jobs = Arc::clone(&self.jobs);
        let leaving = self
            .volume
            .members
            .all()
            .into_iter()
            .filter(|member| member.is_leaving());
        let mut leaving = leaving
            .filter(|_| self.volume.is_writable() && jobs.board.lock().unfinished.is_empty());
        let Some(_no_request) = jobs.requests.try_lock() else {
            return Ok(false);
        };
        let is_empty = |id| {
            self.volume.between_flushes(|_| {
                self.volume.view(|state| {
                    state
                        .segments
                        .range(..)
                        .all(|segment| segment.shard_on(id).is_none())
                })
            })
        };
        let Some(member) = leaving.find(|member| is_empty(member.id)) else {
            return Ok(false);
        };
        self.drop_member(member.id).map(|()| true)
    }

    fn evacuate(
        &mut self,
        segment: &Segment,
        member: MemberId,
        successor: Option<MemberId>,
    ) -> Result<()> {
        let Some(shard) = segment.shard_on(member) else {
            return Ok(());
        };
        let rooms = rooms(&self.volume.members.staying());
        let preferred = rooms
            .iter()
            .find(|room| Some(room.member) == successor && segment.shard_on(room.member).is_none());
        let target = preferred
            .filter(|room| room.free_bytes > 0)
            .copied()
            .or_else(|| best_outside(segment, shard, &rooms));
        // Between the successor's joining and the job's start, a write can land on both members.
        let is_on_successor =
            rooms.iter().any(|room| Some(room.member) == successor) && preferred.is_none();
        match target {
            Some(target) => self.relocate(segment.id, shard, target.member),
            // An older layout may be wider.
            None if is_on_successor || segment.layout != self.volume.config().layout => {
                self.rewrite(segment.id).map(drop)
            }
            None => Err(Error::other(
                "no member is online to take its shards; bring one back or add one, and run the command again",
            )),
        }
    }

    /// Moves shards from the fullest members to emptier ones, as long as that evens them out.
    fn rebalance(&mut self, id: SegmentId) -> Result<()> {
        for _ in 0..self.volume.config().layout.width() {
            let Some(segment) = self.volume.view(|state| state.segments.get(id)) else {
                break;
            };
            let rooms = rooms(&self.volume.members.staying());
            let held = rooms
                .iter()
                .filter_map(|room| Some((segment.shard_on(room.member)?, room)));
            let Some((shard, from)) = held.min_by_key(|(_, room)| room.rank) else {
                break;
            };
            let sharing = |filesystem| {
                other_filesystems(&segment, shard, &rooms)
                    .iter()
                    .filter(|&&other| other == filesystem)
                    .count()
            };
            let improves = |to: &Room| {
                to.free_bytes > segment.shard_bytes()
                    && to.rank - from.rank > i128::from(segment.shard_bytes())
                    && sharing(to.filesystem) <= sharing(from.filesystem)
            };
            let Some(to) = best_outside(&segment, shard, &rooms).filter(improves) else {
                break;
            };
            self.relocate(id, shard, to.member)?;
        }
        Ok(())
    }
}

fn other_filesystems(segment: &Segment, shard: usize, rooms: &[Room]) -> Vec<u64> {
    let others = rooms.iter().filter(|room| {
        segment
            .shard_on(room.member)
            .is_some_and(|held| held != shard)
    });
    others.map(|room| room.filesystem).collect()
}

/// The best new place for a shard, among the members that have none of this segment.
fn best_outside(segment: &Segment, shard: usize, rooms: &[Room]) -> Option<Room> {
    let outside = rooms
        .iter()
        .filter(|room| segment.shard_on(room.member).is_none());
    choose(
        outside.copied().collect(),
        1,
        other_filesystems(segment, shard, rooms),
    )
    .pop()
}
