//! Commands that take effect at once: pausing, resuming and cancelling jobs, and changing settings.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::board::{describe, new_job};
use super::{Jobs, Result};
use crate::crypto::KeyTable;
use crate::member::{MemberId, Name};
use crate::meta::format::{Config, Job, Schedule, Task};
use crate::store::{Compression, SegmentId};
use crate::text;
use crate::volume::Error;

/// The id that the status gives to catching up.
const CATCH_UP: u64 = 0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// With no id, it is for every job.
    Steer(Steering, Option<u64>),
    Rename(Name),
    ClearErrors,
    Schedule(Schedule),
    Compress(Compression),
    /// The table as it was seen, and as it is to be.
    Rekey(Box<[KeyTable; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Steering {
    Pause,
    Resume,
    Cancel,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Obeyed {
    /// A sentence for each thing that was done.
    pub news: Vec<String>,
    /// A job that is undoing what a cancelled one has done.
    pub undoing: Option<u64>,
}

impl Jobs {
    /// Returns once the result is durable.
    pub fn obey(&self, order: Order) -> Result<Obeyed> {
        let mut obeyed = Obeyed::default();
        let outcome = match order {
            Order::Steer(steering, id) => self.steer(steering, id, &mut obeyed),
            Order::Rename(name) => self.rename(name),
            Order::Schedule(schedule) => self.set_schedule(schedule),
            Order::Compress(compression) => self.set_compression(compression),
            Order::Rekey(tables) => self.rekey(*tables),
            Order::ClearErrors => self.clear_errors(),
        };
        self.volume.store.attention.raise();
        outcome?;
        // A scrub is the one job that runs without being able to commit.
        if self.volume.space.is_writable() {
            self.save_records();
            self.volume.committer.commit()?;
        }
        Ok(obeyed)
    }

    fn rename(&self, name: Name) -> Result<()> {
        let _request = self.begin_request()?;
        self.require_writable()?;
        self.volume.labels.rename(name)?;
        self.announce(format!("set name={}", name.get().unwrap_or_default()));
        Ok(())
    }

    fn set_compression(&self, compression: Compression) -> Result<()> {
        let _request = self.begin_request()?;
        self.require_writable()?;
        if compression != Compression::Off {
            self.volume.labels.declare_compression()?;
        }
        (self.volume.membership).change_config(|config| config.compression = compression)?;
        // A job that recompresses has a new aim.
        self.wake_all();
        self.announce(format!("set compression={compression}"));
        Ok(())
    }

    fn rekey(&self, [before, after]: [KeyTable; 2]) -> Result<()> {
        let _request = self.begin_request()?;
        self.require_writable()?;
        self.volume.membership.rekey(before, after)?;
        let slots = text::some_of(after.used_slots().map(|it| it.0), ", ");
        self.announce(format!("change the keys, to slots {slots}"));
        Ok(())
    }

    fn clear_errors(&self) -> Result<()> {
        self.require_writable()?;
        for member in self.volume.members.all() {
            let counts = &member.counts;
            for count in [
                &counts.read_errors,
                &counts.write_errors,
                &counts.checksum_errors,
            ] {
                count.store(0, Relaxed);
            }
        }
        self.announce("clear the error counts".into());
        Ok(())
    }

    fn steer(&self, steering: Steering, wanted: Option<u64>, obeyed: &mut Obeyed) -> Result<()> {
        let (_no_step, _request) = (self.stepping.lock(), self.begin_request()?);
        let mut jobs = self.board.lock().queue();
        jobs.retain(|&(id, _)| wanted.is_none_or(|wanted| wanted == id));
        if jobs.is_empty() {
            return self.explain_no_job(wanted);
        }
        for (id, running) in jobs {
            let name = format!("job {id}, {}", describe(&self.volume, &running.job));
            if running.job.task != Task::Scrub {
                self.require_writable()?;
            }
            let (news, sequel) = match steering {
                Steering::Cancel if running.job.least_m > 0 && wanted.is_none() => {
                    self.set_paused(id, false);
                    obeyed.undoing = Some(id);
                    continue;
                }
                Steering::Cancel => ("Cancelled", self.cancel(id, &running.job, obeyed)?),
                Steering::Pause => {
                    self.set_paused(id, true);
                    ("Paused", None)
                }
                Steering::Resume => {
                    self.set_paused(id, false);
                    ("Resumed", None)
                }
            };
            self.announce(format!("{} {name}", news.to_lowercase()));
            obeyed.news.push(format!("{news} {name}."));
            obeyed.news.extend(sequel);
        }
        self.board.lock().hold_room(&self.volume);
        Ok(())
    }

    fn explain_no_job(&self, wanted: Option<u64>) -> Result<()> {
        if self
            .board
            .lock()
            .statuses()
            .iter()
            .any(|it| it.id != CATCH_UP)
        {
            self.require_writable()?;
        }
        Err(Error::other(match wanted {
            None => return Ok(()),
            Some(CATCH_UP) => {
                "catching up restores redundancy, and cannot be paused or cancelled".into()
            }
            Some(id) if self.job(id).is_some_and(|it| it.outcome.is_none()) => {
                "the snapshots are gone already, so freeing their space cannot be paused or cancelled".into()
            }
            Some(id) if self.job(id).is_some() => format!("job {id} has already ended"),
            Some(id) => format!("there is no job {id}; `twillfs status` lists the jobs"),
        }))
    }

    fn set_paused(&self, id: u64, is_paused: bool) {
        self.edit(id, |running| {
            running.job.is_paused = is_paused;
            running.wake();
        });
    }

    /// Leaves the volume as safe as it was before the job. Returns what else the user should know.
    fn cancel(&self, id: u64, job: &Job, obeyed: &mut Obeyed) -> Result<Option<String>> {
        match job.task {
            Task::Scrub | Task::Compact => {
                self.end_cancelled(id);
                Ok(None)
            }
            Task::Reshape => self.cancel_reshape(id, job, obeyed),
            Task::Evacuate { member, successor } => self.cancel_evacuation(id, member, successor),
        }
    }

    fn end_cancelled(&self, id: u64) {
        self.end(id, Err("it was cancelled".into()));
    }

    fn cancel_reshape(&self, id: u64, job: &Job, obeyed: &mut Obeyed) -> Result<Option<String>> {
        if job.least_m > 0 {
            return Err(Error::other(format!(
                "job {id} restores the parity that a cancelled reshape took away, so it can only be paused. To do with less parity after all, give that `reshape` again"
            )));
        }
        let config = self.volume.roster.config();
        let earlier = config.earlier_layout.unwrap_or(config.layout.clone());
        let voters = self.volume.members.staying().len();
        if voters < earlier.width() {
            return Err(Error::other(format!(
                "the volume cannot return to {earlier} with only {}; `add` some, or let the reshape finish",
                text::count(voters as u64, "member")
            )));
        }
        let go_back = |config: &mut Config| {
            (config.layout, config.earlier_layout) = (earlier.clone(), Some(earlier.clone()));
            self.end_cancelled(id);
        };
        if self
            .volume
            .ledger
            .totals()
            .iter()
            .all(|it| it.spread.layout.m() >= earlier.m())
            && config.layout.m() >= earlier.m()
        {
            self.volume.membership.change_config(go_back)?;
            return Ok(Some(format!(
                "New data is {earlier} again. What has been rewritten stays as it is."
            )));
        }
        self.require_room(&earlier, None, None).map_err(|error| {
            Error::other(format!(
                "the reshape goes on, since it could not be undone: {error}"
            ))
        })?;
        let undo = Job {
            least_m: earlier.m() as u8,
            ..new_job(Task::Reshape, SegmentId(u64::MAX))
        };
        obeyed.undoing = Some(self.begin(undo, go_back)?);
        Ok(Some(format!(
            "What it has rewritten has less parity, and goes back to {earlier}."
        )))
    }

    fn cancel_evacuation(
        &self,
        id: u64,
        old: MemberId,
        new: Option<MemberId>,
    ) -> Result<Option<String>> {
        let (members, mirror) = (&self.volume.members, &self.volume.mirror);
        let Some(member) = members.get(old) else {
            self.end_cancelled(id);
            return Ok(None);
        };
        let voters = [members.staying(), vec![member.clone()]].concat();
        let votes = voters.iter().filter(|it| mirror.is_holder(it.id)).count();
        if mirror
            .quorum()
            .votes_needed(voters.len())
            .is_none_or(|needed| votes < needed)
        {
            return Err(Error::other(format!(
                "with {} as a member again there would be no majority; bring members back, or let the job finish",
                member.describe()
            )));
        }
        self.volume.membership.change_config(|_| {
            member.leaving.store(false, Relaxed);
            self.end_cancelled(id);
        })?;
        self.board.lock().absences.insert(old, None);
        // It has kept the shards that it handed over.
        member
            .link()
            .inspect(|link| link.needs_audit.store(true, Relaxed));
        let new = new.and_then(|id| members.get(id));
        Ok(Some(match new {
            None => format!("The volume keeps {}.", member.describe()),
            Some(new) => format!(
                "The volume keeps both {} and {}. `twillfs remove` takes either out.",
                member.describe(),
                new.describe()
            ),
        }))
    }
}
