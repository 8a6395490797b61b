//! Opens a volume at its newest commit, and begins a new mount of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::catalog::Catalog;
use super::opening::{Opening, is_in_step};
use super::roster::{Roster, Survey};
use super::{Error, Options, Volume, check_apart, directory_at, takeover};
use crate::base::Host;
use crate::member::label::FORMAT_VERSION;
use crate::member::verdict::{Confirmed, MountId, Quorum};
use crate::member::{ALL_GROUPS, Access, Directory, Link, Traffic, on_each};
use crate::meta::format::Topic;
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Coverage};
use crate::store::{SegmentId, rooms};
use crate::text;

/// More than the first commit and the slack can take.
const TIGHT_BYTES: u64 = 1 << 30;

impl Volume {
    pub fn open(paths: &[PathBuf], options: Options) -> Result<Arc<Self>, Error> {
        let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
        check_apart(paths, options.mountpoint.as_deref(), &host)?;
        let directories = paths
            .iter()
            .map(|path| directory_at(path, &options))
            .collect();
        Self::open_on(directories, options, host)
    }

    pub fn open_on(
        mut directories: Vec<Arc<dyn Directory>>,
        options: Options,
        host: Arc<Host>,
    ) -> Result<Arc<Self>, Error> {
        let quorum = options.quorum();
        let access = match quorum {
            Quorum::ReadOnly => Access::Read,
            _ => Access::Write,
        };
        if options.terms.takeover && access == Access::Write {
            directories = takeover::prepare(directories, &options, &host)?;
        }
        let survey = Survey::unlocking(&directories, (access, &options), &host)?;
        let Opening {
            survey,
            mut roster,
            store,
            catalog,
            database,
            strangers,
            support,
            is_forking,
        } = Opening::read(survey, &options, host)?;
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
                let news = format!(
                    "the volume has been upgraded to format {FORMAT_VERSION}, which earlier releases cannot open"
                );
                log::warn!("{news}");
                volume.history.record(Topic::Result, news);
            }
            if is_forking {
                volume.announce_fork();
            }
            if volume.options.force {
                volume.history.record(Topic::Command, "mount -o force");
            }
            volume.first_commit(confirmed);
        }
        Ok(Arc::new(volume))
    }

    fn announce_fork(&self) {
        let news = "these members were copies, and are a volume of their own from now on";
        self.history.record(Topic::Result, news);
        if let (Some(name), Some(mountpoint)) =
            (self.roster.naming().name.get(), &self.options.mountpoint)
        {
            log::warn!(
                "{news}, which @{name} finds. If their originals still exist, give this one another name: twillfs set {} name=NAME",
                text::shell_word(mountpoint.display())
            );
        }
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
        self.history.save();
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
