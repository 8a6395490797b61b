//! `twillfs replace`

use std::path::PathBuf;

use super::buckets::SizeFlag;
use super::target::Daemon;
use super::{Exit, Failure, members, paths, text};
use crate::jobs::Request;

#[derive(clap::Args)]
pub struct Arguments {
    /// Do not wait for absent members that may hold unreadable data
    #[arg(long)]
    accept_loss: bool,
    /// Use the new directory even if it looks like the bare mountpoint of an absent disk
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    size: SizeFlag,
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
    /// The member's path or id; it may be present or lost
    old: PathBuf,
    /// An empty or new directory, or the URL of a bucket [default: the path of OLD]
    new: Option<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut daemon = Daemon::at(&self.mountpoint)?;
        let status = daemon.status()?;
        let old = members::name(&status, &self.old)?;
        let new = self
            .new
            .as_deref()
            .map(paths::absolute)
            .transpose()
            .map_err(Failure::usage)?;
        let place = new
            .as_ref()
            .map(|new| format!(" in {}", new.display()))
            .unwrap_or_default();
        let done = text::plain(format_args!("Rebuilt member {old}{place}."));
        let by_id = status.members.iter().find(|it| it.id.to_string() == old);
        let old_path = by_id.map_or(&old, |it| &it.path);
        let successor = new.clone().unwrap_or(old_path.into());
        let buckets = self
            .size
            .for_daemon(&[successor], status.encryption.is_some());
        let new = new.map(Into::into);
        let request = Request::Replace {
            old,
            new,
            accept_loss: self.accept_loss,
            force: self.force,
            buckets,
        };
        members::change(&mut daemon, request, &done)
    }
}
