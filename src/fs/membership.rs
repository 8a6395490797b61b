//! Changes the set of members.
//!
//! Each commit adds or takes away at most one voter. A majority before it and a majority after it
//! then share a member, so no crash can leave two sets that each believe they are the volume.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::survey::{Found, LOCK_POLL, LOCK_WAIT};
use super::{Error, Refusal, State, Volume};
use crate::base::Host;
use crate::base::sync::{self, Instant};
use crate::member::label::{LabelError, erase_member};
use crate::member::verdict::{Confirmed, Departure, Erasure, Ruling};
use crate::member::{
    Access, Directory, Disk, Label, Link, Member, MemberId, Presence, Traffic, is_shortage, on_each,
};
use crate::meta;
use crate::meta::format::{Config, MemberRecord};
use crate::meta::key::{Key, Kind};

/// The root lists them in one page.
pub const MOST_MEMBERS: usize = 256;
const FREEING_WAIT: Duration = Duration::from_secs(2);

/// An empty, locked directory that is about to become a member.
pub struct Newcomer {
    pub directory: Arc<dyn Directory>,
    pub space: Presence,
    disk: Arc<dyn Disk>,
    erasure: Erasure,
}

impl Newcomer {
    pub fn examine(directory: &Arc<dyn Directory>) -> Result<Self, Error> {
        Self::examine_allowing(directory, |_| None)
    }

    /// `as_leftover` says whether a labelled directory holds only what an unfinished `add` left.
    fn examine_allowing(
        directory: &Arc<dyn Directory>,
        as_leftover: impl Fn(&Arc<dyn Disk>) -> Option<Erasure>,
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
        let erasure = match Label::read(&*disk) {
            Ok(label) => as_leftover(&disk).ok_or_else(|| {
                Error::other(format!(
                    "{name} is not empty: it is already labelled as member {} of volume {}; give an empty directory",
                    label.member, label.volume
                ))
            })?,
            Err(LabelError::Io(error)) if is_shortage(&error) => return Err(failed(error)),
            Err(error) => {
                let is_empty = matches!(error, LabelError::Absent) && disk.is_empty().map_err(failed)?;
                Erasure::of_empty_directory(is_empty).ok_or_else(|| {
                    Error::other(format!("{name} is not empty; give an empty directory"))
                })?
            }
        };
        Ok(Self {
            directory: Arc::clone(directory),
            space: disk.space().map_err(failed)?,
            disk,
            erasure,
        })
    }

    /// Returns whether its free space has grown. That of deleted files comes back with a delay.
    pub fn await_more_space(&mut self) -> bool {
        let began = Instant::now();
        while began.elapsed() < FREEING_WAIT {
            sync::sleep(FREEING_WAIT / 20);
            let grown = self.disk.space().ok();
            if let Some(space) = grown.filter(|now| now.free_bytes > self.space.free_bytes) {
                self.space = space;
                return true;
            }
        }
        false
    }

    pub(super) fn erase(&self) -> io::Result<()> {
        erase_member(&*self.disk, self.erasure)
    }

    /// Labels it.
    pub(super) fn enlist(&self, label: Label, host: &Arc<Host>) -> Result<Arc<Member>, Error> {
        let path = self.directory.path();
        let ruling = Ruling::of_newcomer(self.erasure);
        let labelled = self.erase().and_then(|()| label.write(&*self.disk, ruling));
        labelled.map_err(|error| {
            Error::other(format!("cannot write to {}: {error}", path.display()))
        })?;
        let member = Member::new(
            label.member,
            label.token,
            std::path::absolute(path).unwrap_or_else(|_| path.into()),
        );
        let (disk, errors) = (Arc::clone(&self.disk), Arc::clone(&member.errors));
        let link = Link::new(disk, label, self.space, errors, host);
        link.rule(ruling);
        member.attach(link);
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
        let as_leftover = |disk: &Arc<dyn Disk>| {
            let found = Found::on(directory, Arc::clone(disk)).ok()?;
            let member = self.members.present_or_former(found.label.member);
            let is_stranger = member.is_none_or(|member| member.token != found.label.token);
            let has_shards = !disk.list_shards().ok()?.is_empty();
            Erasure::of_stranger(&self.lineage, &found.evidence, has_shards)
                .filter(|_| found.label.volume == self.id && is_stranger)
        };
        // A probe for returning members may be holding its lock.
        self.pause_probes(|| {
            let began = Instant::now();
            loop {
                match Newcomer::examine_allowing(directory, as_leftover) {
                    // The writes in flight to a member that has just been lost still hold it too.
                    Err(error) if error.is_busy() && began.elapsed() < LOCK_WAIT => {
                        sync::sleep(LOCK_POLL)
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
        let label = Label {
            claim: self.mount_id(),
            ..Label::new(self.id, id, self.host.random(), self.epoch)
        };
        let member = newcomer.enlist(label, &self.host)?;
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

    /// Takes out a leaving member that holds no shards. Its directory is emptied only if all that it
    /// held has been rebuilt.
    pub fn drop_member(&self, id: MemberId) -> Result<(), Error> {
        let Some(member) = self.members.get(id) else {
            return self.commit();
        };
        self.commit_before_deleting()?;
        // With `force` it may be the only one that has that commit.
        let stays = |other| other != id && self.mirror.is_holder(other);
        let confirmed = self.mirror.tally(stays).ok_or(meta::Error::NoMajority)?;
        match self.departure(confirmed, id) {
            Departure::Stay => Err(Error::other(format!(
                "{} still holds shards",
                member.describe()
            ))),
            Departure::Remember => {
                self.change_config(|_| self.members.insert_former(Arc::clone(&member)))?;
                member.link().inspect(|link| link.retire());
                log::warn!(
                    "{} has left with some of its data not rebuilt; its files are kept, and are read whenever it is named in SOURCE",
                    member.describe()
                );
                Ok(())
            }
            Departure::Erase(erasure) => {
                self.change_config(|_| self.members.remove(id))?;
                member
                    .link()
                    .inspect(|link| self.erase(&member, link, erasure));
                Ok(())
            }
        }
    }

    fn departure(&self, confirmed: Confirmed, id: MemberId) -> Departure {
        self.between_flushes(|_| {
            self.view(|State { segments, .. }| {
                Departure::decide(confirmed, segments.any_on(id), segments.is_donor(id))
            })
        })
    }

    fn erase(&self, member: &Member, link: &Arc<Link>, erasure: Erasure) {
        let path = member.path.lock().clone();
        // After a failed replacement in place, the old member may still return there.
        if self.members.all().iter().all(|it| *it.path.lock() != path) {
            self.unwatch(link);
        }
        let erased = on_each(
            std::slice::from_ref(link),
            Traffic::Write,
            move |_, disk| erase_member(disk, erasure),
        );
        if let (true, [Err(error)]) = (link.is_readable(), &erased[..]) {
            let id = member.id;
            log::warn!("member {id} has left the volume, and its files are not deleted: {error}");
        }
        link.close();
    }

    /// Forgets the former members that no segment wants anything of. Returns whether there were any.
    pub fn forget_spent_donors(&self) -> Result<bool, Error> {
        let mut spent = self.members.former();
        spent.retain(|member| !self.view(|state| state.segments.is_donor(member.id)));
        if spent.is_empty() {
            return Ok(false);
        }
        let confirmed = self.commit_before_deleting()?;
        // Their files stay, since a former member is never written to.
        spent.retain(|it| matches!(self.departure(confirmed, it.id), Departure::Erase(_)));
        self.change_config(|_| spent.iter().for_each(|it| self.members.remove(it.id)))?;
        for link in spent.iter().filter_map(|member| member.link()) {
            self.unwatch(&link);
            link.close();
        }
        Ok(true)
    }

    /// Commits a change to the configuration, which includes the members as they then are.
    pub fn change_config(&self, change: impl FnOnce(&mut Config)) -> Result<(), Error> {
        let mut commits = self.commits.lock();
        // The change before this one must have reached its majority.
        self.commit_locked(&mut commits)?;
        let mut config = self.config();
        change(&mut config);
        self.save_config(config);
        self.commit_locked(&mut commits)
    }

    pub(super) fn save_config(&self, mut config: Config) {
        let records = |members: Vec<Arc<Member>>| members.iter().map(|it| record_of(it)).collect();
        config.members = records(self.members.all());
        config.former_members = records(self.members.former());
        self.parity_count.store(config.layout.m(), Relaxed);
        let mut state = self.state.lock();
        state.tables.put(Key::of(Kind::Config), &config);
        state.tables.keep();
        *self.config.write() = config;
    }
}
