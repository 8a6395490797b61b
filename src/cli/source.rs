//! SOURCE: member directories, as separate words or joined by `:`, or a config file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::config::Config;
use super::{Failure, paths, text};
use crate::jobs::Status;

/// systemd takes a source in fstab that starts with `/` for one path, and requires its disk.
const FSTAB_PREFIX: &[u8] = b"twillfs#";

pub fn read(words: &[PathBuf]) -> Result<Config, Failure> {
    let directories: Vec<&Path> = match words {
        [word] if !word.is_dir() => {
            let word = word.as_os_str().as_bytes();
            let word = word.strip_prefix(FSTAB_PREFIX).unwrap_or(word);
            let path = |bytes| Path::new(OsStr::from_bytes(bytes));
            if is_config(path(word)) {
                return Config::load(path(word));
            }
            word.split(|&byte| byte == b':').map(path).collect()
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
