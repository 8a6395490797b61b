//! The commands on snapshots, and the work that they leave for the worker.

use std::collections::BTreeSet;

use super::board::Progress;
use super::{Holdup, Jobs, Result, SnapshotStatus, Worker};
use crate::base::sync::Instant;
use crate::fs::snapshots::Swept;
use crate::meta::format::{Generation, Schedule, Snapshot, SnapshotKind};
use crate::snapshots::{self, Weighing};
use crate::text;
use crate::volume::Error;

impl Jobs {
    /// Returns its name.
    pub fn take_snapshot(&self, name: Option<&str>) -> Result<String> {
        self.require_writable()?;
        let taken = snapshots::take(&self.fs, name, SnapshotKind::Manual, self.volume.host.now());
        taken.map_err(|error| self.blame_snapshots(error))
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<SnapshotStatus>> {
        let weighing = self.weigh(&BTreeSet::new())?;
        Ok(self.fs.with_timeline(|timeline| {
            let status = |(generation, it): (_, &Snapshot)| {
                let place = weighing
                    .snapshots
                    .binary_search_by_key(&generation, |it| it.generation);
                SnapshotStatus {
                    name: it.name.clone(),
                    created_unix_seconds: it.created_unix_seconds,
                    exclusive_bytes: place
                        .map_or(0, |place| weighing.snapshots[place].exclusive_bytes),
                    scheduled: it.kind == SnapshotKind::Scheduled,
                }
            };
            timeline.listed(..).map(status).collect()
        }))
    }

    /// How many snapshots the words name, and what deleting them together would free.
    pub fn forecast_deletion(&self, words: &[String]) -> Result<(usize, u64)> {
        let chosen = snapshots::select(&self.fs, words)?;
        Ok((chosen.len(), self.weigh(&chosen)?.chosen_bytes))
    }

    /// Returns how many are gone, and the job that frees what they held.
    pub fn delete_snapshots(&self, words: &[String]) -> Result<(usize, u64)> {
        let _request = self.begin_request()?;
        self.require_writable()?;
        let chosen = snapshots::select(&self.fs, words)?;
        let in_use = |generation| {
            let name = self
                .fs
                .with_timeline(|it| it.get(generation).map(|it| it.name.clone()));
            Error::other(format!(
                "{} is in use by a `send`, a `diff` or an unfinished `receive`; delete it afterwards",
                name.unwrap_or_default()
            ))
        };
        if let Some(&busy) = chosen.iter().find(|&&it| self.fs.is_snapshot_in_use(it)) {
            return Err(in_use(busy));
        }
        for &generation in &chosen {
            if !self.fs.delete_snapshot(generation)? {
                return Err(in_use(generation));
            }
        }
        self.announce(format!("snapshot delete {}", text::some_of(words, " ")));
        let id = self.board.lock().begin_sweep().id;
        self.volume.store.attention.raise();
        self.volume.committer.sync().map(|()| (chosen.len(), id))
    }

    /// For a volume that the kernel does not have mounted. Returns once the result is durable.
    pub fn roll_back(&self, name: &str) -> Result<()> {
        self.require_writable()?;
        self.fs.begin_rollback(snapshots::find(&self.fs, name)?)?;
        self.announce(format!("snapshot rollback {name}"));
        self.volume.committer.commit()?;
        self.fs.finish_rollback()?;
        self.volume.committer.commit()
    }

    pub(super) fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        self.require_writable()?;
        self.fs.set_schedule(schedule)?;
        self.announce(format!("set snapshots={schedule}"));
        Ok(())
    }

    fn weigh(&self, chosen: &BTreeSet<Generation>) -> Result<Weighing> {
        let weighing = Weighing::whole(&self.volume.ledger, chosen)?;
        self.publish_weight(&weighing);
        Ok(weighing)
    }
}

impl Worker {
    pub(super) fn sweep_snapshots(&mut self) -> Result<bool> {
        let is_on_board = self.jobs.board.lock().sweep.is_some();
        if !is_on_board && !self.fs.has_sweeping_to_do() {
            return Ok(false);
        }
        if !self.volume.space.is_writable() {
            let reason = Holdup::NoMajority.to_string();
            (self.jobs.board.lock().sweep.iter_mut())
                .for_each(|it| it.waiting = Some(reason.clone()));
            return Ok(false);
        }
        let swept = self.fs.sweep();
        let mut board = self.jobs.board.lock();
        let sweep = board.begin_sweep();
        let Progress {
            done_bytes,
            total_bytes,
            ..
        } = &mut sweep.progress;
        sweep.waiting = match &swept {
            Ok(Swept::Some(bytes)) => {
                *done_bytes += bytes;
                *total_bytes = *done_bytes.max(total_bytes);
                None
            }
            Ok(Swept::Held) => {
                Some("a `send` or a `diff` is reading the snapshots around it".into())
            }
            Ok(Swept::All) => None,
            Err(error) => Some(error.to_string()),
        };
        drop(board);
        match swept? {
            Swept::Some(_) => Ok(true),
            Swept::Held => Ok(false),
            Swept::All => self.conclude_sweep(),
        }
    }

    /// The job ends when the space is back.
    fn conclude_sweep(&mut self) -> Result<bool> {
        if self.free_dead_segments()? {
            return Ok(true);
        }
        self.volume.committer.commit().inspect_err(|error| {
            self.jobs.board.lock().begin_sweep().waiting = Some(error.to_string());
        })?;
        if let Some(_no_request) = self.jobs.requests.try_lock()
            && !self.fs.has_sweeping_to_do()
        {
            self.scales.rested_at = Instant::now();
            self.jobs.board.lock().finish_sweep();
            return Ok(true);
        }
        Ok(false)
    }
}
