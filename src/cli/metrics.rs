//! `twillfs metrics`

use std::path::PathBuf;

use super::target::Daemon;
use super::{Exit, Failure, output};
use crate::daemon::metrics;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut daemon = Daemon::at(&self.mountpoint)?;
        let status = daemon.status()?;
        output::print(metrics::render(&status, &daemon.entry.mountpoint))?;
        Ok(Exit::Done)
    }
}
