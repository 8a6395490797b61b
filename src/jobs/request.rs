//! Checks what a user asks for, and begins it. A refusal comes before anything has changed.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::board::{bytes_left, job_key, kind};
use super::feasibility::mebibytes;
use super::{Jobs, Result};
use crate::codec::Family;
use crate::fs::{Error, MadeDirectories, Refusal, Shape, check_apart, local_directory};
use crate::member::{Directory, Member, MemberId};
use crate::meta::format::{Config, Job, Task};
use crate::store::SegmentId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Scrub,
    Compact,
    /// `old` and `member` are an id, or a path as the status shows it. JSON can carry any
    /// `OsString`, but only some paths.
    Replace {
        old: String,
        new: Option<OsString>,
    },
    Add {
        directories: Vec<OsString>,
    },
    Remove {
        member: String,
    },
    Reshape {
        k: Option<usize>,
        m: Option<usize>,
        code: Option<String>,
    },
}

impl Jobs {
    /// Returns the id of the job.
    pub fn submit(&self, request: Request) -> Result<u64> {
        // A script may have removed a member a moment ago.
        self.volume.store.refresh_members();
        if !self.volume.is_writable() && !matches!(request, Request::Scrub) {
            return Err(Error::other(
                "the volume is read-only; mount it without `ro` or `salvage` and with a majority of its members, or with `-o force` if the others are gone for good",
            ));
        }
        match request {
            Request::Scrub => self.sweep(Task::Scrub),
            Request::Compact => self.sweep(Task::Compact),
            Request::Add { directories } => {
                let paths: Vec<_> = directories.into_iter().map(PathBuf::from).collect();
                self.with_new_directories(&paths, |directories| self.add(directories))
            }
            Request::Remove { member } => self.remove(&*self.find_member(&member)?),
            Request::Reshape { k, m, code } => self.reshape(k, m, code.as_deref()),
            Request::Replace { old, new } => {
                let old = self.find_member(&old)?;
                let old_path = old.path.lock().clone();
                let new = new
                    .map(PathBuf::from)
                    .or_else(|| self.volume.is_named(&old_path).then(|| old_path.clone()));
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
                // The same command again takes up a replacement that failed part of the way.
                match self
                    .volume
                    .members
                    .staying()
                    .iter()
                    .find(|member| old.is_leaving() && *member.path.lock() == new)
                {
                    Some(successor) => self.resume_replace(&old, successor.id),
                    None => self.with_new_directories(&[new], |directories| {
                        self.replace(&old, &directories[0])
                    }),
                }
            }
        }
    }

    fn find_member(&self, name: &str) -> Result<Arc<Member>> {
        let mut members = self.volume.members.all();
        // While a member is being replaced in place, its path names two.
        members.sort_by_key(|member| !member.is_leaving());
        let found = members.iter().find(|member| {
            name.parse().map(MemberId) == Ok(member.id)
                || member.path.lock().to_string_lossy() == name
        });
        found.cloned().ok_or_else(|| {
            let known: Vec<_> = members.iter().map(|member| member.describe()).collect();
            Error::other(format!(
                "{name} is not a member of this volume, which has {}",
                known.join(", ")
            ))
        })
    }

    fn with_new_directories(
        &self,
        paths: &[PathBuf],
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
        let mut made = MadeDirectories::default();
        paths.iter().try_for_each(|path| made.make(path))?;
        let directories: Vec<_> = paths
            .iter()
            .map(|path| local_directory(path, &volume.options))
            .collect();
        begin(&directories).inspect(|_| made.keep())
    }

    /// Starts a scrub or a compaction, or joins the one under way.
    fn sweep(&self, task: Task) -> Result<u64> {
        let _request = self.requests.lock();
        if let Some(id) = self.running(|other| other == task) {
            return Ok(id);
        }
        // Data that is still buffered has to be among what the job visits.
        let _ = self.volume.flush();
        self.begin(task, self.volume.store.next_segment(), |_| {})
    }

    pub fn add(&self, directories: &[Arc<dyn Directory>]) -> Result<u64> {
        let _request = self.requests.lock();
        let newcomers = directories
            .iter()
            .map(|directory| self.volume.examine_newcomer(directory));
        for newcomer in newcomers.collect::<Result<Vec<_>>>()? {
            self.volume.add_member(&newcomer)?;
        }
        self.volume.update_room();
        Ok(self.board.lock().finish_adding())
    }

    pub fn replace(&self, old: &Member, new: &Arc<dyn Directory>) -> Result<u64> {
        let _request = self.requests.lock();
        if self
            .running(|task| matches!(task, Task::Evacuate { member, .. } if member == old.id))
            .is_some()
        {
            return Err(Error::other(format!(
                "{} is already being emptied; wait for that job",
                old.describe()
            )));
        }
        let mut newcomer = self.volume.examine_newcomer(new)?;
        self.require_room_to_replace(old, &mut newcomer)?;
        let successor = Some(self.volume.add_member(&newcomer)?);
        self.evacuate(old, successor)
    }

    fn resume_replace(&self, old: &Member, successor: MemberId) -> Result<u64> {
        let _request = self.requests.lock();
        let running =
            self.running(|task| matches!(task, Task::Evacuate { member, .. } if member == old.id));
        running.map_or_else(|| self.evacuate(old, Some(successor)), Ok)
    }

    pub fn remove(&self, member: &Member) -> Result<u64> {
        let _request = self.requests.lock();
        if let Some(id) = self.running(|task| {
            task == Task::Evacuate {
                member: member.id,
                successor: None,
            }
        }) {
            return Ok(id);
        }
        self.refuse_conflict()?;
        let layout = self.volume.config().layout;
        self.require_members(
            &layout,
            Some(member.id),
            "`add` one first, `replace` it instead, or `reshape` to a smaller k or m",
        )?;
        self.require_room(&layout, Some(member.id), None)?;
        self.evacuate(member, None)
    }

    fn evacuate(&self, member: &Member, successor: Option<MemberId>) -> Result<u64> {
        self.begin(
            Task::Evacuate {
                member: member.id,
                successor,
            },
            SegmentId(u64::MAX),
            |_| member.leaving.store(true, Relaxed),
        )
    }

    fn reshape(&self, k: Option<usize>, m: Option<usize>, code: Option<&str>) -> Result<u64> {
        let _request = self.requests.lock();
        self.refuse_conflict()?;
        let current = self.volume.config().layout;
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
            current
        } else {
            Shape {
                k: Some(k),
                m: Some(m),
                family,
                strip_bytes: Some(current.strip_bytes()),
            }
            .layout(usize::MAX)?
        };
        self.require_members(
            &layout,
            None,
            "`add` or `replace` members first, or choose a smaller k or m",
        )?;
        self.require_room(&layout, None, None)?;
        self.begin(Task::Reshape, SegmentId(u64::MAX), |config| {
            config.layout = layout
        })
    }

    /// Commits the job together with the change that makes it necessary.
    fn begin(&self, task: Task, end: SegmentId, change: impl FnOnce(&mut Config)) -> Result<u64> {
        let (id, job) = (
            self.board.lock().next_id(),
            Job {
                task,
                next: SegmentId(0),
                end,
                repaired_blocks: 0,
            },
        );
        let mut recorded = false;
        let committed = self.volume.change_config(|config| {
            change(config);
            self.volume
                .update(|state| state.tables.put(job_key(id), &job));
            recorded = true;
        });
        if recorded {
            let total_bytes = bytes_left(&self.volume, &job);
            self.board.lock().begin(&self.volume, id, job, total_bytes);
            self.volume.store.attention.raise();
        }
        committed.map(|()| id)
    }

    fn running(&self, is_it: impl Fn(Task) -> bool) -> Option<u64> {
        self.board
            .lock()
            .unfinished
            .iter()
            .find(|(_, running)| is_it(running.job.task))
            .map(|(&id, _)| id)
    }

    fn refuse_conflict(&self) -> Result<()> {
        let queue = self.board.lock().queue();
        let Some((_, other)) = queue
            .iter()
            .find(|(_, running)| matches!(running.job.task, Task::Reshape | Task::Evacuate { .. }))
        else {
            return Ok(());
        };
        let name = format!("{:?}", kind(other.job.task)).to_lowercase();
        Err(Error::other(format!(
            "a {name} is already running, with {} of {} done; wait for it to finish",
            mebibytes(other.progress.done_bytes),
            mebibytes(other.progress.total_bytes)
        )))
    }
}
