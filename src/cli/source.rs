//! SOURCE: `@NAME`, member directories as separate words or joined by `:`, or a config file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::config::{Config, require_few};
use super::{Failure, globs, paths, redaction, text};
use crate::daemon::Located;
use crate::jobs::Status;
use crate::member::bucket::is_url;
use crate::volume::{self, Keeper, Provenance, finding};

/// systemd takes a source in fstab that starts with `/` for one path, and requires its disk.
const FSTAB_PREFIX: &str = "twillfs#";

pub fn read(words: &[PathBuf]) -> Result<Config, Failure> {
    // Split at its colons, a secret would pass for directories.
    let hides_url = |word: &&PathBuf| {
        let text = word.to_string_lossy();
        !is_url(word) && text.contains("://") && redaction::hide_secrets(&text) != text
    };
    if let Some(word) = words.iter().find(hides_url) {
        return Err(Failure::usage(format!(
            "{} seems to have a secret in it. Credentials never go in the URL: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            word.display()
        )));
    }
    let directories: Vec<&Path> = match words {
        [word] if !word.is_dir() => {
            let word = word.as_os_str().as_bytes();
            let word = word.strip_prefix(FSTAB_PREFIX.as_bytes()).unwrap_or(word);
            let path = |bytes| Path::new(OsStr::from_bytes(bytes));
            if let Some(name) = searched_for(path(word)) {
                return Ok(Config {
                    searched_for: Some(name.into()),
                    ..Config::default()
                });
            }
            if is_config(path(word)) {
                return Config::load(path(word));
            }
            split(word).into_iter().map(path).collect()
        }
        _ => words.iter().map(PathBuf::as_path).collect(),
    };
    require_few(directories.len()).map_err(Failure::usage)?;
    if let Some(file) = directories.iter().find(|path| is_config(path)) {
        let problem = "is a config file; give it alone, or give only directories";
        return Err(Failure::usage(format!("{} {problem}", file.display())));
    }
    if let Some(name) = directories.iter().find_map(|path| searched_for(path)) {
        return Err(Failure::usage(format!(
            "@{name} stands for all the members of a volume, so give it alone. A new volume gets its name from `create --name {name}`, and a directory is written ./@{name}"
        )));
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

/// Splits at the colons that are not part of a URL.
fn split(mut list: &[u8]) -> Vec<&[u8]> {
    let position = |bytes: &[u8], wanted| bytes.iter().position(|&it| it == wanted);
    let starts_url = |bytes: &[u8]| {
        let word = Path::new(OsStr::from_bytes(bytes));
        // `s3:/a` is a slip, unless it is two directories.
        let has_slashes = position(bytes, b':').is_some_and(|at| bytes[at..].starts_with(b"://"));
        is_url(word) && (has_slashes || !Path::new("s3").is_dir())
    };
    let mut members = Vec::new();
    loop {
        let mut end = position(list, b':');
        if let Some(scheme) = end.filter(|_| starts_url(list)) {
            let host = (scheme + 3).min(list.len());
            let path = host + position(&list[host..], b'/').unwrap_or(list.len() - host);
            // Before the path, a colon starts a port or a secret, unless a member plainly follows.
            let ends_here = |&at: &usize| {
                let next = &list[at + 1..];
                list[at] == b':' && (at > path || starts_url(next) || next.starts_with(b"/"))
            };
            end = (host..list.len()).find(ends_here);
            // Whatever may be a secret stays in the URL, whose refusal does not repeat it.
            end = end.filter(|_| !list.contains(&b'@'));
        }
        let Some(end) = end else {
            members.push(list);
            return members;
        };
        members.push(&list[..end]);
        list = &list[end + 1..];
    }
}

/// What follows the `@`, unless a path of that spelling exists or it could only be a path.
pub fn searched_for(word: &Path) -> Option<&str> {
    let name = word.to_str()?.strip_prefix('@')?;
    (!name.contains(['/', ':']) && !is_config(word) && word.symlink_metadata().is_err())
        .then_some(name)
}

/// The directories that a SOURCE stands for just now, and the options to open them with.
pub fn locate(config: &Config, mountpoint: Option<&Path>) -> Result<Located, volume::Error> {
    locate_with(config, mountpoint, Some(config.settings.key.keeper()))
}

/// The same for a command that must not ask for a key.
pub fn locate_without_asking(config: &Config) -> Result<Located, volume::Error> {
    let key = &config.settings.key;
    locate_with(config, None, key.named().map(|_| key.keeper()))
}

pub fn locate_with(
    config: &Config,
    mountpoint: Option<&Path>,
    keeper: Option<Arc<Keeper>>,
) -> Result<Located, volume::Error> {
    config.settings.name_credentials();
    let (directories, matched) = match &config.searched_for {
        Some(word) => (
            finding::locate(word, mountpoint, keeper.as_ref())?,
            Vec::new(),
        ),
        None => globs::expand(&config.members, mountpoint),
    };
    require_few(directories.len()).map_err(volume::Error::other)?;
    let options = volume::Options {
        mountpoint: mountpoint.map(Into::into),
        provenance: Provenance {
            searched_for: config.searched_for.clone(),
            matched,
            ..Provenance::default()
        },
        keeper,
        ..config.settings.volume_options()
    };
    Ok((directories, options))
}

pub fn is_config(word: &Path) -> bool {
    word.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
        && !word.is_dir()
        && !is_url(word)
}

/// The directories that a list should name.
pub fn paths_of(status: &Status) -> Vec<String> {
    let mut paths: Vec<_> = status.members.iter().map(|it| it.path.clone()).collect();
    // A replacement at the same path has a new id, but is no change of SOURCE.
    paths.sort();
    paths.dedup();
    paths
}

/// As a line of the config file.
pub fn for_config(paths: &[String]) -> String {
    let strings = paths
        .iter()
        .map(|path| text::plain_json(&serde_json::Value::from(&path[..]).to_string()));
    format!("members = [{}]", Vec::from_iter(strings).join(", "))
}

/// As the first field of fstab, unless a path has the separator in it.
pub fn for_fstab(paths: &[String]) -> Option<String> {
    let is_awkward = |it: char| it.is_whitespace() || it.is_control() || it == '\\';
    let spell = |it: char| match is_awkward(it) {
        true => String::from_iter(it.to_string().bytes().map(|byte| format!("\\{byte:03o}"))),
        false => it.into(),
    };
    let list = String::from_iter(paths.join(":").chars().map(spell));
    let joined = paths.join(":");
    let is_read_back = split(joined.as_bytes())
        .into_iter()
        .eq(paths.iter().map(String::as_bytes));
    is_read_back.then(|| format!("{FSTAB_PREFIX}{list}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_split_between_its_urls_and_not_within_them() {
        for members in [
            &["a", "/b", "c"][..],
            &["s3://b", "s3://b/p", "/d", "s3://c", "/e"],
            &["d", "s3+http://h:9000/b/p", "s3+https://[::1]:1/b", "e"],
            &["s3://key:se/cr:et@b/p"],
            &["s3:/b/p"],
        ] {
            let list = members.join(":");
            let found = split(list.as_bytes())
                .into_iter()
                .map(String::from_utf8_lossy);
            assert_eq!(Vec::from_iter(found), members);
        }
    }
}
