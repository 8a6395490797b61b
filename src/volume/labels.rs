//! Changes what all labels say alike: the name and the features.

use std::sync::Arc;

use super::Error;
use super::commit::Committer;
use super::roster::Roster;
use crate::member::label::{COMPRESSION, SNAPSHOTS};
use crate::member::{Link, Name, Notice, Traffic, on_each};
use crate::meta;

pub struct Labels {
    pub(super) roster: Arc<Roster>,
    pub(super) committer: Arc<Committer>,
}

impl Labels {
    pub fn rename(&self, name: Name) -> Result<(), Error> {
        self.change(|Notice { naming, .. }| {
            (naming.name, naming.rename_count) = (name, naming.rename_count.saturating_add(1));
        })
    }

    /// Says that the volume has snapshots, before it does. Without a majority, the commit fails too.
    pub fn declare_snapshots(&self) {
        let _ = self.declare(SNAPSHOTS);
    }

    pub fn declare_compression(&self) -> Result<(), Error> {
        self.declare(COMPRESSION)
    }

    fn declare(&self, feature: u64) -> Result<(), Error> {
        if self.roster.notice().incompatible_features & feature != 0 {
            return Ok(());
        }
        self.change(|notice| {
            notice.incompatible_features |= feature;
        })
    }

    /// It has taken effect once a majority of the labels have it. The others get it when they return.
    fn change(&self, change: impl FnOnce(&mut Notice)) -> Result<(), Error> {
        let _no_change_of_members = self.committer.take_turn();
        let mut notice = self.roster.notice();
        change(&mut notice);
        *self.roster.notice.write() = notice;
        let mut links = self.roster.members.sound_links();
        links.iter().for_each(|link| link.post(notice));
        let mut written = on_each(&links, Traffic::Write, Link::write_label).into_iter();
        links.retain(|_| written.next().is_some_and(|outcome| outcome.is_ok()));
        let has_it = |member| links.iter().any(|link| link.label.member == member);
        let confirmed = self.roster.mirror.tally(has_it);
        Ok(confirmed.map(drop).ok_or(meta::Error::NoMajority)?)
    }
}
