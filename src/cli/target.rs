//! Finding the daemon that a command is meant for.

use std::path::{Path, PathBuf};

use super::config::Config;
use super::{Failure, paths, source};
use crate::control::{self, Client};
use crate::fuse::MountEntry;
use crate::jobs::{MemberState, MemberStatus, Status};

pub enum Target {
    Mounted(Daemon),
    Unmounted(Box<Config>),
}

impl Target {
    /// Takes a mountpoint or a SOURCE. The SOURCE of a mounted volume stands for its mount.
    pub fn find(words: &[PathBuf]) -> Result<Self, Failure> {
        if let [word] = words
            && let Some(entry) = mount_at(word)?
        {
            return Daemon::connect(entry).map(Self::Mounted);
        }
        let config = source::read(words)?;
        Ok(match Daemon::serving(&config.members)? {
            Some(daemon) => Self::Mounted(daemon),
            None => Self::Unmounted(Box::new(config)),
        })
    }
}

pub fn mount_at(path: &Path) -> Result<Option<MountEntry>, Failure> {
    Ok(MountEntry::at(
        &paths::canonical(path).map_err(Failure::usage)?,
    )?)
}

/// The mount at a mountpoint, or that of the volume which a config file describes.
pub fn require_mount(word: &Path) -> Result<MountEntry, Failure> {
    let entry = match mount_at(word)? {
        None if source::is_config(word) => {
            let config = Config::load(word)?;
            match (Daemon::serving(&config.members)?, config.mountpoint) {
                (Some(daemon), _) => Some(daemon.entry),
                // Only to clear it: a live mount of other members is some other volume.
                (None, Some(mountpoint)) => mount_at(&mountpoint)?.filter(MountEntry::is_dead),
                (None, None) => None,
            }
        }
        entry => entry,
    };
    entry.ok_or_else(|| {
        let remedy = "`findmnt -t fuse.twillfs` lists the volumes that are";
        Failure::failed(format!(
            "{} is not mounted as a twillfs volume; {remedy}",
            word.display()
        ))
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

    /// The daemon that has one of these directories open, if this user can reach it.
    pub fn serving(directories: &[PathBuf]) -> Result<Option<Self>, Failure> {
        let names: Vec<_> = directories
            .iter()
            .map(|path| path.to_string_lossy())
            .collect();
        let holds_one = |status: Status| {
            // A missing member's path may hold another volume by now, unless all are missing.
            let is_missing = |member: &MemberStatus| member.state == MemberState::Missing;
            let all_gone = status.members.iter().all(is_missing)
                && !directories.iter().any(|path| path.join("label.0").exists());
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

    fn connect(entry: MountEntry) -> Result<Self, Failure> {
        let client = Client::connect(&entry).map_err(|error| explain(&entry, error))?;
        Ok(Self { entry, client })
    }

    pub fn pid(&self) -> Option<i32> {
        self.client.pid()
    }

    pub fn status(&mut self) -> Result<Status, Failure> {
        self.ask(Client::status)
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
        control::Error::Refused { message, .. } => Failure::failed(message),
        error => Failure::failed(format!("{}: {error}", entry.mountpoint.display())),
    }
}
