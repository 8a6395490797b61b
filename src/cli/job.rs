//! Waiting for a job, with a progress bar on a terminal.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::target::Daemon;
use super::{Exit, Failure, duration, output, paths, source, text};
use crate::jobs::{JobReport, JobStatus, Request, Status, VolumeState};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A job that is held up for no longer than this is still watched to its end.
const PATIENCE: Duration = Duration::from_secs(5);

/// Has the daemon run a job. If this process is interrupted, the job goes on.
pub fn run(daemon: &mut Daemon, request: Request) -> Result<JobReport, Failure> {
    let id = daemon.ask(|client| client.submit(request))?;
    watch(daemon, id)
}

fn watch(daemon: &mut Daemon, id: u64) -> Result<JobReport, Failure> {
    wait(|| daemon.ask(|client| client.job(id))).map_err(|failure| match daemon.status() {
        Ok(status) if status.state == VolumeState::Damaged => Failure {
            exit: Exit::Damaged,
            ..failure
        },
        _ => failure,
    })
}

pub fn wait(
    mut poll: impl FnMut() -> Result<Option<JobStatus>, Failure>,
) -> Result<JobReport, Failure> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {bytes} of {total_bytes} {msg}");
    let bar = ProgressBar::new(0)
        .with_style(style.map_err(Failure::failed)?)
        .with_finish(ProgressFinish::AndClear);
    let mut moving = Instant::now();
    loop {
        let job = poll()?
            .ok_or_else(|| Failure::failed("the job is no longer known; see `twillfs status`"))?;
        let kind = text::name(job.kind);
        if let Some(outcome) = job.outcome {
            return outcome.map_err(|problem| Failure::failed(format!("{kind} failed: {problem}")));
        }
        match job.waiting {
            None => moving = Instant::now(),
            Some(reason) if moving.elapsed() > PATIENCE => {
                return Err(Failure::failed(format!(
                    "{kind} is waiting: {reason}. It goes on by itself when it can, and `twillfs status` says what would help"
                )));
            }
            Some(_) => {}
        }
        bar.set_prefix(kind);
        bar.set_length(job.total_bytes);
        bar.set_position(job.done_bytes);
        bar.set_message(
            job.seconds_left
                .map(|left| format!("({} left)", duration::format(left)))
                .unwrap_or_default(),
        );
        thread::sleep(POLL_INTERVAL);
    }
}

/// Runs a job that may change the set of members, and says how later mounts must change.
pub fn change_members(daemon: &mut Daemon, request: Request, done: &str) -> Result<Exit, Failure> {
    let before = source::of_volume(&daemon.status()?);
    let begun = daemon.ask(|client| client.submit(request));
    let report = begun.and_then(|id| {
        // Now, since a rebuild can take hours.
        daemon.status()?.warnings.iter().for_each(output::warn);
        watch(daemon, id)
    });
    if report.is_ok() {
        output::print(done)?;
    }
    // A job that fails half way may have changed the members all the same.
    let after = daemon.status().map(|status| source::of_volume(&status));
    if let Ok(after) = after
        && after != before
    {
        output::print(
            "The members have changed. In the config file, or after `twillfs#` in fstab, SOURCE is now:",
        )?;
        output::print(format_args!("  {after}"))?;
    }
    output::print_damaged(&report?.damaged_files)
}

/// The id or the absolute path by which the daemon knows the member that `word` names.
pub fn name_member(status: &Status, word: &Path) -> Result<String, Failure> {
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
