//! Checks on the directories that the user named, before any is opened.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Error, Options};
use crate::base::Host;
use crate::base::sync::{self, Instant};
use crate::member::bucket::{Terms, bucket_at, is_url};
use crate::member::{Delayed, Directory, LocalDirectory};

/// A directory on a hung disk is compared by its name alone after this long.
const RESOLVE_DEADLINE: Duration = Duration::from_secs(2);

pub fn directory_at(path: &Path, options: &Options) -> Arc<dyn Directory> {
    directory_on(path, options, options.terms)
}

/// As `directory_at`, for a place that the mount was not given: nobody is fenced there.
pub fn directory_found_at(
    path: &Path,
    options: &Options,
    size_bytes: Option<u64>,
) -> Arc<dyn Directory> {
    let terms = Terms {
        takeover: false,
        size_bytes: size_bytes.or(options.terms.size_bytes),
    };
    directory_on(path, options, terms)
}

fn directory_on(path: &Path, options: &Options, terms: Terms) -> Arc<dyn Directory> {
    if is_url(path) {
        let host = Host::real(options.slow_deadline, options.fail_deadline);
        return Arc::new(bucket_at(path, terms, Arc::new(host)));
    }
    let directory = LocalDirectory(path.to_owned());
    match options.member_delay {
        Duration::ZERO => Arc::new(directory),
        delay => Arc::new(Delayed { directory, delay }),
    }
}

struct Resolved {
    path: PathBuf,
    /// Catches one directory that is bound at two paths.
    identity: Option<(u64, u64)>,
}

/// Follows symlinks as far as the path exists.
fn resolve(path: &Path) -> Resolved {
    if is_url(path) {
        let (path, identity) = (path.into(), None);
        return Resolved { path, identity };
    }
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path)
        .unwrap_or_else(|_| path.into())
        .components()
    {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    let identity = fs::metadata(&resolved)
        .ok()
        .map(|found| (found.dev(), found.ino()));
    Resolved {
        path: resolved,
        identity,
    }
}

/// Refuses directories that are the same, or lie in one another or around the mountpoint.
pub fn check_apart(
    directories: &[PathBuf],
    mountpoint: Option<&Path>,
    host: &Host,
) -> Result<(), Error> {
    let named: Vec<&Path> = directories
        .iter()
        .map(PathBuf::as_path)
        .chain(mountpoint)
        .collect();
    let start = |path: &&Path| {
        let path = path.to_path_buf();
        host.spawn(move || resolve(&path))
    };
    let deadline = Instant::now() + RESOLVE_DEADLINE;
    let answers: Vec<_> = named.iter().map(start).collect();
    let mut resolved = Vec::new();
    for (answer, path) in answers.iter().zip(&named) {
        let answer = sync::receive(answer, deadline.saturating_duration_since(Instant::now()));
        resolved.push(answer.unwrap_or_else(|_| Resolved {
            path: path.into(),
            identity: None,
        }));
    }
    for (outer, inner) in (0..named.len()).flat_map(|a| (0..named.len()).map(move |b| (a, b))) {
        let (around, within) = (&resolved[outer], &resolved[inner]);
        let same = around.path == within.path
            || (around.identity.is_some() && around.identity == within.identity);
        if outer == inner || !(same || within.path.starts_with(&around.path)) {
            continue;
        }
        let (outer_name, inner_name) = (named[outer].display(), named[inner].display());
        return Err(Error::other(if inner == directories.len() {
            format!(
                "the mountpoint {inner_name} is inside the member {outer_name}; mount somewhere else"
            )
        } else if outer == directories.len() {
            format!(
                "the member {inner_name} is inside the mountpoint {outer_name}; keep members outside it"
            )
        } else if same {
            format!("{outer_name} and {inner_name} are the same directory; name each member once")
        } else {
            format!("{inner_name} is inside {outer_name}; members may not be nested")
        }));
    }
    Ok(())
}

/// Directories made for new members. They are removed again unless kept.
#[derive(Default)]
pub struct MadeDirectories {
    made: Vec<PathBuf>,
    members: Vec<PathBuf>,
}

impl MadeDirectories {
    pub fn make(&mut self, path: &Path) -> Result<(), Error> {
        if is_url(path) {
            return Ok(());
        }
        let failed = |error: io::Error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "; run the command with sudo",
                _ => "",
            };
            let path = path.display();
            Error::other(format!("cannot make the directory {path}: {error}{remedy}"))
        };
        let absolute = std::path::absolute(path).map_err(failed)?;
        let lacking: Vec<_> = absolute
            .ancestors()
            .take_while(|folder| !folder.exists())
            .collect();
        for folder in lacking.into_iter().rev().filter(|folder| !folder.exists()) {
            let mode = if folder == absolute { 0o700 } else { 0o777 };
            DirBuilder::new()
                .mode(mode)
                .create(folder)
                .map_err(failed)?;
            self.made.push(folder.into());
            // A member whose own directory entry was lost in a power cut would be lost whole.
            let parent = fs::File::open(folder.parent().unwrap_or(folder));
            parent
                .and_then(|parent| parent.sync_all())
                .map_err(failed)?;
        }
        self.members.push(absolute);
        Ok(())
    }

    pub fn keep(mut self) {
        self.made.clear();
        for member in &self.members {
            if let Err(error) = fs::set_permissions(member, Permissions::from_mode(0o700)) {
                log::warn!("cannot make {} private: {error}", member.display());
            }
        }
    }
}

impl Drop for MadeDirectories {
    fn drop(&mut self) {
        self.made
            .iter()
            .rev()
            .for_each(|folder| drop(fs::remove_dir(folder)));
    }
}
