//! Looks whether a member has come back to a named directory, and takes it in if it may be.

use std::sync::Arc;

use super::current::Roster;
use super::last_look::{Basis, Seat};
use super::older_copy::OlderCopy;
use super::survey::{Found, Unusable};
use crate::member::label::LabelError;
use crate::member::verdict::{Quorum, Ruling, Standing};
use crate::member::{Access, Directory, Glance, Label, Link, Member, is_shortage};

/// What lies at the path of a member that is lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Occupancy {
    /// The path was not named at this mount, so it is never opened.
    Unknown,
    Vacant,
    Member,
    /// A member that joined after the state which this read-only mount has opened.
    Newer,
    Other(String),
}

pub enum Sighting {
    /// The directory is unchanged, or cannot be judged just now.
    NoNews,
    /// There is no member there that is wanted.
    Nobody(Occupancy),
    Member(Box<Returned>),
}

pub struct Returned {
    found: Found,
    ruling: Ruling,
    write_error: Option<String>,
}

impl Returned {
    pub fn is_usable(&self) -> bool {
        self.ruling.is_accepted() && self.write_error.is_none()
    }
}

impl Roster {
    /// Reads the directory, unless a glance shows it to be as it is `known`. It may hang.
    pub(super) fn look_at(
        &self,
        directory: &Arc<dyn Directory>,
        known: Option<Glance>,
    ) -> (Sighting, Basis) {
        let quorum = self.mirror.quorum();
        let access = match quorum {
            Quorum::ReadOnly => Access::Read,
            _ => Access::Write,
        };
        let before = directory.glance(access);
        let mut basis = Basis {
            before,
            after: before,
            is_conclusive: true,
        };
        if known.is_some() && known == before {
            return (Sighting::NoNews, basis);
        }
        let sighting = match Found::at(directory, access, self.members.keys.as_ref()) {
            Ok(found) if found.disk.is_settled() => {
                let (evidence, tip) = (&found.evidence, found.evidence.tip);
                basis.is_conclusive = !evidence.has_unread_roots
                    && !tip.is_some_and(|it| it.journal.has_unread_pages);
                self.judge(found, quorum)
            }
            Err(unusable) if unusable.is_vacant => Sighting::Nobody(Occupancy::Vacant),
            Err(unusable) if unusable.is_locked() || unusable.is_our_shortage() => Sighting::NoNews,
            Err(Unusable { error, .. }) => {
                basis.is_conclusive = !matches!(error, LabelError::Io(_));
                Sighting::Nobody(Occupancy::Other(error.to_string()))
            }
            Ok(_) => Sighting::NoNews,
        };
        if matches!(&sighting, Sighting::Member(returned) if returned.write_error.is_some()) {
            // If no glance shows why the write failed, none will show when it could succeed.
            basis.is_conclusive = before.is_some_and(|glance| !glance.is_writable);
            let both = before.zip(directory.glance(access));
            basis.after =
                both.map(|(before, Glance { contents, .. })| Glance { contents, ..before });
        }
        (sighting, basis)
    }

    fn judge(&self, mut found: Found, quorum: Quorum) -> Sighting {
        let occupied = |reason: &str| Sighting::Nobody(Occupancy::Other(reason.into()));
        let id = found.label.member;
        let standing = self.lineage.judge(&found.evidence, self.mirror.held_by(id));
        let member = self.members.present_or_former(id);
        let ruling = match member.filter(|member| member.token == found.label.token) {
            _ if found.label.volume != self.id => {
                return occupied("it belongs to another volume");
            }
            _ if let Some(doubt) = self.doubt_about(&found) => return occupied(&doubt),
            _ if found.has_impossible_epoch(self.epoch) => {
                return occupied(&LabelError::ImpossibleEpoch.to_string());
            }
            None if standing == Standing::Ahead => return Sighting::Nobody(Occupancy::Newer),
            None if !standing.is_kin() => return occupied(&standing.to_string()),
            None => return occupied("it is no longer a member"),
            Some(member) if member.sound_link().is_some() => {
                return occupied("it is a copy of a member that is online");
            }
            Some(_) if self.members.get(id).is_none() => Ruling::of_former_member(standing),
            // What the mount found of an older copy says nothing of one that turns up later.
            Some(_) => (self.support_beside(&OlderCopy::default())).rule(standing, quorum),
        };
        let mut write_error = None;
        found.settle(self.provenance.adoption);
        if let Some(mount) = self.lineage.writer().filter(|_| ruling.is_accepted()) {
            found.label = Label {
                claim: Some(mount),
                ..found.label.promising(self.epoch).with_notice(self.notice())
            };
            write_error = match found.label.write(&*found.disk, ruling) {
                Err(error) if is_shortage(&error) => return Sighting::NoNews,
                written => written.err().map(|error| format!("cannot write: {error}")),
            };
        }
        if write_error.is_some() || !ruling.is_accepted() {
            found.disk.release();
        }
        Sighting::Member(Box::new(Returned {
            found,
            ruling,
            write_error,
        }))
    }

    /// Why a directory that the user has not named cannot be taken for the member itself.
    fn doubt_about(&self, found: &Found) -> Option<String> {
        Some(match found.is_at_home {
            _ if self.provenance.is_named(found.path()) => return None,
            None => LabelError::MaybeCopied.to_string(),
            Some(false) => LabelError::Copied.to_string(),
            Some(true) if found.label.naming.fork == self.naming().fork => return None,
            Some(true) => "it belongs to another copy of this volume".into(),
        })
    }

    pub(super) fn seats(&self) -> Vec<Seat> {
        let seat = |member: Arc<Member>| Seat {
            member: member.id,
            is_leaving: member.is_leaving(),
            is_readable: member.readable_link().is_some(),
            is_sound: member.sound_link().is_some(),
            is_holder: self.mirror.is_holder(member.id),
        };
        let everyone = self.members.all().into_iter().chain(self.members.former());
        everyone.map(seat).collect()
    }

    /// Returns its new link, unless the one that it has is as good.
    pub(super) fn readmit(&self, returned: Returned) -> Option<Arc<Link>> {
        let is_usable = returned.is_usable();
        let Returned { found, ruling, .. } = returned;
        let member = self.members.present_or_former(found.label.member)?;
        let is_as_good = |link: Arc<Link>| {
            let is_here = *member.path.lock() == found.path();
            let is_news = is_here && link.standing() != Some(ruling.standing);
            link.is_sound() || !(is_usable || is_news)
        };
        if member.readable_link().is_some_and(is_as_good) {
            return None;
        }
        *member.path.lock() = found.path().into();
        let counts = Arc::clone(&member.counts);
        let link = Link::new(found.disk, found.label, found.presence, counts, &self.host);
        link.rule(ruling);
        match returned.write_error {
            Some(problem) => link.fail(problem),
            None if is_usable => log::info!("{} is back", member.describe()),
            None => log::warn!("{} is back, and {}", member.describe(), ruling.standing),
        }
        // Under the lock, so that a change of the notice finds the link or has been made.
        let notice = self.notice.read();
        link.post(*notice);
        member.attach(Arc::clone(&link));
        drop(notice);
        self.warn_if_overwritten(&member);
        Some(link)
    }
}
