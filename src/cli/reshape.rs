//! `twillfs reshape`

use std::path::PathBuf;

use super::shape::{CodeChoice, Shape};
use super::target::Daemon;
use super::{Exit, Failure, output, progress, report};
use crate::jobs::Request;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    shape: Shape,
    /// Also rewrite what has another compression than new data gets
    #[arg(long)]
    recompress: bool,
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut daemon = Daemon::at(&self.mountpoint)?;
        let Shape { k, m, code } = self.shape;
        let outcome = progress::run(
            &mut daemon,
            Request::Reshape {
                k,
                m,
                code: code.map(CodeChoice::name),
                recompress: self.recompress,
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
        if self.recompress {
            output::print(report::describe_compression(&status))?;
        }
        output::print_damaged(&outcome.damaged_files)
    }
}
