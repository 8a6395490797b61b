//! `twillfs scrub`

use std::path::PathBuf;

use super::config::Config;
use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::Target;
use super::{Exit, Failure, advice, output, progress, source, status, text};
use crate::daemon::{self, Hook, Service};
use crate::jobs::{JobReport, Request, Status, VolumeState};
use crate::volume::{Adoption, Options, Refusal};

#[derive(clap::Args)]
#[command(after_help = status::EXIT_CODES)]
pub struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeyFlag,
    /// A mountpoint, @NAME, member directories or a .toml config file
    #[arg(required = true)]
    target: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let ((report, status), mountpoint) = match Target::find(&self.target, &self.key)? {
            Target::Mounted(mut daemon) => {
                let report = progress::run(&mut daemon, Request::Scrub)?;
                ((report, daemon.status()?), Some(daemon.entry.mountpoint))
            }
            Target::Unmounted(config) => (scrub_unmounted(&config, self.json)?, None),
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
            advice::render(&status, mountpoint.as_deref())
                .iter()
                .try_for_each(output::print)?;
        }
        Ok(state.into())
    }
}

fn scrub_unmounted(config: &Config, is_json: bool) -> Result<(JobReport, Status), Failure> {
    let retry = Retry::of(if is_json { "scrub --json" } else { "scrub" });
    let (members, mut options) = source::locate(config, None)?;
    options.provenance.adoption = Adoption::Never;
    daemon::prepare_to_serve();
    let hook = Hook::start(config.settings.hook.clone(), None)?;
    let start = |options| Service::start(&members, options, hook.listener());
    let service = match start(options.clone()) {
        Err(error) if error.refusal == Refusal::TooFewMembers => {
            if let Some(slip) = retry.find_left_out(config) {
                return Err(Failure::failed(slip));
            }
            // Nothing can be repaired, but the files that are lost can still be named.
            let salvage = true;
            start(Options { salvage, ..options }).map_err(|_| error)?
        }
        started => started.map_err(|error| retry.explain(config, error))?,
    };
    if !service.jobs.volume.roster.is_read_only() {
        progress::on_interruption("the scrub goes on at the next mount or scrub".into());
    }
    let submitted = service.submit(Request::Scrub).map_err(Failure::from);
    let report = submitted.and_then(|id| progress::wait(|| Ok(service.job(id))));
    let status = service.status();
    let stopped = service.stop();
    let report = report?;
    stopped?;
    Ok((report, status))
}
