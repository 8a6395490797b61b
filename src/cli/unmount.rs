//! `twillfs unmount`

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::target::{explain, require_mount};
use super::{Exit, Failure, output, text};
use crate::control::{self, Client};
use crate::fuse::MountEntry;

/// The kernel lets go at once, unless something else holds the filesystem. A container that is
/// just exiting gets this long.
const RELEASE_GRACE: Duration = Duration::from_secs(2);
/// For a daemon that the kernel has let go to answer the requests that it still has.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(60);
/// For its last log line and its hook. A log or a member that hangs can keep it for ever.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// Unmount even if the pending changes cannot be committed, and give them up
    #[arg(long)]
    accept_loss: bool,
    /// Where the volume is mounted, or @NAME
    mountpoint: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let entry = require_mount(&self.mountpoint)?;
        let mut stop = match Stop::watch(&entry) {
            Ok(stop) => stop,
            Err(control::Error::Dead) => return clear_dead(&entry),
            Err(control::Error::Exited) if entry.is_dead() => return clear_dead(&entry),
            Err(error) => return Err(explain(&entry, error)),
        };
        stop.prepare(self.accept_loss)?;
        entry.unmount().map_err(|error| refusal(&entry, &error))?;
        match stop.wait()? {
            Outcome::Stopped => Ok(Exit::Done),
            Outcome::StillInUse => Err(still_in_use(&entry, stop.watcher.pid())),
        }
    }
}

/// The talk with a daemon before and after its mount is taken away.
pub struct Stop<'a> {
    entry: &'a MountEntry,
    watcher: Client,
    /// A connection that watches takes no other calls.
    caller: Client,
    accepts_loss: bool,
}

pub enum Outcome {
    /// Everything is durable, and the members are released.
    Stopped,
    /// The daemon goes on serving another mount of the filesystem.
    StillInUse,
}

impl<'a> Stop<'a> {
    pub fn watch(entry: &'a MountEntry) -> Result<Self, control::Error> {
        let (mut watcher, caller) = (Client::connect(entry)?, Client::connect(entry)?);
        watcher.watch_stop()?;
        Ok(Self {
            entry,
            watcher,
            caller,
            accepts_loss: false,
        })
    }

    /// Fails if unmounting would put changes at risk that the user has not given up.
    pub fn prepare(&mut self, accepts_loss: bool) -> Result<(), Failure> {
        self.accepts_loss = accepts_loss;
        let prepared = if accepts_loss {
            self.caller.accept_loss()
        } else {
            self.caller.save()
        };
        match prepared {
            // A daemon of the first release hangs up on these calls. If it has died, `wait` says so.
            Ok(()) | Err(control::Error::Exited) => Ok(()),
            Err(control::Error::Refused { message, .. }) => {
                let mountpoint = self.entry.mountpoint.display();
                Err(Failure::failed(format!(
                    "{mountpoint} stays mounted, since its pending changes cannot be committed: \
                     {message}. To give them up: twillfs unmount --accept-loss {}",
                    text::shell_word(&mountpoint)
                )))
            }
            Err(error) => Err(explain(self.entry, error)),
        }
    }

    /// For after the unmount. Fails unless every change is durable or still being served.
    pub fn wait(&mut self) -> Result<Outcome, Failure> {
        let mut is_mounted = || self.caller.is_mounted().unwrap_or(false);
        // The device number alone could be that of a mount made a moment ago.
        if !self.entry.places()?.is_empty() && is_mounted() {
            return Ok(Outcome::StillInUse);
        }
        let released = match self.watcher.await_release(RELEASE_GRACE) {
            Err(control::Error::Silent) if is_mounted() => return Ok(Outcome::StillInUse),
            Err(control::Error::Silent) => self.watcher.await_release(RELEASE_TIMEOUT),
            released => released,
        };
        let fail = |problem| Err(Failure::failed(format!("unmounted, but {problem}")));
        match released.and_then(|()| self.watcher.await_last_commit()) {
            Ok(()) => {}
            Err(control::Error::Refused { message, .. }) if self.accepts_loss => {
                output::warn(&message);
            }
            Err(control::Error::Refused { message, .. }) => return fail(message),
            Err(error) => {
                return fail(format!(
                    "changes since the last commit may be lost: {error}"
                ));
            }
        }
        // A script may go on to read the log, delete its folder or unmount its disk.
        self.watcher.await_exit(EXIT_TIMEOUT);
        Ok(Outcome::Stopped)
    }
}

fn still_in_use(entry: &MountEntry, daemon: Option<i32>) -> Failure {
    let here = entry.places().unwrap_or_default().pop();
    let place = match (here, entry.holder()) {
        (Some(other), _) => format!("at {}", other.mountpoint.display()),
        (None, Some((pid, mountpoint))) => format!(
            "at {} in the mount namespace of process {pid}",
            mountpoint.display()
        ),
        (None, None) => "by an overlay or a container".into(),
    };
    let stop = daemon.map_or("stop its daemon".into(), |pid| format!("`kill {pid}`"));
    Failure::failed(format!(
        "unmounted, but the volume is still in use {place}; unmount it there too, or {stop}"
    ))
}

fn clear_dead(entry: &MountEntry) -> Result<Exit, Failure> {
    entry.detach().map_err(|error| refusal(entry, &error))?;
    control::address::sweep(entry);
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
