//! A command's end of the socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::protocol::{Call, REPLY_LIMIT_BYTES, Reply, SnapshotCall, receive, send};
use super::{address, chunks};
use crate::crypto::KeyTable;
use crate::fuse::MountEntry;
use crate::jobs::{JobStatus, Obeyed, Order, Request, Status};
use crate::meta::format::Happening;

/// For calls that the daemon answers from memory.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// A silence this long is worth a look whether the daemon is alive.
const SUSPICION: Duration = Duration::from_secs(2);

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
    #[error(
        "its daemon has exited in mid-stream; once both volumes are mounted, `twillfs receive --token` says where to resume"
    )]
    CutOff,
    #[error("its daemon has hung up; if it is from an earlier release, remount the volume")]
    HungUp,
    #[error("cannot talk to its daemon: {0}")]
    Io(io::Error),
    #[error("cannot write to standard output: {0}")]
    Output(io::Error),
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

/// A daemon hangs up on a call that it does not know.
fn of_a_new_call(error: Error) -> Error {
    match error {
        Error::Exited => Error::HungUp,
        other => other,
    }
}

/// A daemon that is killed while it updates the kernel's caches can wait there for a request which
/// it will never answer. It cannot exit then, and so the mount hangs. This ends that.
pub fn free_if_killed(entry: &MountEntry) {
    let is_zombie = || {
        let daemon = address::peer(&address::connect(entry).ok()?).ok()?;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", daemon.pid?)).ok()?;
        Some(stat.rsplit_once(") ")?.1.starts_with('Z'))
    };
    if is_zombie() == Some(true) && entry.places().is_ok_and(|it| it.contains(entry)) {
        entry.abort();
    }
}

pub struct Client {
    entry: MountEntry,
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
            entry: entry.clone(),
        })
    }

    /// The daemon's process id, if it has one in this pid namespace.
    pub fn pid(&self) -> Option<i32> {
        self.pid
    }

    pub fn status(&mut self) -> Result<Status, Error> {
        self.call(&Call::Status, Some(ANSWER_TIMEOUT))
    }

    pub fn confirmed_status(&mut self) -> Result<Status, Error> {
        self.call(&Call::ConfirmedStatus, Some(ANSWER_TIMEOUT))
    }

    /// Has no time limit: giving up would leave it unknown whether the job had started.
    pub fn submit(&mut self, request: Request) -> Result<u64, Error> {
        self.call(&Call::Submit(request), None)
    }

    pub fn job(&mut self, id: u64) -> Result<Option<JobStatus>, Error> {
        self.call(&Call::Job(id), None)
    }

    pub fn obey(&mut self, order: Order) -> Result<Obeyed, Error> {
        self.call(&Call::Obey(order), None).map_err(of_a_new_call)
    }

    pub fn key_table(&mut self) -> Result<Option<KeyTable>, Error> {
        self.call(&Call::KeyTable, Some(ANSWER_TIMEOUT))
            .map_err(of_a_new_call)
    }

    pub fn history(&mut self) -> Result<Vec<Happening>, Error> {
        self.call(&Call::History, None).map_err(of_a_new_call)
    }

    pub fn snapshot<T: DeserializeOwned>(&mut self, call: SnapshotCall) -> Result<T, Error> {
        self.call(&Call::Snapshot(call), None)
            .map_err(of_a_new_call)
    }

    /// For a call whose answer comes in chunks.
    pub fn download(&mut self, call: SnapshotCall, output: &mut impl Write) -> Result<(), Error> {
        self.stream.get_ref().set_read_timeout(None)?;
        send(self.stream.get_ref(), &Call::Snapshot(call))?;
        let mut next =
            chunks::next_length(&mut self.stream).map_err(|it| of_a_new_call(it.into()))?;
        while let Some(length) = next {
            // A daemon that has gone shows as too few bytes, so an error is the output's.
            if io::copy(&mut (&mut self.stream).take(length), output).map_err(Error::Output)?
                < length
            {
                return Err(Error::CutOff);
            }
            next = chunks::next_length(&mut self.stream).map_err(|_| Error::CutOff)?;
        }
        self.reply(None)
    }

    /// Hands over a stream, and returns the name of its snapshot. It ends the conversation.
    pub fn upload(&mut self, mut input: impl Read + Send + 'static) -> Result<String, Error> {
        send(
            self.stream.get_ref(),
            &Call::Snapshot(SnapshotCall::Receive),
        )?;
        let (mut socket, (failure, failed)) = (self.stream.get_ref().try_clone()?, mpsc::channel());
        // A refusal must not have to wait for the input.
        thread::Builder::new().spawn(move || {
            let copied = io::copy(&mut input, &mut socket);
            let _ = copied.map_err(|error| failure.send(error));
            socket.shutdown(Shutdown::Write)
        })?;
        let is_hang_up = |it: &io::Error| {
            matches!(
                it.kind(),
                io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
            )
        };
        self.reply(None)
            .map_err(|error| match (error, failed.try_recv()) {
                (Error::Refused { is_usage, message }, Ok(cause)) if !is_hang_up(&cause) => {
                    Error::Refused {
                        is_usage,
                        message: format!("cannot read standard input: {cause}; {message}"),
                    }
                }
                (Error::Exited, _) => Error::CutOff,
                (error, _) => error,
            })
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

    /// Asks to hear of the daemon's stop. Call it before unmounting, then the three below in turn.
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

    /// The daemon sends nothing more, and its end of the socket closes as it exits.
    pub fn await_exit(&mut self, timeout: Duration) {
        let _ = self.reply::<()>(Some(timeout));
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
        let began = Instant::now();
        let left = || timeout.map(|it| it.saturating_sub(began.elapsed()));
        loop {
            let patience = left().map_or(SUSPICION, |it| {
                it.clamp(Duration::from_millis(1), SUSPICION)
            });
            self.stream.get_ref().set_read_timeout(Some(patience))?;
            match self.stream.fill_buf().map_err(|error| error.kind()) {
                Err(io::ErrorKind::WouldBlock) if left() == Some(Duration::ZERO) => {
                    return Err(Error::Silent);
                }
                Err(io::ErrorKind::WouldBlock) => free_if_killed(&self.entry),
                _ => break,
            }
        }
        self.stream.get_ref().set_read_timeout(timeout)?;
        let reply: Reply<T> = receive(&mut self.stream, REPLY_LIMIT_BYTES)?;
        reply.map_err(|refusal| Error::Refused {
            is_usage: refusal.is_usage,
            message: refusal.message,
        })
    }
}
