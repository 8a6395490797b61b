//! `twillfs job`

use std::path::PathBuf;

use super::target::Daemon;
use super::{Exit, Failure, output, progress, text};
use crate::jobs::{JobKind, Order, Steering};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Stop working on a job, also across mounts
    Pause(Which),
    /// Go on with a paused job
    Resume(Which),
    /// Give a job up, and leave the volume as safe as before it
    Cancel(Which),
    /// Return when a job has ended
    Wait(Which),
}

#[derive(clap::Args)]
pub struct Which {
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
    /// As `status` shows it [default: all jobs]
    id: Option<u64>,
}

impl Command {
    pub fn run(self) -> Result<Exit, Failure> {
        let (steering, Which { mountpoint, id }) = match self {
            Self::Pause(which) => (Some(Steering::Pause), which),
            Self::Resume(which) => (Some(Steering::Resume), which),
            Self::Cancel(which) => (Some(Steering::Cancel), which),
            Self::Wait(which) => (None, which),
        };
        let mut daemon = Daemon::at(&mountpoint)?;
        progress::announce_interruption(&daemon);
        match (steering, id) {
            (Some(steering), _) => steer(&mut daemon, Order::Steer(steering, id)),
            (None, Some(id)) => wait_for(&mut daemon, id),
            (None, None) => wait_for_all(&mut daemon),
        }
    }
}

fn steer(daemon: &mut Daemon, order: Order) -> Result<Exit, Failure> {
    let obeyed = daemon.ask(|client| client.obey(order))?;
    if obeyed.news.is_empty() && obeyed.undoing.is_none() {
        output::print("There are no jobs.")?;
    }
    (obeyed.news.iter().map(text::plain)).try_for_each(output::print)?;
    obeyed
        .undoing
        .map_or(Ok(Exit::Done), |id| wait_for(daemon, id))
}

fn wait_for(daemon: &mut Daemon, id: u64) -> Result<Exit, Failure> {
    let Some(job) = daemon.ask(|client| client.job(id))? else {
        let listed = daemon.status()?.jobs.into_iter().find(|job| job.id == id);
        return Err(Failure::failed(match listed.map(|job| job.waiting) {
            Some(Some(reason)) => format!("job {id} is waiting: {reason}"),
            Some(None) => "catching up is not a job to wait for; `twillfs status` exits with 0 once it is over".into(),
            None => format!("there is no job {id}; `twillfs status` lists the jobs"),
        }));
    };
    let report = progress::watch(daemon, id)?;
    output::print(format_args!("Job {id}, {}, is done.", text::name(job.kind)))?;
    output::print_damaged(&report.damaged_files)
}

fn wait_for_all(daemon: &mut Daemon) -> Result<Exit, Failure> {
    let mut worst = Exit::Done;
    loop {
        let mut jobs = daemon.status()?.jobs.into_iter();
        let Some(job) = jobs.find(|job| job.kind != JobKind::CatchUp) else {
            return Ok(worst);
        };
        worst = worst.max(wait_for(daemon, job.id)?);
    }
}
