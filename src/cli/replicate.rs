//! `twillfs send` and `twillfs receive`

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;

use super::target::Daemon;
use super::{Exit, Failure, output, text};
use crate::control::protocol::SnapshotCall;
use crate::snapshots::{Parcel, Unfinished};

/// A pipe starts with 64 KiB, which costs a switch between programs for each.
const PIPE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Send {
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
    /// The snapshot
    name: String,
    /// Send only the changes since this snapshot, which the receiver has
    #[arg(long, value_name = "OLD")]
    since: Option<String>,
    /// Leave out what the receiver has from a transfer that was cut short. An empty one is ignored
    #[arg(long, value_name = "TOKEN")]
    resume: Option<String>,
}

#[derive(clap::Args)]
pub struct Receive {
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
    /// Only print the token of an unfinished transfer, if there is one
    #[arg(long, conflicts_with = "abort")]
    token: bool,
    /// Only give up an unfinished transfer, and free its space
    #[arg(long)]
    abort: bool,
}

/// With no buffer of its own, and a large one in the kernel.
fn raw(standard: BorrowedFd<'_>) -> io::Result<File> {
    let _ = rustix::pipe::fcntl_setpipe_size(standard, PIPE_BYTES);
    standard.try_clone_to_owned().map(File::from)
}

impl Send {
    pub fn run(self) -> Result<Exit, Failure> {
        if io::stdout().is_terminal() {
            return Err(Failure::usage(
                "a stream is not for a terminal; pipe it to `twillfs receive`, or redirect it to a file",
            ));
        }
        let parcel = Parcel {
            name: self.name,
            since: self.since,
            token: self.resume.filter(|it| !it.is_empty()),
        };
        let mut output = raw(io::stdout().as_fd())?;
        Daemon::at(&self.mountpoint)?
            .ask(|client| client.download(SnapshotCall::Send(parcel), &mut output))?;
        Ok(Exit::Done)
    }
}

impl Receive {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut daemon = Daemon::at(&self.mountpoint)?;
        if self.token {
            let unfinished: Option<Unfinished> =
                daemon.ask(|it| it.snapshot(SnapshotCall::Unfinished))?;
            unfinished.map_or(Ok(()), |it| output::print(it.token))?;
        } else if self.abort {
            output::print(
                match daemon.ask(|it| it.snapshot::<Option<String>>(SnapshotCall::Abort))? {
                    Some(name) => format!("The transfer of {} is given up.", text::plain(name)),
                    None => "No transfer is unfinished.".into(),
                },
            )?;
        } else if io::stdin().is_terminal() {
            return Err(Failure::usage(
                "a stream is read from standard input; pipe `twillfs send` into this command",
            ));
        } else {
            daemon.collect_mapped_changes();
            let input = raw(io::stdin().as_fd())?;
            let name = daemon.ask(|client| client.upload(input))?;
            output::print(format_args!("Received {}.", text::plain(name)))?;
        }
        Ok(Exit::Done)
    }
}
