//! Finding the daemon that a command is meant for.

use std::path::{Path, PathBuf};

use super::config::Config;
use super::secret::KeyFlag;
use super::slips::{self, Retry};
use super::{Failure, globs, paths, source, text};
use crate::control::{self, Client};
use crate::daemon::{Located, Service};
use crate::fuse::MountEntry;
use crate::jobs::{MemberState, MemberStatus, Order, Status};
use crate::member::LocalDirectory;
use crate::member::bucket::is_url;
use crate::volume::{Adoption, finding};

pub enum Target {
    Mounted(Daemon),
    Unmounted(Box<Config>),
}

impl Target {
    /// Takes a mountpoint or a SOURCE. The SOURCE of a mounted volume stands for its mount.
    pub fn find(words: &[PathBuf], key: &KeyFlag) -> Result<Self, Failure> {
        if let [word] = words
            && !is_url(word)
            && let Some(entry) = mount_at(word)?
        {
            return Daemon::connect(entry).map(Self::Mounted);
        }
        let mut config = source::read(words)?;
        key.apply(&mut config.settings.key)?;
        Ok(match Daemon::serving(&config)? {
            Some(daemon) => Self::Mounted(daemon),
            None => Self::Unmounted(Box::new(config)),
        })
    }

    /// Opens an unmounted volume for as long as that takes.
    pub fn obey(&mut self, order: Order, retry: &Retry) -> Result<Status, Failure> {
        let config = match self {
            Self::Unmounted(config) => config,
            Self::Mounted(daemon) => {
                daemon.ask(|client| client.obey(order))?;
                return daemon.status();
            }
        };
        let start = |(members, mut options): Located| {
            options.provenance.adoption = match order {
                Order::Rename(_) if finding::are_cloned(&members) => Adoption::Clones,
                Order::Rename(_) => Adoption::Copies,
                _ => Adoption::Never,
            };
            Service::start(&members, options, Box::new(drop))
        };
        let service = source::locate(config, None).and_then(start);
        let service = service.map_err(|error| retry.explain(config, error))?;
        let (obeyed, status) = (service.jobs.obey(order), service.status());
        obeyed.and(service.stop())?;
        Ok(status)
    }
}

pub fn mount_at(path: &Path) -> Result<Option<MountEntry>, Failure> {
    Ok(MountEntry::at(
        &paths::canonical(path).map_err(Failure::usage)?,
    )?)
}

/// The mount at a mountpoint, or that of the volume which `@NAME` or a config file stands for.
pub fn require_mount(word: &Path) -> Result<MountEntry, Failure> {
    let entry = match mount_at(word)? {
        None if source::is_config(word) || source::searched_for(word).is_some() => {
            let config = source::read(&[word.into()])?;
            match (Daemon::serving(&config)?, config.mountpoint) {
                (Some(daemon), _) => Some(daemon.entry),
                // Only to clear it: a live mount of other members is some other volume.
                (None, Some(mountpoint)) => mount_at(&mountpoint)?.filter(MountEntry::is_dead),
                (None, None) => None,
            }
        }
        entry => entry,
    };
    entry.ok_or_else(|| {
        let is_root = rustix::process::geteuid().is_root();
        Failure::failed(match slips::mount_around(word) {
            Some(entry) => slips::inside_a_mount(word, &entry),
            None if word.is_file() && !source::is_config(word) => slips::not_a_config(word),
            None => format!(
                "{} is not mounted as a twillfs volume; `{}twillfs status` lists the volumes that are",
                word.display(),
                if is_root { "" } else { "sudo " }
            ),
        })
    })
}

pub struct Daemon {
    pub entry: MountEntry,
    client: Client,
}

impl Daemon {
    pub fn at(mountpoint: &Path) -> Result<Self, Failure> {
        Self::connect(require_mount(mountpoint)?)
    }

    /// One for each mounted volume that this user can reach, with its status.
    pub fn all() -> Result<Vec<(Self, Status)>, Failure> {
        let reach = |entry| {
            let mut daemon = Self::connect(entry).ok()?;
            daemon.status().ok().map(|status| (daemon, status))
        };
        Ok(MountEntry::one_of_each()?
            .into_iter()
            .filter_map(reach)
            .collect())
    }

    /// The daemon that has the volume of a SOURCE open, if this user can reach it.
    pub fn serving(config: &Config) -> Result<Option<Self>, Failure> {
        match &config.searched_for {
            Some(word) => Self::named(word),
            None => Self::holding(&globs::expand(&config.members, None).0),
        }
    }

    fn named(word: &str) -> Result<Option<Self>, Failure> {
        let (mut all, user) = (Self::all()?, rustix::process::geteuid().as_raw());
        // Anyone can mount a volume of any name.
        all.retain(|(daemon, status)| {
            let name = status
                .name
                .as_deref()
                .filter(|_| daemon.entry.owner == user);
            finding::is_meant(word, &status.volume, name) && !status.standing.is_copy
        });
        let has_the_name = |(_, status): &(Self, Status)| status.name.as_deref() == Some(word);
        if all.iter().any(has_the_name) {
            all.retain(has_the_name);
        }
        if all.len() > 1 {
            let places = all
                .iter()
                .map(|(daemon, _)| daemon.entry.mountpoint.display());
            return Err(Failure::failed(format!(
                "@{word} could be the volume at any of {}; give its mountpoint",
                text::some_of(places, ", ")
            )));
        }
        Ok(all.pop().map(|(daemon, _)| daemon))
    }

    fn holding(directories: &[PathBuf]) -> Result<Option<Self>, Failure> {
        let names: Vec<_> = directories
            .iter()
            .map(|path| path.to_string_lossy())
            .collect();
        let holds_one = |status: Status| {
            // A missing member's path may hold another volume by now, unless all are missing.
            let is_missing = |member: &MemberStatus| member.state == MemberState::Missing;
            let all_gone = status.members.iter().all(is_missing)
                && !directories
                    .iter()
                    .any(|path| LocalDirectory(path.into()).has_label());
            let mut present = status
                .members
                .iter()
                // One that is set aside is not locked, so that it can be mounted by itself.
                .filter(|member| (all_gone || !is_missing(member)) && member.set_aside.is_none());
            present.any(|member| names.iter().any(|name| *name == member.path))
        };
        Ok(MountEntry::all()?.into_iter().find_map(|entry| {
            let mut daemon = Self::connect(entry).ok()?;
            holds_one(daemon.status().ok()?).then_some(daemon)
        }))
    }

    pub fn connect(entry: MountEntry) -> Result<Self, Failure> {
        let client = Client::connect(&entry).map_err(|error| explain(&entry, error))?;
        Ok(Self { entry, client })
    }

    /// Has the kernel hand over the pages that were changed through a mapping.
    pub fn collect_mapped_changes(&self) {
        let _ = std::fs::File::open(&self.entry.mountpoint).map(rustix::fs::syncfs);
    }

    pub fn pid(&self) -> Option<i32> {
        self.client.pid()
    }

    pub fn status(&mut self) -> Result<Status, Failure> {
        self.ask(Client::status)
    }

    /// Asks the members' servers too, which the daemon seldom does by itself.
    pub fn confirmed_status(&mut self) -> Result<Status, Failure> {
        let status = self.status()?;
        match status.members.iter().any(|it| it.requests.is_some()) {
            true => self.ask(Client::confirmed_status),
            false => Ok(status),
        }
    }

    pub fn ask<T>(
        &mut self,
        call: impl FnOnce(&mut Client) -> Result<T, control::Error>,
    ) -> Result<T, Failure> {
        call(&mut self.client).map_err(|error| explain(&self.entry, error))
    }
}

pub fn explain(entry: &MountEntry, error: control::Error) -> Failure {
    match error {
        control::Error::Refused {
            is_usage: true,
            message,
        } => Failure::usage(message),
        error @ control::Error::Output(_) => Failure::failed(error),
        control::Error::Refused { message, .. } => Failure::failed(message),
        error => Failure::failed(format!("{}: {error}", entry.mountpoint.display())),
    }
}
