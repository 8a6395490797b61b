//! `twillfs compact`

use std::path::PathBuf;

use super::target::Daemon;
use super::{Exit, Failure, output, progress, text};
use crate::jobs::Request;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let report = progress::run(&mut Daemon::at(&self.mountpoint)?, Request::Compact)?;
        output::print(format_args!(
            "Reclaimed {}.",
            text::size(report.reclaimed_bytes)
        ))?;
        output::print_damaged(&report.damaged_files)
    }
}
