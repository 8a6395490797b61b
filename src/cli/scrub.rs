//! `twillfs scrub`

use std::path::PathBuf;

use super::config::Config;
use super::target::Target;
use super::{Exit, Failure, job, output, status, text};
use crate::daemon::{self, Hook, Service};
use crate::jobs::{JobReport, Request, Status, VolumeState};

#[derive(clap::Args)]
#[command(after_help = status::EXIT_CODES)]
pub struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// A mountpoint, member directories or a .toml config file
    #[arg(required = true)]
    target: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let ((report, status), mountpoint) = match Target::find(&self.target)? {
            Target::Mounted(mut daemon) => {
                let report = job::run(&mut daemon, Request::Scrub)?;
                ((report, daemon.status()?), Some(daemon.entry.mountpoint))
            }
            Target::Unmounted(config) => (scrub_unmounted(&config)?, None),
        };
        let state = if report.damaged_files.is_empty() {
            status.state
        } else {
            VolumeState::Damaged
        };
        if self.json {
            output::print_json(&serde_json::json!({
                "state": state,
                "repaired_blocks": report.repaired_blocks,
                "damaged_files": report.damaged_files,
            }))?;
        } else {
            let repaired = text::count(report.repaired_blocks, "block");
            output::print(format_args!(
                "Scrub repaired {repaired}. The volume is {}.",
                text::name(state)
            ))?;
            output::print_damaged(&report.damaged_files)?;
            status::advice(&status, mountpoint.as_deref())
                .iter()
                .try_for_each(output::print)?;
        }
        Ok(state.into())
    }
}

fn scrub_unmounted(config: &Config) -> Result<(JobReport, Status), Failure> {
    daemon::prepare_to_serve();
    let hook = Hook::start(config.settings.hook.clone(), None)?;
    let start = |options| Service::start(&config.members, options, hook.listener());
    let service = match start(config.settings.volume_options()) {
        // Nothing can be repaired, but the files that are lost can still be named.
        Err(error) if error.is_too_few_members() => start(crate::volume::Options {
            salvage: true,
            ..config.settings.volume_options()
        })
        .map_err(|_| error)?,
        started => started?,
    };
    let submitted = service.submit(Request::Scrub).map_err(Failure::from);
    let report = submitted.and_then(|id| job::wait(|| Ok(service.job(id))));
    let status = service.status();
    let stopped = service.stop();
    let report = report?;
    stopped?;
    Ok((report, status))
}
