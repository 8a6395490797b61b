//! Waiting for a job, with a progress bar on a terminal.

use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::target::Daemon;
use super::{Exit, Failure, duration, output, text};
use crate::jobs::{JobReport, JobStatus, Request, VolumeState};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A job that is held up for no longer than this is still watched to its end.
const PATIENCE: Duration = Duration::from_secs(5);

/// Has the daemon run a job. If this process is interrupted, the job goes on.
pub fn run(daemon: &mut Daemon, request: Request) -> Result<JobReport, Failure> {
    announce_interruption(daemon);
    let id = daemon.ask(|client| client.submit(request))?;
    watch(daemon, id)
}

pub fn announce_interruption(daemon: &Daemon) {
    let target = text::shell_word(daemon.entry.mountpoint.display());
    on_interruption(format!(
        "the job goes on in the daemon. To wait for it, or to stop it:\n  twillfs job wait {target}\n  twillfs job cancel {target}"
    ));
}

/// From now on, Ctrl-C prints this before it ends the process.
pub fn on_interruption(notice: String) {
    let Ok(mut signals) = Signals::new([SIGINT, SIGTERM]) else {
        return;
    };
    thread::spawn(move || {
        for signal in signals.forever() {
            output::inform(format_args!("\ntwillfs: {notice}"));
            let _ = emulate_default_handler(signal);
        }
    });
}

pub fn watch(daemon: &mut Daemon, id: u64) -> Result<JobReport, Failure> {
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
    let (mut moving, mut was_paused) = (Instant::now(), false);
    loop {
        let job = poll()?
            .ok_or_else(|| Failure::failed("the job is no longer known; see `twillfs status`"))?;
        let kind = text::name(job.kind);
        if let Some(outcome) = job.outcome {
            return outcome.map_err(|problem| Failure::failed(format!("{kind} failed: {problem}")));
        }
        if !std::mem::replace(&mut was_paused, job.paused) && job.paused {
            bar.suspend(|| {
                output::complain(format_args!("{kind} is paused, until `twillfs job resume`"))
            });
        }
        match job.waiting.filter(|_| !job.paused) {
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
