//! Members that are given as globs, for where there is no shell.

use std::fs;
use std::path::{Component, Path, PathBuf};

use glob::{MatchOptions, Pattern};

use crate::member::bucket::is_url;

/// More than any volume has. It keeps `/*/*/*/*` from taking all memory.
const MOST_MATCHES: usize = 4096;

/// Returns all the directories, and those of them that only a glob has given.
///
/// What follows the last wildcard need not exist, so that the bare mountpoint of an absent disk is
/// watched. A glob that matches nothing stands for itself.
pub fn expand(members: &[PathBuf], mountpoint: Option<&Path>) -> (Vec<PathBuf>, Vec<PathBuf>) {
    let (mut all, mut matched) = (Vec::new(), Vec::new());
    for member in members {
        let mut found = member.components().fold(vec![PathBuf::new()], descend);
        if is_url(member) || found.is_empty() || found == [member.clone()] {
            all.push(member.clone());
            continue;
        }
        found.retain(|path| mountpoint.is_none_or(|it| !path.starts_with(it)));
        found.retain(|path| !members.contains(path) && !matched.contains(path));
        all.extend_from_slice(&found);
        matched.extend(found);
    }
    (all, matched)
}

fn descend(folders: Vec<PathBuf>, component: Component<'_>) -> Vec<PathBuf> {
    let wild = component
        .as_os_str()
        .to_str()
        .filter(|it| it.contains(['*', '?', '[']));
    let pattern = wild.and_then(|it| Pattern::new(it).ok());
    let inside = |folder: PathBuf| match &pattern {
        Some(pattern) if folder.join(component).symlink_metadata().is_err() => {
            matches_in(&folder, pattern)
        }
        _ => vec![folder.join(component)],
    };
    folders
        .into_iter()
        .flat_map(inside)
        .take(MOST_MATCHES)
        .collect()
}

/// It goes by the listing alone, since a disk that is mounted on a match may hang.
fn matches_in(folder: &Path, pattern: &Pattern) -> Vec<PathBuf> {
    let options = MatchOptions {
        require_literal_leading_dot: true,
        ..MatchOptions::new()
    };
    let is_match = |entry: &fs::DirEntry| {
        pattern.matches_with(&entry.file_name().to_string_lossy(), options)
            && entry
                .file_type()
                .is_ok_and(|it| it.is_dir() || it.is_symlink())
    };
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths = Vec::from_iter(entries.filter(is_match).map(|entry| entry.path()));
    paths.sort();
    paths
}
