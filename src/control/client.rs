//! A command's end of the socket.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::address;
use super::protocol::{Call, REPLY_LIMIT_BYTES, Reply, receive, send};
use crate::fuse::MountEntry;
use crate::jobs::{JobStatus, Request, Status};

/// For calls that the daemon answers from memory.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it belongs to user {0}; run the command as that user or as root")]
    NotOwner(u32),
    #[error(
        "its daemon is not running; `twillfs mount` clears the dead mount and loses nothing that was synced"
    )]
    Dead,
    #[error(
        "its daemon is running, but its control socket is out of reach ({0}); if it runs in a container, run the command there"
    )]
    OutOfReach(io::Error),
    #[error("its daemon does not answer")]
    Silent,
    #[error("its daemon has exited; unfinished jobs resume at the next mount")]
    Exited,
    #[error("cannot talk to its daemon: {0}")]
    Io(io::Error),
    #[error("{message}")]
    Refused { is_usage: bool, message: String },
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof, WouldBlock};
        match error.kind() {
            WouldBlock => Self::Silent,
            BrokenPipe | ConnectionReset | UnexpectedEof => Self::Exited,
            _ => Self::Io(error),
        }
    }
}

pub struct Client {
    stream: BufReader<UnixStream>,
    pid: Option<i32>,
}

impl Client {
    pub fn connect(entry: &MountEntry) -> Result<Self, Error> {
        let user = rustix::process::geteuid();
        if !user.is_root() && user.as_raw() != entry.owner {
            return Err(Error::NotOwner(entry.owner));
        }
        let stream = address::connect(entry).map_err(|error| match entry.is_served() {
            Some(true) => Error::OutOfReach(error),
            Some(false) => Error::Dead,
            // Root may not look into another user's mount, but a refusal tells as much.
            None if error.kind() == io::ErrorKind::ConnectionRefused => Error::Dead,
            None => Error::Io(error),
        })?;
        let daemon = address::peer(&stream)?;
        if daemon.uid != entry.owner {
            return Err(Error::Io(io::Error::other(
                "another user holds its control socket",
            )));
        }
        Ok(Self {
            stream: BufReader::new(stream),
            pid: daemon.pid,
        })
    }

    /// The daemon's process id, if it has one in this pid namespace.
    pub fn pid(&self) -> Option<i32> {
        self.pid
    }

    pub fn status(&mut self) -> Result<Status, Error> {
        self.call(&Call::Status, Some(ANSWER_TIMEOUT))
    }

    /// Has no time limit: giving up would leave it unknown whether the job had started.
    pub fn submit(&mut self, request: Request) -> Result<u64, Error> {
        self.call(&Call::Submit(request), None)
    }

    pub fn job(&mut self, id: u64) -> Result<Option<JobStatus>, Error> {
        self.call(&Call::Job(id), None)
    }

    pub fn save(&mut self) -> Result<(), Error> {
        self.call(&Call::Save, None)
    }

    pub fn accept_loss(&mut self) -> Result<(), Error> {
        self.call(&Call::AcceptLoss, Some(ANSWER_TIMEOUT))
    }

    pub fn is_mounted(&mut self) -> Result<bool, Error> {
        self.call(&Call::IsMounted, Some(ANSWER_TIMEOUT))
    }

    /// Asks to hear of the daemon's stop. Call it before unmounting, then the two below in turn.
    pub fn watch_stop(&mut self) -> Result<(), Error> {
        self.call(&Call::WatchStop, Some(ANSWER_TIMEOUT))
    }

    /// Gives `Error::Silent` if the kernel still holds the filesystem after `timeout`.
    pub fn await_release(&mut self, timeout: Duration) -> Result<(), Error> {
        self.reply(Some(timeout))
    }

    pub fn await_last_commit(&mut self) -> Result<(), Error> {
        self.reply(None)
    }

    fn call<T: DeserializeOwned>(
        &mut self,
        call: &Call,
        timeout: Option<Duration>,
    ) -> Result<T, Error> {
        send(self.stream.get_ref(), call)?;
        self.reply(timeout)
    }

    fn reply<T: DeserializeOwned>(&mut self, timeout: Option<Duration>) -> Result<T, Error> {
        self.stream.get_ref().set_read_timeout(timeout)?;
        let reply: Reply<T> = receive(&mut self.stream, REPLY_LIMIT_BYTES)?;
        reply.map_err(|refusal| Error::Refused {
            is_usage: refusal.is_usage,
            message: refusal.message,
        })
    }
}
