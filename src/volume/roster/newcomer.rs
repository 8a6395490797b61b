//! A directory that is about to become a member.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::current::Roster;
use super::survey::{Found, LOCK_POLL, LOCK_WAIT};
use crate::base::Host;
use crate::base::sync::{self, Instant};
use crate::member::bucket::is_url;
use crate::member::label::{LabelError, erase_member};
use crate::member::verdict::{Erasure, Ruling};
use crate::member::{
    ALL_GROUPS, Access, Directory, Disk, Label, Link, Member, Presence, is_shortage,
};
use crate::volume::{Error, Refusal};

/// The root lists them in one page.
pub const MOST_MEMBERS: usize = 256;
const FREEING_WAIT: Duration = Duration::from_secs(2);

/// That page also holds the key slots.
pub fn most_members(is_encrypted: bool) -> usize {
    if is_encrypted { 200 } else { MOST_MEMBERS }
}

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

    /// As `examine`, and takes what an unfinished `add` to this volume has left.
    pub fn examine_for(roster: &Roster, directory: &Arc<dyn Directory>) -> Result<Self, Error> {
        let as_leftover = |disk: &Arc<dyn Disk>| {
            let found =
                Found::on(directory, Arc::clone(disk), roster.members.keys.as_ref()).ok()?;
            let member = roster.members.present_or_former(found.label.member);
            let is_stranger = member.is_none_or(|member| member.token != found.label.token);
            let has_shards = !disk.list_shards(ALL_GROUPS).ok()?.is_empty();
            Erasure::of_stranger(&roster.lineage, &found.evidence, has_shards)
                .filter(|_| found.label.volume == roster.id && is_stranger)
        };
        let began = Instant::now();
        loop {
            match Self::examine_allowing(directory, as_leftover) {
                // The writes in flight to a member that has just been lost still hold its lock.
                Err(error) if error.is_busy() && began.elapsed() < LOCK_WAIT => {
                    sync::sleep(LOCK_POLL)
                }
                outcome => return outcome,
            }
        }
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
            io::ErrorKind::NotADirectory => Error::other(format!(
                "{name} is not a directory; to use a disk, give it a filesystem, mount that, and name a directory on it"
            )),
            io::ErrorKind::PermissionDenied => Error::other(format!(
                "cannot use {name} as a member: {error}; run the command as its owner, or with sudo"
            )),
            _ => Error::other(format!("cannot use {name} as a member: {error}")),
        };
        let disk = directory.open(Access::Write).map_err(failed)?;
        let erasure = match Label::read(&*disk) {
            Ok(label) => as_leftover(&disk).ok_or_else(|| {
                Error::other(format!(
                    "{name} is not empty: it is already labelled as member {} of volume {}; give an empty directory. If nothing on it is wanted, `twillfs destroy` empties it",
                    label.member, label.volume
                ))
            })?,
            Err(LabelError::Io(error)) if is_shortage(&error) || disk.meter().is_some() => {
                return Err(failed(error));
            }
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

    pub fn erase(&self) -> io::Result<()> {
        erase_member(&*self.disk, self.erasure)
    }

    /// Labels it.
    pub fn enlist(&self, label: Label, host: &Arc<Host>) -> Result<Arc<Member>, Error> {
        let path = self.directory.path();
        let ruling = Ruling::of_newcomer(self.erasure);
        let home = Some(self.disk.home());
        let label = Label { home, ..label };
        let labelled = self.erase().and_then(|()| label.write(&*self.disk, ruling));
        labelled.map_err(|error| {
            Error::other(format!("cannot write to {}: {error}", path.display()))
        })?;
        let absolute = std::path::absolute(path).ok().filter(|_| !is_url(path));
        let member = Member::new(
            label.member,
            label.token,
            absolute.unwrap_or_else(|| path.into()),
        );
        let (disk, counts) = (Arc::clone(&self.disk), Arc::clone(&member.counts));
        let link = Link::new(disk, label, self.space, counts, host);
        link.rule(ruling);
        member.attach(link);
        Ok(member)
    }
}
