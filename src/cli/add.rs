//! `twillfs add`

use std::path::PathBuf;

use super::buckets::SizeFlag;
use super::target::Daemon;
use super::{Exit, Failure, members, paths, text};
use crate::jobs::Request;

#[derive(clap::Args)]
pub struct Arguments {
    /// Use a directory even if it looks like the bare mountpoint of an absent disk
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    size: SizeFlag,
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
    /// Empty or new directories, one per disk, or URLs of buckets
    #[arg(required = true, value_name = "DIR")]
    directories: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut daemon = Daemon::at(&self.mountpoint)?;
        let directories = self
            .directories
            .iter()
            .map(|path| paths::absolute(path).map(Into::into));
        let directories = directories
            .collect::<Result<_, _>>()
            .map_err(Failure::usage)?;
        let done = format!(
            "Added {}. To spread the existing data as well: twillfs reshape {}",
            text::count(self.directories.len() as u64, "member"),
            text::shell_word(self.mountpoint.display()),
        );
        let force = self.force;
        let is_encrypted = daemon.status()?.encryption.is_some();
        let buckets = self.size.for_daemon(&self.directories, is_encrypted);
        members::change(
            &mut daemon,
            Request::Add {
                directories,
                force,
                buckets,
            },
            &done,
        )
    }
}
