//! Checks what a user asks for, and begins it. A refusal comes before anything has changed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::bare::Surroundings;
use super::board::{describe, kind, new_job};
use super::{Jobs, Result};
use crate::base::sync::MutexGuard;
use crate::codec::Family;
use crate::member::bucket::{Credentials, trying_credentials};
use crate::member::{Directory, Member, MemberId};
use crate::meta::format::{Config, Job, Task, Topic};
use crate::store::SegmentId;
use crate::text;
use crate::volume::{
    Error, MadeDirectories, Occupancy, Refusal, Shape, check_apart, directory_found_at,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Scrub,
    Compact,
    /// `old` and `member` are an id, or a path as the status shows it. JSON can carry any
    /// `OsString`, but only some paths.
    Replace {
        old: String,
        new: Option<OsString>,
        #[serde(default)]
        accept_loss: bool,
        /// Takes a directory that looks like a bare mountpoint.
        #[serde(default)]
        force: bool,
        #[serde(default)]
        buckets: NewBuckets,
    },
    Add {
        directories: Vec<OsString>,
        #[serde(default)]
        force: bool,
        #[serde(default)]
        buckets: NewBuckets,
    },
    Remove {
        member: String,
        #[serde(default)]
        accept_loss: bool,
    },
    Reshape {
        k: Option<usize>,
        m: Option<usize>,
        code: Option<String>,
        #[serde(default)]
        recompress: bool,
    },
}

/// For the new members that are in buckets. Where it is silent, the mount's own settings apply.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NewBuckets {
    pub credentials: Option<Credentials>,
    pub size_bytes: Option<u64>,
}

/// Makes a directory at a path, and has the job begun on it.
type Provide<'a> = &'a dyn Fn(&Path, &dyn Fn(&Arc<dyn Directory>) -> Result<u64>) -> Result<u64>;

impl Jobs {
    /// Returns the id of the job.
    pub fn submit(&self, request: Request) -> Result<u64> {
        self.take_on(request)
            .map_err(|error| self.blame_snapshots(error))
    }

    fn take_on(&self, request: Request) -> Result<u64> {
        // A script may have removed a member a moment ago.
        self.volume.store.confirm_members();
        if !matches!(request, Request::Scrub) {
            self.require_writable()?;
        }
        match request {
            Request::Scrub => self.sweep(Task::Scrub),
            Request::Compact => self.sweep(Task::Compact),
            Request::Add {
                directories,
                force,
                buckets,
            } => {
                let paths: Vec<_> = directories.into_iter().map(PathBuf::from).collect();
                self.with_new_directories(&paths, (force, &buckets), |directories| {
                    paths
                        .iter()
                        .try_for_each(|it| self.refuse_place_of_lost(it))?;
                    self.add(directories)
                })
            }
            Request::Reshape {
                k,
                m,
                code,
                recompress,
            } => self.reshape((k, m, code.as_deref()), recompress),
            Request::Remove {
                member,
                accept_loss,
            } => {
                let job = self.remove(&*self.find_member(&member)?);
                job.inspect(|&id| self.nudge(id, accept_loss))
            }
            Request::Replace {
                old,
                new,
                accept_loss,
                force,
                buckets,
            } => self.replace_at(&old, new.map(PathBuf::from), accept_loss, &|path, begin| {
                self.with_new_directories(&[path.into()], (force, &buckets), |new| begin(&new[0]))
            }),
        }
    }

    pub(super) fn require_writable(&self) -> Result<()> {
        self.volume.space.is_writable().then_some(()).ok_or_else(|| Error::other(
            "the volume is read-only; mount it without `ro` or `salvage` and with a majority of its members, or with `-o force` if the others are gone for good",
        ))
    }

    pub(super) fn begin_request(&self) -> Result<MutexGuard<'_, ()>> {
        let request = self.requests.lock();
        if self.is_stopping() {
            return Err(Error::other(
                "the volume is being unmounted; mount it and repeat the command",
            ));
        }
        Ok(request)
    }

    /// Returns once no request is being begun, and refuses all later ones.
    pub fn end_requests(&self) {
        self.begin_stopping();
        drop(self.requests.lock());
    }

    /// A job that is asked for again tries again at once, even if it was paused.
    fn nudge(&self, id: u64, accept_loss: bool) {
        self.edit(id, |running| {
            running.job.accepts_loss |= accept_loss;
            running.job.is_paused = false;
            running.wake();
        });
        self.volume.store.attention.raise();
    }

    pub fn replace_at(
        &self,
        old: &str,
        new: Option<PathBuf>,
        accept_loss: bool,
        provide: Provide<'_>,
    ) -> Result<u64> {
        let new = new.or_else(|| self.meant_by_stray(old).map(|_| old.into()));
        let job = self.find_or_begin_replace(self.find_member(old)?, new, accept_loss, provide);
        job.inspect(|&id| self.nudge(id, accept_loss))
    }

    fn find_or_begin_replace(
        &self,
        old: Arc<Member>,
        new: Option<PathBuf>,
        accept_loss: bool,
        provide: Provide<'_>,
    ) -> Result<u64> {
        let path_of = |member: &Member| member.path.lock().clone();
        if let Some((id, successor)) = self.evacuation_of(old.id) {
            let successor = successor.and_then(|id| self.volume.members.get(id));
            let is_at_new = |it: &Member| new.as_ref().is_none_or(|new| *new == path_of(it));
            match successor {
                _ if accept_loss && new.is_none() => return Ok(id),
                // The new disk has died too, so it is the one to replace.
                Some(lost) if !lost.is_leaving() && !lost.confirm_online() => {
                    self.nudge(id, accept_loss);
                    return self.find_or_begin_replace(lost, new, accept_loss, provide);
                }
                Some(successor) if is_at_new(&successor) => return Ok(id),
                _ => {}
            }
        }
        let old_path = path_of(&old);
        let is_named = self.volume.health.occupancy(&old_path) != Occupancy::Unknown;
        let new = new.or_else(|| is_named.then(|| old_path.clone()));
        let new = new.ok_or_else(|| {
            Error::other(format!(
                "{} was not named at this mount; give the new directory too",
                old.describe()
            ))
        })?;
        if new == old_path && old.confirm_online() {
            return Err(Error::other(format!(
                "{} is online; to move it, give a new, empty directory as well",
                old.describe()
            )));
        }
        // The same command again takes up a replacement that stopped after the new member had joined.
        let has_joined = |member: &&Arc<Member>| {
            let is_meant = old.is_leaving() || new == old_path;
            is_meant && member.sound_link().is_some() && path_of(member) == new
        };
        match self.volume.members.staying().iter().find(has_joined) {
            Some(successor) => self.resume_replace(&old, successor.id),
            None => provide(&new, &|directory| self.replace(&old, directory)),
        }
    }

    /// The job that is emptying a member, and the member that it prefers to fill.
    fn evacuation_of(&self, member: MemberId) -> Option<(u64, Option<MemberId>)> {
        let (board, successor) = (self.board.lock(), None);
        let (id, running) = board.doing(Task::Evacuate { member, successor })?;
        match running.job.task {
            Task::Evacuate { successor, .. } => Some((id, successor)),
            _ => None,
        }
    }

    fn with_new_directories(
        &self,
        paths: &[PathBuf],
        (force, buckets): (bool, &NewBuckets),
        begin: impl FnOnce(&[Arc<dyn Directory>]) -> Result<u64>,
    ) -> Result<u64> {
        let volume = &self.volume;
        let mut all = Vec::new();
        for member in volume
            .members
            .all()
            .iter()
            .filter(|member| member.sound_link().is_some())
        {
            let path = member.path.lock().clone();
            if paths.contains(&path) {
                return Err(Error::other(format!(
                    "{} is already member {} of this volume; give an empty directory",
                    path.display(),
                    member.id
                )));
            }
            all.push(path);
        }
        all.extend_from_slice(paths);
        check_apart(&all, volume.options.mountpoint.as_deref(), &volume.host)?;
        if !force {
            let surroundings = Surroundings::of(&volume.members);
            (paths.iter()).try_for_each(|path| surroundings.refuse_bare_mountpoint(path))?;
        }
        let mut made = MadeDirectories::default();
        paths.iter().try_for_each(|path| made.make(path))?;
        let directories: Vec<_> = paths
            .iter()
            .map(|path| directory_found_at(path, &volume.options, buckets.size_bytes))
            .collect();
        let begin = || begin(&directories).inspect(|_| made.keep());
        trying_credentials(paths, buckets.credentials.as_ref(), begin)
    }

    /// Starts a scrub or a compaction, or joins the one under way.
    fn sweep(&self, task: Task) -> Result<u64> {
        let _request = self.begin_request()?;
        let under_way = self
            .board
            .lock()
            .doing(task)
            .map(|(id, it)| (id, it.job.is_paused));
        if let Some((id, is_paused)) = under_way {
            if is_paused {
                self.nudge(id, false);
            }
            return Ok(id);
        }
        // Data that is still buffered has to be among what the job visits.
        let _ = self.volume.buffer.flush();
        self.begin(new_job(task, self.volume.store.next_segment()), |_| {})
    }

    pub fn add(&self, directories: &[Arc<dyn Directory>]) -> Result<u64> {
        let _request = self.begin_request()?;
        let newcomers = directories
            .iter()
            .map(|directory| self.volume.membership.examine_newcomer(directory));
        for newcomer in newcomers.collect::<Result<Vec<_>>>()? {
            let id = self.volume.membership.add_member(&newcomer)?;
            let path = newcomer.directory.path().display();
            self.announce(format!("add member {id} ({path})"));
        }
        self.volume.space.update();
        Ok(self.board.lock().finish_adding())
    }

    pub fn replace(&self, old: &Member, new: &Arc<dyn Directory>) -> Result<u64> {
        let _request = self.begin_request()?;
        let evacuation = self.evacuation_of(old.id);
        if evacuation.is_some_and(|(id, _)| self.job(id).is_some_and(|it| it.waiting.is_none())) {
            return Err(Error::other(format!(
                "{} is already being emptied; wait for that job",
                old.describe()
            )));
        }
        let mut newcomer = self.volume.membership.examine_newcomer(new)?;
        self.require_room_to_replace(old, &mut newcomer)?;
        let successor = Some(self.volume.membership.add_member(&newcomer)?);
        self.evacuate(old, successor)
    }

    fn resume_replace(&self, old: &Member, successor: MemberId) -> Result<u64> {
        let _request = self.begin_request()?;
        if self.volume.members.staying().len() <= self.volume.roster.layout().width()
            && !old.is_leaving()
        {
            return Err(Error::other(format!(
                "the path of {} is now that of member {successor}; give a new, empty directory as well",
                old.describe()
            )));
        }
        self.evacuate(old, Some(successor))
    }

    pub fn remove(&self, member: &Member) -> Result<u64> {
        let _request = self.begin_request()?;
        if let Some((id, _)) = self.evacuation_of(member.id) {
            return Ok(id);
        }
        self.refuse_conflict()?;
        let layout = self.volume.roster.layout();
        self.require_members(
            &layout,
            Some(member.id),
            "`add` one first, `replace` it instead, or `reshape` to a smaller k or m",
        )?;
        self.require_room(&layout, Some(member.id), None)?;
        self.evacuate(member, None)
    }

    pub(super) fn evacuate(&self, member: &Member, successor: Option<MemberId>) -> Result<u64> {
        let own = self.evacuation_of(member.id);
        // What was to go to this member goes to its successor.
        let jobs = self.board.lock().queue();
        for (id, _) in jobs {
            self.edit(id, |running| {
                if let Task::Evacuate {
                    member: old,
                    successor: heir,
                } = &mut running.job.task
                    && (*old == member.id || *heir == Some(member.id))
                {
                    *heir = successor;
                }
            });
        }
        let task = Task::Evacuate {
            member: member.id,
            successor,
        };
        match own {
            Some((id, _)) => Ok(id),
            None => self.begin(new_job(task, SegmentId(u64::MAX)), |_| {
                member.leaving.store(true, Relaxed)
            }),
        }
    }

    fn reshape(
        &self,
        (k, m, code): (Option<usize>, Option<usize>, Option<&str>),
        recompresses: bool,
    ) -> Result<u64> {
        let _request = self.begin_request()?;
        let current = self.volume.roster.layout();
        let named = code
            .filter(|code| !code.eq_ignore_ascii_case("auto"))
            .map(str::parse::<Family>);
        let family = named
            .transpose()
            .map_err(|error| Error::new(Refusal::Usage, error.to_string()))?;
        let k = k.unwrap_or(current.k());
        let m = m
            .or(family.and_then(|family| family.fixed_parity_count()))
            .unwrap_or(current.m());
        let allows_m = |kept: &Family| kept.fixed_parity_count().is_none_or(|fixed| fixed == m);
        let family = match code {
            Some(_) => family,
            None => current.family().filter(allows_m),
        };
        let layout = if (k, m) == (current.k(), current.m())
            && (code.is_none() || family == current.family())
        {
            current.clone()
        } else {
            Shape {
                k: Some(k),
                m: Some(m),
                family,
                strip_bytes: Some(current.strip_bytes()),
            }
            .layout(usize::MAX)?
        };
        let under_way = self
            .board
            .lock()
            .doing(Task::Reshape)
            .map(|(id, it)| (id, it.job));
        if recompresses {
            self.require_room_to_recompress()?;
        }
        if let Some((id, _)) = under_way.filter(|(_, job)| job.least_m == 0 && layout == current) {
            self.edit(id, |running| running.job.recompresses |= recompresses);
            self.nudge(id, false);
            return Ok(id);
        }
        self.refuse_conflict()?;
        self.require_members(
            &layout,
            None,
            "`add` or `replace` members first, or choose a smaller k or m",
        )?;
        self.require_room(&layout, None, None)?;
        let change = |config: &mut Config| {
            if under_way.is_none_or(|(_, job)| job.least_m > 0) {
                config.earlier_layout = Some(current);
            }
            config.layout = layout;
        };
        let Some((id, _)) = under_way else {
            let job = Job {
                recompresses,
                ..new_job(Task::Reshape, SegmentId(u64::MAX))
            };
            return self.begin(job, change);
        };
        // One that is waiting takes the new layout as its aim.
        self.volume.membership.change_config(|config| {
            change(config);
            self.edit(id, |running| {
                (running.job.least_m, running.job.recompresses) = (0, recompresses)
            });
        })?;
        self.announce(format!("reshape to {}", self.volume.roster.layout()));
        self.nudge(id, false);
        Ok(id)
    }

    /// Commits the job together with the change that makes it necessary.
    pub(super) fn begin(&self, job: Job, change: impl FnOnce(&mut Config)) -> Result<u64> {
        let id = self.board.lock().next_id();
        let mut recorded = false;
        let committed = self.volume.membership.change_config(|config| {
            change(config);
            self.volume.ledger.save_job(id, &job);
            recorded = true;
        });
        if recorded {
            self.announce(describe(&self.volume, &job));
            self.board.lock().begin(&self.volume, id, job);
            self.volume.store.attention.raise();
        }
        committed.map(|()| id)
    }

    /// Tells the log and the history of a command that has been taken on.
    pub(super) fn announce(&self, command: String) {
        log::info!("{command}");
        self.volume.history.record(Topic::Command, command);
    }

    fn refuse_conflict(&self) -> Result<()> {
        let mut queue = self.board.lock().queue();
        // An undo cannot be cancelled, so it gives way.
        queue.retain(|(_, running)| running.job.least_m == 0);
        // What a waiting job needs may be this very change.
        let mut active = queue
            .iter()
            .filter(|(_, it)| it.job.is_paused || !it.is_waiting);
        let Some((_, other)) = active
            .find(|(_, running)| matches!(running.job.task, Task::Reshape | Task::Evacuate { .. }))
        else {
            return Ok(());
        };
        let name = text::name(kind(other.job.task));
        if other.job.is_paused {
            return Err(Error::other(format!(
                "a {name} is paused; finish it with `twillfs job resume`, or give it up with `twillfs job cancel`"
            )));
        }
        Err(Error::other(format!(
            "a {name} is already running, with {} of {} done; wait for it to finish",
            text::size(other.progress.done_bytes),
            text::size(other.progress.total_bytes)
        )))
    }
}
