//! `twillfs reshape`

use std::path::PathBuf;

use super::shape::{CodeChoice, Shape};
use super::target::Daemon;
use super::{Exit, Failure, job, output};
use crate::jobs::Request;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    shape: Shape,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut daemon = Daemon::at(&self.mountpoint)?;
        let Shape { k, m, code } = self.shape;
        let report = job::run(
            &mut daemon,
            Request::Reshape {
                k,
                m,
                code: code.map(CodeChoice::name),
            },
        )?;
        let status = daemon.status()?;
        output::print(format_args!(
            "The volume is now {}+{} ({}) over {} members.",
            status.k,
            status.m,
            status.code,
            status.members.len()
        ))?;
        output::print_damaged(&report.damaged_files)
    }
}
