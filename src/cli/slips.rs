//! Names the real cause when a SOURCE leads to no member, or to too few.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::config::Config;
use super::{Failure, globs, paths, text};
use crate::fuse::MountEntry;
use crate::member::LocalDirectory;
use crate::member::bucket::is_url;
use crate::volume::{self, Refusal, finding};

/// The user's command with another SOURCE.
pub struct Retry {
    /// What stands before the SOURCE, such as `status`.
    pub before: String,
    pub after: String,
}

impl Retry {
    pub fn of(command: &str) -> Self {
        Self {
            before: command.into(),
            after: String::new(),
        }
    }

    fn with(&self, source: String) -> String {
        format!("twillfs {} {source}{}", self.before, self.after)
    }

    pub fn explain(&self, config: &Config, error: volume::Error) -> Failure {
        let (named, _) = globs::expand(&config.members, None);
        let cause = match error.refusal {
            Refusal::NoMember => self.find_slip(&named),
            Refusal::TooFewMembers => self.find_left_out(config),
            _ => None,
        };
        cause.map_or_else(|| error.into(), Failure::failed)
    }

    /// Says so if SOURCE names only some of the members that are on this machine.
    pub fn find_left_out(&self, config: &Config) -> Option<String> {
        let (mut named, _) = globs::expand(&config.members, None);
        let others = Some(&named)
            .filter(|it| !it.is_empty())
            .map(|it| finding::left_out(it));
        let others = others.filter(|others| !others.is_empty())?;
        let places = text::some_of(others.iter().map(|it| it.display()), ", ");
        named.retain(|path| is_url(path) || LocalDirectory(path.clone()).has_label());
        Some(format!(
            "the other members of this volume were not named, and a list of directories means only those. They are at {places}. To use them all: {}",
            self.with(text::source(named.iter().chain(&others)))
        ))
    }

    fn find_slip(&self, named: &[PathBuf]) -> Option<String> {
        let first = named.first()?;
        let is_denied = |path: &&PathBuf| {
            fs::read_dir(path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
        };
        if let Some(path) = named.iter().find(is_denied) {
            return Some(format!(
                "permission denied for {}; members are private to their owner, so run the command as that user or with sudo",
                path.display()
            ));
        }
        if let Some(file) = named.iter().find(|path| path.is_file()) {
            return Some(not_a_config(file));
        }
        if let Some(entry) = mount_around(first) {
            let slip = inside_a_mount(first, &entry);
            return Some(format!(
                "{slip}: {}",
                self.with(text::source([&entry.mountpoint]))
            ));
        }
        let meant = Vec::from_iter(named.iter().map(|path| member_near(path)));
        let (typed, member) = named
            .iter()
            .zip(&meant)
            .find_map(|(typed, it)| Some((typed, it.as_ref()?)))?;
        let paths = named
            .iter()
            .zip(&meant)
            .map(|(typed, it)| it.as_ref().unwrap_or(typed));
        let mut paths = Vec::from_iter(paths.cloned());
        paths.extend(finding::left_out(&paths));
        Some(format!(
            "{} is not a member, but {} is. Name the members themselves: {}",
            typed.display(),
            member.display(),
            self.with(text::source(paths))
        ))
    }
}

pub fn not_a_config(file: &Path) -> String {
    format!(
        "{} is a file, and not a directory. If it is a config file, its name must end in .toml",
        file.display()
    )
}

pub fn mount_around(path: &Path) -> Option<MountEntry> {
    let path = paths::canonical(path).ok().filter(|path| path.exists())?;
    let around = MountEntry::all()
        .ok()?
        .into_iter()
        .filter(|it| path.starts_with(&it.mountpoint));
    around.max_by_key(|entry| entry.mountpoint.as_os_str().len())
}

pub fn inside_a_mount(path: &Path, entry: &MountEntry) -> String {
    let (path, mountpoint) = (path.display(), entry.mountpoint.display());
    format!("{path} is inside the volume that is mounted at {mountpoint}; give that mountpoint")
}

/// A member that lies directly in a directory, or around it.
fn member_near(path: &Path) -> Option<PathBuf> {
    const MOST_ENTRIES: usize = 1000;
    let entries = fs::read_dir(path).ok()?.take(MOST_ENTRIES).flatten();
    let mut inside = Vec::from_iter(entries.map(|entry| entry.path()));
    inside.sort();
    let around = path.ancestors().skip(1).map(PathBuf::from);
    inside
        .into_iter()
        .chain(around)
        .find(|it| LocalDirectory(it.clone()).has_label())
}
