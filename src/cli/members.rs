//! What the commands that change the members share.

use std::path::Path;

use super::target::Daemon;
use super::{Exit, Failure, output, paths, progress, source, text};
use crate::jobs::{Request, Status};

/// Runs a job that may change the set of members, and says how later mounts must change.
pub fn change(daemon: &mut Daemon, request: Request, done: &str) -> Result<Exit, Failure> {
    let before = source::paths_of(&daemon.status()?);
    progress::announce_interruption(daemon);
    let begun = daemon.ask(|client| client.submit(request));
    let report = begun.and_then(|id| {
        // Now, since a rebuild can take hours.
        daemon.status()?.warnings.iter().for_each(output::warn);
        progress::watch(daemon, id)
    });
    if report.is_ok() {
        output::print(done)?;
    }
    // A job that fails half way may have changed the members all the same.
    if let Ok(status) = daemon.status()
        && status.standing.searched_for.is_none()
        && source::paths_of(&status) != before
    {
        output::print(new_source(&status, &daemon.entry.mountpoint).join("\n"))?;
    }
    output::print_damaged(&report?.damaged_files)
}

fn new_source(status: &Status, mountpoint: &Path) -> Vec<String> {
    let paths = source::paths_of(status);
    let mut lines = vec![
        "The members have changed. In a command, SOURCE is now:".into(),
        format!("  {}", text::source(&paths)),
        "In the config file:".into(),
        format!("  {}", source::for_config(&paths)),
    ];
    if let Some(field) = source::for_fstab(&paths) {
        lines.extend(["In the first field of fstab:".into(), format!("  {field}")]);
    }
    lines.push(match &status.name {
        Some(name) => format!("With @{name} as SOURCE, no change of disks needs an edit."),
        None => format!(
            "With @NAME as SOURCE, no change of disks needs an edit. To name the volume:\n  twillfs set {} name=NAME",
            text::shell_word(mountpoint.display())
        ),
    });
    lines
}

/// The id or the absolute path by which the daemon knows the member that `word` names.
pub fn name(status: &Status, word: &Path) -> Result<String, Failure> {
    let path = paths::absolute(word).map_err(Failure::usage)?;
    let name = path.to_string_lossy().into_owned();
    let by_path = status.members.iter().find(|member| member.path == name);
    let number = word.to_str().and_then(|word| word.parse().ok());
    let by_id = status
        .members
        .iter()
        .find(|member| Some(member.id) == number);
    match (by_path, by_id) {
        (Some(here), Some(other)) if here.id != other.id => Err(Failure::usage(format!(
            "{} is both a directory and an id; write {} or {}",
            word.display(),
            here.path,
            other.path
        ))),
        (Some(_), _) => Ok(name),
        (None, _) if number.is_some() => Ok(word.display().to_string()),
        // Last, since following links may touch a disk that hangs.
        (None, _) => {
            let real = paths::canonical(&path)?;
            let mut known = status.members.iter().map(|member| member.path.clone());
            Ok(known
                .find(|known| paths::canonical(known.as_ref()).is_ok_and(|path| path == real))
                .unwrap_or(name))
        }
    }
}
