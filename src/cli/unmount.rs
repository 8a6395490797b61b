//! `twillfs unmount`

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::target::{explain, require_mount};
use super::{Exit, Failure, output, text};
use crate::control::{self, Client};
use crate::fuse::MountEntry;

/// The kernel lets go at once, unless something else holds the filesystem.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let entry = require_mount(&self.mountpoint)?;
        let watching =
            Client::connect(&entry).and_then(|mut client| client.watch_stop().map(|()| client));
        let mut client = match watching {
            Ok(client) => client,
            Err(control::Error::Dead | control::Error::Exited) => return clear_dead(&entry),
            Err(error) => return Err(explain(&entry, error)),
        };
        entry.unmount().map_err(|error| refusal(&entry, &error))?;

        let pid = client.pid();
        let still_in_use = |place: String| {
            Failure::failed(format!(
                "unmounted, but the volume is still in use {place}; unmount it there too, or `kill {pid}`"
            ))
        };
        // The device number alone could be that of a mount made a moment ago.
        let mut others = entry.places()?.into_iter();
        if let Some(other) =
            others.find(|other| Client::connect(other).is_ok_and(|it| it.pid() == pid))
        {
            return Err(still_in_use(format!("at {}", other.mountpoint.display())));
        }
        match client
            .await_release(RELEASE_TIMEOUT)
            .and_then(|()| client.await_last_commit())
        {
            Ok(()) => Ok(Exit::Done),
            Err(control::Error::Silent) => Err(still_in_use("by an overlay or a container".into())),
            Err(error) => Err(Failure::failed(format!(
                "unmounted, but the last commit failed, so changes since the one before may be lost: {error}"
            ))),
        }
    }
}

fn clear_dead(entry: &MountEntry) -> Result<Exit, Failure> {
    entry.detach().map_err(|error| refusal(entry, &error))?;
    output::warn("the daemon had died; the volume is as it was at its last commit");
    Ok(Exit::Done)
}

fn refusal(entry: &MountEntry, error: &io::Error) -> Failure {
    let mountpoint = entry.mountpoint.display();
    let mut message = format!("cannot unmount {mountpoint}: {error}");
    if message.ends_with("busy") || error.kind() == io::ErrorKind::ResourceBusy {
        message += &format!(
            "; `fuser -vm {}` lists what uses it",
            text::shell_word(mountpoint)
        );
    }
    Failure::failed(message)
}
