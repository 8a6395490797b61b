//! Opens a volume at its newest commit, and begins a new mount of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::roster::{Hearing, apply_config, attach_found};
use super::survey::Survey;
use super::volume::Parts;
use super::{Error, Options, Refusal, Volume, check_apart, local_directory};
use crate::base::Host;
use crate::member::label::FORMAT_VERSION;
use crate::member::verdict::{Confirmed, Ending, MountId, Quorum, Standing};
use crate::member::{Access, Directory, Link, Traffic, on_each};
use crate::meta::format::Config;
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Database, Mirror, Tables};
use crate::store::rooms;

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
        let mut tables = Tables::new(Arc::clone(&database));
        let journals: Vec<_> = survey.found.iter().map(|found| &found.journal).collect();
        let (records, changes) = meta::replay(root.journal, &journals);
        tables.replay(changes);
        let config: Config = tables.require(&Key::of(Kind::Config)).map_err(unreadable)?;
        let endings = tables.all::<1, Ending>(&Key::of(Kind::Ending));
        let endings = endings.map_err(unreadable)?.into_iter().map(|it| it.1);

        let strangers = apply_config(&config, &members, &survey, root);
        let hearing = Hearing::hold(
            (&survey, &members, &mirror),
            (root, records),
            endings.chain(root.endings.iter().cloned()).collect(),
            &config,
        );
        hearing.rule(&options)?;
        let too_few = hearing.too_few(config.layout.m());
        let (lineage, support, older_copy) = (hearing.lineage, hearing.support, hearing.older_copy);
        for found in &survey.found {
            let link = members.sound_link(found.label.member).filter(is_in_step);
            link.inspect(|link| mirror.enrol(Arc::clone(link), &found.roots));
        }
        let mut volume = Self::assemble(Parts {
            id: root.volume,
            epoch,
            options,
            host,
            members,
            mirror,
            database,
            tables,
            config,
            lineage,
        })?;
        volume.older_copy = older_copy;
        let has_every_segment = volume.view(|state| volume.has_every_segment(state));
        if !volume.options.salvage && volume.has_too_few_members(has_every_segment) {
            return Err(too_few);
        }
        let formats = survey.found.iter().map(|found| found.label.format);
        let is_old = formats.max().is_some_and(|format| format < FORMAT_VERSION);
        volume.watch_named(&directories, &strangers, survey);
        let mut confirmed = None;
        if quorum != Quorum::ReadOnly {
            let is_allowed = support.allows_writing(quorum).then_some(());
            let begun = is_allowed.ok_or(meta::Error::NoMajority);
            match begun.and_then(|()| volume.begin_writing(quorum)) {
                Ok(proof) => confirmed = Some(proof),
                Err(error) => log::warn!(
                    "the volume is read-only: {error}; bring members back and remount, or use `-o force` if the others are gone for good. It overwrites members that are older than they should be, which `twillfs status` names"
                ),
            }
        }
        volume.update_room();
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

    fn begin_writing(&mut self, quorum: Quorum) -> meta::Result<Confirmed> {
        // The epoch is promised on a majority, so that the roots of every later mount sort after ours.
        self.write_labels();
        let promised = self.mirror.tally_under(quorum, |member| {
            let link = self.members.sound_link(member);
            link.is_some_and(|link| quorum == Quorum::AnyMember || is_in_step(&link))
        });
        promised.ok_or(meta::Error::NoMajority)?;

        let mount = MountId {
            epoch: self.epoch,
            random: self.host.random(),
        };
        let ending = self.lineage.last_ending();
        let (confirmed, endings) = self.mirror.begin_writing(mount, quorum, Some(ending))?;
        self.update(|state| {
            for ending in &endings {
                let key = Key::of(Kind::Ending).number(ending.last.epoch.into());
                state.tables.put(key, ending);
            }
        });
        Arc::make_mut(&mut self.lineage).begin_writing(mount);
        // Only now, so that no label names a mount which the next one may know nothing of.
        (self.members.sound_links().iter()).for_each(|link| link.claim(mount));
        self.write_labels();
        self.read_only = false;
        (self.members.all().iter()).for_each(|member| self.warn_if_overwritten(member));
        Ok(confirmed)
    }

    fn write_labels(&self) {
        let links = self.members.sound_links();
        let written = on_each(&links, Traffic::Write, Link::write_label);
        for (link, outcome) in links.iter().zip(written) {
            match outcome {
                Ok(damaged) => drop(self.mirror.repaired_pages.fetch_add(damaged, Relaxed)),
                Err(error) => link.fail(format!("cannot write its label: {error}")),
            }
        }
    }

    /// Folds the journal in, and starts a new one.
    fn first_commit(&self, confirmed: Confirmed) {
        if self.view(|state| state.backlog.bytes()) > 0 {
            let _ = self.recover_reserves(confirmed);
        }
        // Looking costs a seek for each gap in the metadata, and with room it is not needed.
        if (rooms(&self.members.all()).iter()).any(|room| room.free_bytes < TIGHT_BYTES) {
            self.mirror.find_slack();
        }
        self.save_config(self.config());
        // A failure is logged, and shows in the status.
        let _ = self.commit();
        self.recover_slack();
        self.shrink_reserves();
        self.update_room();
    }
}

fn is_in_step(link: &Arc<Link>) -> bool {
    link.standing() == Some(Standing::InStep)
}

pub(super) fn unreadable(error: meta::Error) -> Error {
    Error::new(
        Refusal::TooFewMembers,
        format!("cannot open the volume: {error}; name more of its members"),
    )
}
