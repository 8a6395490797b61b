//! `twillfs remove`

use std::path::PathBuf;

use super::target::Daemon;
use super::{Exit, Failure, members, text};
use crate::jobs::Request;

#[derive(clap::Args)]
pub struct Arguments {
    /// Do not wait for absent members that may hold unreadable data
    #[arg(long)]
    accept_loss: bool,
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
    /// The member's path or id; it may be present or lost
    #[arg(value_name = "DIR")]
    member: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut daemon = Daemon::at(&self.mountpoint)?;
        let member = members::name(&daemon.status()?, &self.member)?;
        let done = format!("Removed member {}.", text::plain(&member));
        let request = Request::Remove {
            member,
            accept_loss: self.accept_loss,
        };
        members::change(&mut daemon, request, &done)
    }
}
