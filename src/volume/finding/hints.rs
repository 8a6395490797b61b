//! A user's file of the paths at which named volumes have had members. It only says where to look.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use crate::member::bucket::is_url;

const MOST_HINTS: usize = 512;
const LONGEST_FILE_BYTES: u64 = 4 << 20;
/// Each path ends with a zero byte. The latest come first.
const FILE: &str = "members";

fn folder() -> Option<PathBuf> {
    match rustix::process::geteuid().is_root() {
        true => Some("/var/lib/twillfs".into()),
        false => Some(std::env::home_dir()?.join(".local/state/twillfs")),
    }
}

pub(super) fn read() -> Vec<PathBuf> {
    let mut bytes = Vec::new();
    if let Some(file) = folder().and_then(|folder| File::open(folder.join(FILE)).ok()) {
        let _ = file.take(LONGEST_FILE_BYTES).read_to_end(&mut bytes);
    }
    let paths = bytes
        .split(|&byte| byte == 0)
        .map(OsStr::from_bytes)
        .map(PathBuf::from);
    paths
        .filter(|path| path.is_absolute() || is_url(path))
        .take(MOST_HINTS)
        .collect()
}

/// The earlier ones stay, so that a copy which has been mounted never hides its original.
pub fn add(paths: &[PathBuf]) {
    if let Err(error) = try_to_add(paths) {
        log::debug!("cannot note where the members are: {error}");
    }
}

fn try_to_add(paths: &[PathBuf]) -> io::Result<()> {
    let folder = folder().ok_or(io::ErrorKind::NotFound)?;
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)?;
    let turn = File::open(&folder)?;
    turn.lock()?;
    let known = read();
    if paths
        .iter()
        .all(|path| known.iter().take(MOST_HINTS / 2).any(|it| it == path))
    {
        return Ok(());
    }
    let all = paths
        .iter()
        .chain(known.iter().filter(|it| !paths.contains(it)));
    let ended = all
        .take(MOST_HINTS)
        .flat_map(|it| [it.as_os_str().as_bytes(), &[0]]);
    let new = folder.join("members.new");
    fs::write(&new, Vec::from_iter(ended).concat())?;
    File::open(&new)?.sync_all()?;
    fs::rename(new, folder.join(FILE))
}
