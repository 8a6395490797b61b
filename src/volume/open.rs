//! Opens a volume at its newest commit, and begins a new mount of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::backlog::Backlog;
use super::catalog::Catalog;
use super::roster::{Hearing, Roster, Survey, apply_config, attach_found};
use super::{Error, Options, Refusal, Volume, check_apart, local_directory};
use crate::base::Host;
use crate::base::sync::RwLock;
use crate::member::label::FORMAT_VERSION;
use crate::member::verdict::{Confirmed, Ending, MountId, Quorum, Standing};
use crate::member::{ALL_GROUPS, Access, Directory, Link, Traffic, on_each};
use crate::meta::format::Config;
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Coverage, Database, Mirror, Tables};
use crate::store::{SegmentId, Store, rooms};

const OLD_SEGMENTS_PER_HOLD: usize = 64;
/// More than the first commit and the slack can take.
const TIGHT_BYTES: u64 = 1 << 30;

impl Volume {
    pub fn open(paths: &[PathBuf], options: Options) -> Result<Arc<Self>, Error> {
        let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
        check_apart(paths, options.mountpoint.as_deref(), &host)?;
        let directories = paths
            .iter()
            .map(|path| local_directory(path, &options))
            .collect();
        Self::open_on(directories, options, host)
    }

    pub fn open_on(
        directories: Vec<Arc<dyn Directory>>,
        options: Options,
        host: Arc<Host>,
    ) -> Result<Arc<Self>, Error> {
        let quorum = options.quorum();
        let access = match quorum {
            Quorum::ReadOnly => Access::Read,
            _ => Access::Write,
        };
        let survey = Survey::take(&directories, access, &host)?;
        let root = survey.newest_root()?;
        let promised = survey.found.iter().map(|found| found.label.epoch);
        let epoch = (promised.fold(root.id.epoch, u32::max).checked_add(1))
            .ok_or_else(|| Error::other("a label has an impossible epoch"))?;

        let members = attach_found(&survey, epoch, &host);
        let mirror = Mirror::open(root.clone(), Arc::clone(&members), Arc::clone(&host));
        let mirror = Arc::new(mirror.map_err(unreadable)?);
        let database = Database::open(Arc::clone(&mirror), options.cache_bytes as usize);
        let database = Arc::new(database.map_err(unreadable)?);
        let catalog = Catalog::new(Tables::new(Arc::clone(&database)), Arc::clone(&members));
        let journals: Vec<_> = survey.found.iter().map(|found| &found.journal).collect();
        let (records, changes) = meta::replay(root.journal, &journals);
        let (config, endings) = load(&catalog, &changes).map_err(unreadable)?;

        let strangers = apply_config(&config, &members, &survey, root);
        let hearing = Hearing::hold(
            (&survey, &members, &mirror),
            (root, records),
            [endings, root.endings.clone()].concat(),
            &config,
        );
        hearing.rule(&options)?;
        let too_few = hearing.too_few(config.layout.m());
        let (lineage, support, older_copy) = (hearing.lineage, hearing.support, hearing.older_copy);
        for found in &survey.found {
            let link = members.sound_link(found.label.member).filter(is_in_step);
            link.inspect(|link| mirror.enrol(Arc::clone(link), &found.roots));
        }
        let totals = catalog.totals();
        catalog.publish(&totals);
        let store = Store::new(root.volume, epoch, Arc::clone(&members), Arc::clone(&host));
        store.coder(&config.layout)?;
        let mut roster = Roster {
            id: root.volume,
            epoch,
            host,
            members,
            mirror,
            lineage,
            older_copy,
            config: RwLock::new(config),
        };
        if !options.salvage && roster.has_too_few_members(roster.has_every_segment(&totals)) {
            return Err(too_few);
        }
        let formats = survey.found.iter().map(|found| found.label.format);
        let is_old = formats.max().is_some_and(|format| format < FORMAT_VERSION);
        let mut confirmed = None;
        if quorum != Quorum::ReadOnly {
            let is_allowed = support.allows_writing(quorum).then_some(());
            let begun = is_allowed.ok_or(meta::Error::NoMajority);
            match begun.and_then(|()| begin_writing(&mut roster, &catalog, quorum)) {
                Ok(proof) => confirmed = Some(proof),
                Err(error) => log::warn!(
                    "the volume is read-only: {error}; bring members back and remount, or use `-o force` if the others are gone for good. It overwrites members that are older than they should be, which `twillfs status` names"
                ),
            }
        }
        let volume = Self::assemble(options, (roster, store), (catalog, database));
        volume.health.watch_named(&directories, &strangers, survey);
        volume.space.update();
        if let Some(confirmed) = confirmed {
            if is_old {
                log::warn!(
                    "the volume has been upgraded to format {FORMAT_VERSION}, which earlier releases cannot open"
                );
            }
            volume.first_commit(confirmed);
        }
        Ok(Arc::new(volume))
    }

    /// Folds the journal in, and starts a new one.
    fn first_commit(&self, confirmed: Confirmed) {
        if self.catalog.backlog().bytes() > 0 {
            let _ = self.recover_reserves(confirmed);
        }
        // Looking costs a seek for each gap in the metadata, and with room it is not needed.
        if (rooms(&self.members.all()).iter()).any(|room| room.free_bytes < TIGHT_BYTES) {
            self.mirror.find_slack();
        }
        self.membership.save_config(self.roster.config());
        // A failure is logged, and shows in the status.
        let _ = self.committer.commit();
        // What the last mount left is found again, and so needs no free space.
        let resting = self.mirror.slack(meta::Pending::default()).resting;
        let grow =
            |share| (self.mirror).grow_slack(resting / share, Coverage::Majority, |_, _| true);
        let _ = [1, 2, 4].into_iter().any(grow);
        self.buffer.shrink_reserves();
        self.space.update();
    }

    /// A crash after the reserves were written and before the commit leaves them as shard files,
    /// while the journal brings back the data that needs them.
    fn recover_reserves(&self, confirmed: Confirmed) -> Result<(), Error> {
        let links = self.members.sound_links();
        for link in links.iter().filter(|it| it.presence().reserve_bytes == 0) {
            let links = std::slice::from_ref(link);
            let listed = on_each(links, Traffic::Read, |_, disk| disk.list_shards(ALL_GROUPS));
            let shards = listed.into_iter().flatten().flatten();
            let Some(last) = shards.max().map(SegmentId) else {
                continue;
            };
            let key = Key::of_segment(Kind::Segment, last);
            let is_known = self.ledger.segment(last)?.is_some()
                || (self.catalog.read(|it| it.tables.footing.get(&key))?).is_some();
            let file = self.ledger.shard_file(link.label.member, last)?;
            let disposal = self.roster.proof(confirmed).leftover(file);
            if let Some(disposal) = disposal.filter(|_| !is_known) {
                self.store.restore_reserve(link, disposal);
            }
        }
        Ok(())
    }
}

/// Replays the journal, and reads what stays in memory.
fn load(catalog: &Catalog, journal: &[meta::Change]) -> meta::Result<(Config, Vec<Ending>)> {
    catalog.replay(journal)?;
    let mut next = Some(SegmentId(0));
    while let Some(from) = next {
        next = catalog.amend(|it| it.tables.list_old_segments(from, OLD_SEGMENTS_PER_HOLD))?;
    }
    catalog.amend(|state| {
        let tables = &mut state.tables;
        tables.load_totals()?;
        state.backlog = Backlog::replayed(tables)?;
        let endings = tables.all::<1, Ending>(&Key::of(Kind::Ending))?;
        let config = tables.require(&Key::of(Kind::Config))?;
        Ok((config, endings.into_iter().map(|it| it.1).collect()))
    })
}

fn begin_writing(
    roster: &mut Roster,
    catalog: &Catalog,
    quorum: Quorum,
) -> meta::Result<Confirmed> {
    // The epoch is promised on a majority, so that the roots of every later mount sort after ours.
    write_labels(roster);
    let promised = roster.mirror.tally_under(quorum, |member| {
        let link = roster.members.sound_link(member);
        link.is_some_and(|link| quorum == Quorum::AnyMember || is_in_step(&link))
    });
    promised.ok_or(meta::Error::NoMajority)?;

    let mount = MountId {
        epoch: roster.epoch,
        random: roster.host.random(),
    };
    let ending = roster.lineage.last_ending();
    let (confirmed, endings) = roster.mirror.begin_writing(mount, quorum, Some(ending))?;
    catalog.in_memory(|state| {
        for ending in &endings {
            let key = Key::of(Kind::Ending).number(ending.last.epoch.into());
            state.tables.put(key, ending);
        }
    });
    roster.lineage.begin_writing(mount);
    // Only now, so that no label names a mount which the next one may know nothing of.
    (roster.members.sound_links().iter()).for_each(|link| link.claim(mount));
    write_labels(roster);
    (roster.members.all().iter()).for_each(|member| roster.warn_if_overwritten(member));
    Ok(confirmed)
}

fn write_labels(roster: &Roster) {
    let links = roster.members.sound_links();
    let written = on_each(&links, Traffic::Write, Link::write_label);
    for (link, outcome) in links.iter().zip(written) {
        match outcome {
            Ok(damaged) => drop(roster.mirror.repaired_pages.fetch_add(damaged, Relaxed)),
            Err(error) => link.fail(format!("cannot write its label: {error}")),
        }
    }
}

fn is_in_step(link: &Arc<Link>) -> bool {
    link.standing() == Some(Standing::InStep)
}

fn unreadable(error: meta::Error) -> Error {
    Error::new(
        Refusal::TooFewMembers,
        format!("cannot open the volume: {error}; name more of its members"),
    )
}
