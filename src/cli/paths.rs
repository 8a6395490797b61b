//! Absolute paths. The daemon leaves its working directory, and outlives it.

use std::path::{Component, Path, PathBuf};
use std::{env, io};

use crate::member::bucket::{Address, is_url};

/// `path` as seen from `base`, with no `.`, `..` or trailing slash. Symbolic links are kept where
/// they can be: one may be the stable name of a disk that is absent now. A URL gets its one spelling.
pub fn resolve(base: &Path, path: &Path) -> io::Result<PathBuf> {
    if path.as_os_str().is_empty() {
        return Err(io::Error::other("a path is empty"));
    }
    if is_url(path) {
        let address = Address::parse(path).map_err(io::Error::other)?;
        return Ok(address.to_string().into());
    }
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(base.join(path))?.components() {
        if component == Component::ParentDir {
            resolved = resolved.canonicalize().unwrap_or(resolved);
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    Ok(resolved)
}

pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    resolve(Path::new(""), path)
}

/// As `resolve`, for a path that no shell has seen: a leading `~` is the home directory.
pub fn resolve_written(base: &Path, path: &Path) -> io::Result<PathBuf> {
    match path.strip_prefix("~") {
        Ok(rest) => {
            let home = env::home_dir().ok_or_else(|| io::Error::other("~ has no meaning here"))?;
            resolve(base, &home.join(rest))
        }
        Err(_) => resolve(base, path),
    }
}

/// The path as the mount table would spell it. The mount there, if any, may be dead.
pub fn canonical(path: &Path) -> io::Result<PathBuf> {
    let path = absolute(path)?;
    let by_parent = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    Ok(path.canonicalize().ok().or_else(by_parent).unwrap_or(path))
}
