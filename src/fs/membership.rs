//! Changes the set of members.
//!
//! Each commit adds or takes away at most one voter. A majority before it and a majority after it
//! then share a member, so no crash can leave two sets that each believe they are the volume.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::open::{LOCK_POLL, LOCK_WAIT};
use super::{Error, Refusal, Volume};
use crate::member::label::{LabelError, erase_member};
use crate::member::{
    Access, Directory, Disk, Host, Label, Link, Member, MemberId, Presence, Traffic, on_each,
};
use crate::meta::format::{Config, MemberRecord};
use crate::meta::key::{Key, Kind};

/// The root lists them in one page.
pub const MOST_MEMBERS: usize = 256;
const FREEING_WAIT: Duration = Duration::from_secs(2);

/// An empty, locked directory that is about to become a member.
pub struct Newcomer {
    pub directory: Arc<dyn Directory>,
    pub space: Presence,
    pub(super) disk: Arc<dyn Disk>,
}

impl Newcomer {
    pub fn examine(directory: &Arc<dyn Directory>) -> Result<Self, Error> {
        Self::examine_allowing(directory, |_| false)
    }

    /// `is_leftover` says whether a label is that of an `add` which was cut short.
    fn examine_allowing(
        directory: &Arc<dyn Directory>,
        is_leftover: impl Fn(&Label) -> bool,
    ) -> Result<Self, Error> {
        let name = directory.path().display();
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::WouldBlock => Error::new(
                Refusal::Busy,
                format!("{name} is a member of a volume that is in use; give an empty directory"),
            ),
            _ => Error::other(format!("cannot use {name} as a member: {error}")),
        };
        let disk = directory.open(Access::Write).map_err(failed)?;
        match Label::read(&*disk) {
            Ok(label) if is_leftover(&label) && disk.list_shards().map_err(failed)?.is_empty() => {}
            Ok(label) => {
                return Err(Error::other(format!(
                    "{name} is not empty: it is already labelled as member {} of volume {}; give an empty directory",
                    label.member, label.volume
                )));
            }
            Err(LabelError::Absent) if disk.is_empty().map_err(failed)? => {}
            Err(_) => {
                return Err(Error::other(format!(
                    "{name} is not empty; give an empty directory"
                )));
            }
        }
        Ok(Self {
            directory: Arc::clone(directory),
            space: disk.space().map_err(failed)?,
            disk,
        })
    }

    /// Returns whether its free space has grown. That of deleted files comes back with a delay.
    pub fn await_more_space(&mut self, host: &Host) -> bool {
        let began = Instant::now();
        while host.is_threaded() && began.elapsed() < FREEING_WAIT {
            std::thread::sleep(FREEING_WAIT / 20);
            let grown = self.disk.space().ok();
            if let Some(space) = grown.filter(|now| now.free_bytes > self.space.free_bytes) {
                self.space = space;
                return true;
            }
        }
        false
    }

    /// Labels it.
    pub(super) fn enlist(&self, label: Label, host: &Arc<Host>) -> Result<Arc<Member>, Error> {
        let path = self.directory.path();
        let labelled = erase_member(&*self.disk).and_then(|()| label.write(&*self.disk));
        labelled.map_err(|error| {
            Error::other(format!("cannot write to {}: {error}", path.display()))
        })?;
        let member = Member::new(
            label.member,
            label.token,
            std::path::absolute(path).unwrap_or_else(|_| path.into()),
        );
        member.attach(Link::new(
            Arc::clone(&self.disk),
            label,
            self.space,
            Arc::clone(&member.errors),
            host,
        ));
        Ok(member)
    }
}

pub(super) fn record_of(member: &Member) -> MemberRecord {
    let path = member.path.lock().as_os_str().as_bytes().to_vec();
    MemberRecord {
        id: member.id,
        token: member.token,
        path,
        leaving: member.is_leaving(),
    }
}

impl Volume {
    pub fn examine_newcomer(&self, directory: &Arc<dyn Directory>) -> Result<Newcomer, Error> {
        let is_leftover = |label: &Label| {
            let member = self.members.get(label.member);
            label.volume == self.id && member.is_none_or(|member| member.token != label.token)
        };
        // A probe for returning members may be holding its lock.
        self.pause_probes(|| {
            let began = Instant::now();
            loop {
                match Newcomer::examine_allowing(directory, is_leftover) {
                    // The writes in flight to a member that has just been lost still hold it too.
                    Err(error)
                        if error.is_busy()
                            && self.host.is_threaded()
                            && began.elapsed() < LOCK_WAIT =>
                    {
                        std::thread::sleep(LOCK_POLL)
                    }
                    outcome => return outcome,
                }
            }
        })
    }

    /// Makes the newcomer a member, durably.
    pub fn add_member(&self, newcomer: &Newcomer) -> Result<MemberId, Error> {
        if self.members.all().len() >= MOST_MEMBERS {
            return Err(Error::other(format!(
                "a volume has at most {MOST_MEMBERS} members; remove one first"
            )));
        }
        let id = MemberId(self.config().next_member);
        let member = newcomer.enlist(
            Label::new(self.id, id, self.host.random(), self.epoch),
            &self.host,
        )?;
        // It joins with no vote, and gets one when it has all of the metadata.
        member.leaving.store(true, Relaxed);
        self.change_config(|config| {
            config.next_member = id.0.saturating_add(1);
            self.members.insert(Arc::clone(&member));
            self.watch_directory(&newcomer.directory, member.link());
        })?;
        while self.mirror.verify_step() == Ok(true) {}
        self.commit()?;
        if !self.mirror.is_holder(id) {
            self.drop_member(id)?;
            return Err(Error::other(format!(
                "cannot copy the metadata to {}; check its disk and its free space",
                member.describe()
            )));
        }
        self.change_config(|_| member.leaving.store(false, Relaxed))?;
        Ok(id)
    }

    /// Forgets a leaving member that holds no shards, and then empties its directory.
    pub fn drop_member(&self, id: MemberId) -> Result<(), Error> {
        let member = self.members.get(id);
        self.change_config(|_| self.members.remove(id))?;
        if let Some((link, path)) = member.and_then(|it| Some((it.link()?, it.path.lock().clone())))
        {
            // After a failed replacement in place, the old member may still return there.
            if self
                .members
                .all()
                .iter()
                .all(|other| *other.path.lock() != path)
            {
                self.unwatch(&link);
            }
            let erased = on_each(std::slice::from_ref(&link), Traffic::Write, |_, disk| {
                erase_member(disk)
            });
            if let (true, [Err(error)]) = (link.is_readable(), &erased[..]) {
                log::warn!(
                    "member {id} has left the volume, but its files could not be deleted: {error}"
                );
            }
            link.close();
        }
        Ok(())
    }

    /// Commits a change to the configuration, which includes the members as they then are.
    pub fn change_config(&self, change: impl FnOnce(&mut Config)) -> Result<(), Error> {
        let mut commits = self.commits.lock();
        // The change before this one must have reached its majority.
        self.commit_locked(&mut commits)?;
        let mut config = self.config();
        change(&mut config);
        config.members = self
            .members
            .all()
            .iter()
            .map(|member| record_of(member))
            .collect();
        self.save_config(config);
        self.commit_locked(&mut commits)
    }

    pub(super) fn save_config(&self, config: Config) {
        self.parity_count.store(config.layout.m(), Relaxed);
        let mut state = self.state.lock();
        state.tables.put(Key::of(Kind::Config), &config);
        state.tables.keep();
        *self.config.write() = config;
    }
}
