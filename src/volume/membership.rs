//! Changes the set of members.
//!
//! Each commit adds or takes away at most one voter. A majority before it and a majority after it
//! then share a member, so no crash can leave two sets that each believe they are the volume.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Error;
use super::buffer::WriteBuffer;
use super::catalog::Catalog;
use super::commit::Committer;
use super::roster::{Health, Newcomer, Roster, most_members, notes_of, record_of};
use super::space::Space;
use crate::crypto::KeyTable;
use crate::member::label::erase_member;
use crate::member::verdict::{Confirmed, Departure, Erasure};
use crate::member::{Directory, Label, Link, Member, MemberId, Traffic, on_each};
use crate::meta;
use crate::meta::format::Config;
use crate::meta::key::{Key, Kind};

pub struct Membership {
    roster: Arc<Roster>,
    catalog: Arc<Catalog>,
    buffer: Arc<WriteBuffer>,
    committer: Arc<Committer>,
    health: Arc<Health>,
}

impl Membership {
    pub(super) fn new(
        space: &Space,
        buffer: &Arc<WriteBuffer>,
        committer: &Arc<Committer>,
        health: &Arc<Health>,
    ) -> Self {
        Self {
            roster: Arc::clone(&space.roster),
            catalog: Arc::clone(&space.catalog),
            buffer: Arc::clone(buffer),
            committer: Arc::clone(committer),
            health: Arc::clone(health),
        }
    }

    pub fn examine_newcomer(&self, directory: &Arc<dyn Directory>) -> Result<Newcomer, Error> {
        // A probe for returning members may be holding its lock.
        (self.health).pause_probes(|| Newcomer::examine_for(&self.roster, directory))
    }

    /// Makes the newcomer a member, durably.
    pub fn add_member(&self, newcomer: &Newcomer) -> Result<MemberId, Error> {
        let most = most_members(self.roster.members.keys.is_some());
        if self.roster.members.all().len() >= most {
            return Err(Error::other(format!(
                "this volume can have at most {most} members; remove one first"
            )));
        }
        let id = MemberId(self.roster.config().next_member);
        let label = Label {
            claim: self.roster.mount_id(),
            ..Label::new(
                self.roster.id,
                id,
                self.roster.host.random(),
                self.roster.epoch,
            )
        };
        let member = newcomer.enlist(label.with_notice(self.roster.notice()), &self.roster.host)?;
        member.is_joining.store(true, Relaxed);
        let joined = self.join(&member, &newcomer.directory);
        member.is_joining.store(false, Relaxed);
        joined.map(|()| id)
    }

    /// It joins with no vote, and gets one when it has all of the metadata.
    fn join(&self, member: &Arc<Member>, directory: &Arc<dyn Directory>) -> Result<(), Error> {
        let id = member.id;
        member.leaving.store(true, Relaxed);
        self.change_config(|config| {
            config.next_member = id.0.saturating_add(1);
            // It may have changed since the label was written.
            (member.link().iter()).for_each(|link| link.post(self.roster.notice()));
            self.roster.members.insert(Arc::clone(member));
            self.health.watch_directory(directory, member.link());
        })?;
        while self.roster.mirror.verify_step() == Ok(true) {}
        self.committer.commit()?;
        if !self.roster.mirror.is_holder(id) {
            self.drop_member(id)?;
            return Err(Error::other(format!(
                "cannot copy the metadata to {}; check its disk and its free space",
                member.describe()
            )));
        }
        self.change_config(|_| member.leaving.store(false, Relaxed))
    }

    /// A commit writes both roots of each member, and so overwrites a slot that is emptied.
    pub fn rekey(&self, before: KeyTable, after: KeyTable) -> Result<(), Error> {
        let mirror = &self.roster.mirror;
        if mirror.key_table() != Some(before) || after.used_slots().next().is_none() {
            return Err(Error::other(
                "the keys have changed meanwhile, so this change was not made; look at `twillfs key list`, and repeat it",
            ));
        }
        // A copy that is behind would get no root.
        while mirror.verify_step() == Ok(true) {}
        let changed = self.change_config(|_| mirror.set_key_table(after));
        changed.map_err(|error| {
            mirror.set_key_table(before);
            Error::other(format!(
                "{error}. Some members may have the change, so keep all keys until `twillfs key list` shows, after a remount, which count"
            ))
        })
    }

    /// Hands the members' errors, disks and paths to the next commit, if any has changed.
    pub fn save_notes(&self) {
        let members = self.roster.members.all();
        self.catalog.in_memory(|state| {
            let mut config = self.roster.config();
            // Who is a member stays as it is, since only `change_config` may say that.
            for record in &mut config.members {
                let member = members.iter().find(|member| member.id == record.id);
                member.inspect(|member| record.path = record_of(member).path);
            }
            config.notes = members.iter().map(|member| notes_of(member)).collect();
            if config != *self.roster.config.read() {
                state.tables.put(Key::of(Kind::Config), &config);
                *self.roster.config.write() = config;
            }
        });
    }

    /// Takes out a leaving member that holds no shards. Its directory is emptied only if all that it
    /// held has been rebuilt.
    pub fn drop_member(&self, id: MemberId) -> Result<(), Error> {
        let Some(member) = self.roster.members.get(id) else {
            return self.committer.commit();
        };
        self.committer.commit_before_deleting()?;
        // With `force` it may be the only one that has that commit.
        let stays = |other| other != id && self.roster.mirror.is_holder(other);
        let confirmed = self
            .roster
            .mirror
            .tally(stays)
            .ok_or(meta::Error::NoMajority)?;
        match self.departure(confirmed, id) {
            Departure::Stay => Err(Error::other(format!(
                "{} still holds shards",
                member.describe()
            ))),
            Departure::Remember => {
                self.change_config(|_| self.roster.members.insert_former(Arc::clone(&member)))?;
                member.link().inspect(|link| link.retire());
                log::warn!(
                    "{} has left with some of its data not rebuilt; its files are kept, and are read whenever it is named in SOURCE",
                    member.describe()
                );
                Ok(())
            }
            Departure::Erase(erasure) => {
                self.change_config(|_| self.roster.members.remove(id))?;
                member
                    .link()
                    .inspect(|link| self.erase(&member, link, erasure));
                Ok(())
            }
        }
    }

    fn departure(&self, confirmed: Confirmed, id: MemberId) -> Departure {
        let holding = self
            .buffer
            .between_flushes(|_| self.catalog.totals().on(id));
        Departure::decide(confirmed, holding.shards > 0, holding.donations > 0)
    }

    fn erase(&self, member: &Member, link: &Arc<Link>, erasure: Erasure) {
        let path = member.path.lock().clone();
        // After a failed replacement in place, the old member may still return there.
        if self
            .roster
            .members
            .all()
            .iter()
            .all(|it| *it.path.lock() != path)
        {
            self.health.unwatch(link);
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
        let mut spent = self.roster.members.former();
        spent.retain(|member| self.catalog.totals().on(member.id).donations == 0);
        if spent.is_empty() {
            return Ok(false);
        }
        let confirmed = self.committer.commit_before_deleting()?;
        // Their files stay, since a former member is never written to.
        spent.retain(|it| matches!(self.departure(confirmed, it.id), Departure::Erase(_)));
        self.change_config(|_| {
            spent
                .iter()
                .for_each(|it| self.roster.members.remove(it.id))
        })?;
        for link in spent.iter().filter_map(|member| member.link()) {
            self.health.unwatch(&link);
            link.close();
        }
        Ok(true)
    }

    /// Commits a change to the configuration, which includes the members as they then are.
    pub fn change_config(&self, change: impl FnOnce(&mut Config)) -> Result<(), Error> {
        let mut turn = self.committer.take_turn();
        // The change before this one must have reached its majority.
        turn.commit()?;
        let mut config = self.roster.config();
        change(&mut config);
        self.save_config(config);
        turn.commit()
    }

    pub(super) fn save_config(&self, mut config: Config) {
        let records = |members: Vec<Arc<Member>>| members.iter().map(|it| record_of(it)).collect();
        self.roster.mirror.publish_shape(&config.layout);
        config.members = records(self.roster.members.all());
        config.former_members = records(self.roster.members.former());
        config.notes = Vec::from_iter(self.roster.members.all().iter().map(|it| notes_of(it)));
        self.catalog.in_memory(|state| {
            state.tables.put(Key::of(Kind::Config), &config);
            *self.roster.config.write() = config;
        });
    }
}
