//! SOURCE: member directories, as separate words or joined by `:`, or a config file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::config::Config;
use super::{Failure, paths, text};
use crate::jobs::Status;

pub fn read(words: &[PathBuf]) -> Result<Config, Failure> {
    let directories: Vec<&Path> = match words {
        [word] if is_config(word) => return Config::load(word),
        [word] if !word.is_dir() => {
            let pieces = word.as_os_str().as_bytes().split(|&byte| byte == b':');
            pieces
                .map(|piece| OsStr::from_bytes(piece).as_ref())
                .collect()
        }
        _ => words.iter().map(PathBuf::as_path).collect(),
    };
    if let Some(file) = directories.iter().find(|path| is_config(path)) {
        let problem = "is a config file; give it alone, or give only directories";
        return Err(Failure::usage(format!("{} {problem}", file.display())));
    }
    let members = directories
        .into_iter()
        .map(paths::absolute)
        .collect::<Result<_, _>>();
    Ok(Config {
        members: members.map_err(Failure::usage)?,
        ..Config::default()
    })
}

pub fn is_config(word: &Path) -> bool {
    word.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
        && !word.is_dir()
}

/// The SOURCE that mounts this volume, for a shell.
pub fn of_volume(status: &Status) -> String {
    let mut paths: Vec<_> = status.members.iter().map(|it| it.path.clone()).collect();
    // A replacement at the same path has a new id, but is no change of SOURCE.
    paths.sort();
    paths.dedup();
    spell(paths)
}

pub fn spell(paths: Vec<String>) -> String {
    if paths.iter().any(|path| path.contains(':')) {
        return paths
            .iter()
            .map(text::shell_word)
            .collect::<Vec<_>>()
            .join(" ");
    }
    text::shell_word(paths.join(":"))
}
