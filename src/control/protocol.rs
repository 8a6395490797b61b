//! The messages: each is one line of JSON, and each call gets one `Reply`.
//! Long output comes in chunks ahead of it.

use std::io::{self, BufRead, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::jobs::{Order, Request};
use crate::snapshots::Parcel;

pub const CALL_LIMIT_BYTES: u64 = 1 << 20;
/// A reply may list every damaged file.
pub const REPLY_LIMIT_BYTES: u64 = 1 << 30;

#[derive(Serialize, Deserialize)]
pub enum Call {
    Status,
    /// The status, after asking each server whether its member is there.
    ConfirmedStatus,
    Submit(Request),
    Job(u64),
    Obey(Order),
    History,
    KeyTable,
    Snapshot(SnapshotCall),
    /// Gets three replies: at once, when the kernel lets go of the mount, and when the last commit
    /// has ended and the locks are released, or else has failed. It stays open until the daemon exits.
    WatchStop,
    /// Makes users' changes durable.
    Save,
    /// For as long as this connection lasts, an unmount gives up what cannot be committed.
    AcceptLoss,
    /// Whether the kernel still has the filesystem, in any namespace.
    IsMounted,
}

#[derive(Serialize, Deserialize)]
pub enum SnapshotCall {
    Take(Option<String>),
    List,
    Forecast(Vec<String>),
    Delete(Vec<String>),
    /// Chunks of JSON lines come before the reply.
    Diff(String, Option<String>),
    /// Chunks of the stream come before the reply.
    Send(Parcel),
    /// The stream follows the call, and ends with the caller's half of the connection.
    Receive,
    Unfinished,
    Abort,
}

pub type Reply<T> = Result<T, Refusal>;

#[derive(Serialize, Deserialize)]
pub struct Refusal {
    pub is_usage: bool,
    pub message: String,
}

impl From<&crate::volume::Error> for Refusal {
    fn from(error: &crate::volume::Error) -> Self {
        Self {
            is_usage: error.is_usage(),
            message: error.to_string(),
        }
    }
}

pub fn answer(
    stream: impl Write,
    outcome: Result<impl Serialize, crate::volume::Error>,
) -> io::Result<()> {
    send(stream, &outcome.map_err(|error| Refusal::from(&error)))
}

pub fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(stream: impl BufRead, limit_bytes: u64) -> io::Result<T> {
    let mut line = Vec::new();
    stream.take(limit_bytes).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => Ok(serde_json::from_slice(&line)?),
        _ if line.len() as u64 == limit_bytes => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "the message is too long",
        )),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_message_is_refused_at_the_limit() {
        let endless = io::BufReader::new(io::repeat(b' '));
        let error = receive::<Call>(endless, CALL_LIMIT_BYTES).err().unwrap();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }

    #[test]
    fn a_newline_in_a_message_does_not_end_it() {
        let mut wire = Vec::new();
        send(&mut wire, &"two\nlines").unwrap();
        assert_eq!(receive::<String>(&wire[..], 100).unwrap(), "two\nlines");
    }
}
