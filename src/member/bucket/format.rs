//! The objects of a member, and their names. docs/format.md describes them.

use std::cmp::Ordering;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::{PAGE, record};
use crate::member::FileName;

/// Names the folder that has the other objects.
pub const MARKER: &str = "twillfs";
const MARKER_MAGIC: record::Magic = *b"twillBKT";
const RECORD_MAGIC: record::Magic = *b"twillLOG";
const CHANGES_MAGIC: record::Magic = *b"twillCHG";
const VERSION: u32 = 1;
const CHANGES_PER_PART: usize = 16 << 10;
/// These keep sums of what a server has supplied from overflowing.
const LONGEST_FILE_BYTES: u64 = 1 << 56;
const LARGEST_OBJECT_BYTES: u64 = 64 << 20;

/// Random. A prefix that is emptied and used again gets another, so late puts cannot mix with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Folder(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    /// The number of the record with which its writer claimed the member.
    pub session: u64,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub object: ObjectId,
    pub at: u32,
    pub length: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Makes the file if need be, and gives it this length.
    Resize(FileName, u64),
    Remove(FileName),
    Write(FileName, u64, Extent),
    /// From an offset to an offset.
    Punch(FileName, u64, u64),
    /// The size of an object whose end may not be in use.
    Size(ObjectId, u32),
}

/// A process, on some machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenant {
    /// Zero if the machine has no lasting identity.
    pub machine: u64,
    /// Equal for processes that see each other's ids.
    pub boot: u64,
    pub process: u32,
    /// In clock ticks after boot.
    pub started: u64,
    pub host_name: String,
    /// When it first turned to a server, by its own clock.
    pub since_unix_milliseconds: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub folder: Folder,
    pub number: u64,
    /// The record that it follows. Any between the two are torn.
    pub previous: Option<u64>,
    /// The last record that lists everything. Those before it are not read.
    pub base: u64,
    pub session: u64,
    /// Random, so that no two writers ever put the same bytes.
    pub token: u64,
    /// `None` once the member has been given up.
    pub tenant: Option<Tenant>,
    pub size_bytes: u64,
    /// The records that are never deleted, since each may yet have to stop a daemon that was paused.
    pub fences: Vec<u64>,
}

pub struct Record {
    pub header: Header,
    pub changes: Vec<Change>,
    /// An object that is too small to be worth a put of its own.
    pub inline: Option<(ObjectId, Bytes)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    /// Some servers keep the start of a put whose connection is cut. It only uses up a number.
    Torn,
    Damaged,
}

impl Folder {
    pub fn path(self) -> String {
        format!("{:016x}/", self.0)
    }

    pub fn log(self) -> String {
        self.path() + "log/"
    }

    pub fn data(self) -> String {
        self.path() + "data/"
    }

    pub fn record(self, number: u64) -> String {
        format!("{}{number:016x}", self.log())
    }

    /// Asks the writer of a session to stop. It sorts after every record.
    pub fn knock(self, session: u64) -> String {
        format!("{}knock-{session:016x}", self.log())
    }

    pub fn object(self, id: ObjectId) -> String {
        format!("{}{:016x}-{:016x}", self.data(), id.session, id.number)
    }

    /// The one that an object lies in, if that has a name of ours.
    pub fn holding(name: &str) -> Option<Self> {
        let folder = Self(parse_number(name.split_once('/')?.0)?);
        (folder.parse_record(name).is_some() || folder.parse_object(name).is_some())
            .then_some(folder)
    }

    pub fn parse_record(self, name: &str) -> Option<u64> {
        parse_number(name.strip_prefix(&self.log())?).filter(|&it| it < LONGEST_FILE_BYTES)
    }

    pub fn parse_object(self, name: &str) -> Option<ObjectId> {
        let (session, number) = name.strip_prefix(&self.data())?.split_once('-')?;
        Some(ObjectId {
            session: parse_number(session)?,
            number: parse_number(number)?,
        })
    }

    pub fn to_marker(self) -> Bytes {
        Bytes::copy_from_slice(&record::seal(&MARKER_MAGIC, &(VERSION, self)))
    }

    pub fn from_marker(bytes: &[u8]) -> Result<Self, String> {
        match record::unseal(&MARKER_MAGIC, bytes).and_then(record::decode) {
            Some((VERSION, folder)) => Ok(folder),
            Some((2.., _)) => Err("its objects are of a later release; upgrade twillfs".into()),
            _ => Err(format!(
                "its object `{MARKER}` is damaged, or is not ours; a member needs an empty prefix"
            )),
        }
    }
}

fn parse_number(digits: &str) -> Option<u64> {
    let number = u64::from_str_radix(digits, 16).ok()?;
    (format!("{number:016x}") == digits).then_some(number)
}

impl Change {
    fn is_well_formed(&self) -> bool {
        match *self {
            Self::Resize(_, length) => length < LONGEST_FILE_BYTES,
            Self::Remove(_) => true,
            Self::Write(_, offset, Extent { at, length, .. }) => {
                let end = u64::from(at) + u64::from(length);
                offset < LONGEST_FILE_BYTES && length > 0 && end <= LARGEST_OBJECT_BYTES
            }
            Self::Punch(_, start, end) => start <= end,
            Self::Size(_, bytes) => u64::from(bytes) <= LARGEST_OBJECT_BYTES,
        }
    }
}

/// Takes a sealed part, and its padding, off the front.
fn take_part<T: DeserializeOwned>(magic: &record::Magic, rest: &mut Bytes) -> Result<T, Flaw> {
    let length = rest.get(..record::SEAL_BYTES).and_then(<[u8]>::last_chunk);
    let length = u32::from_le_bytes(*length.ok_or(Flaw::Torn)?) as usize;
    let bytes = (record::SEAL_BYTES + length).next_multiple_of(PAGE);
    if bytes > rest.len() {
        return Err(Flaw::Torn);
    }
    let part = rest.split_to(bytes);
    (record::unseal(magic, &part).and_then(record::decode)).ok_or(Flaw::Damaged)
}

impl Header {
    /// Moves a record that has not been put to the next number.
    pub fn step_aside(&mut self) {
        let number = self.number;
        self.base += u64::from(self.base == number);
        self.session += u64::from(self.session == number);
        (self.fences).extend(self.fences.contains(&number).then_some(number + 1));
        self.number += 1;
    }
}

impl Record {
    pub fn encode(&self) -> Bytes {
        let parts = self.changes.chunks(CHANGES_PER_PART);
        let inline = self.inline.as_ref();
        let lengths = (parts.len(), inline.map(|(id, bytes)| (id, bytes.len())));
        let mut bytes = record::seal(&RECORD_MAGIC, &(&self.header, lengths)).to_vec();
        parts.for_each(|part| bytes.extend_from_slice(&record::seal(&CHANGES_MAGIC, &part)));
        bytes.extend_from_slice(inline.map_or(&[], |it| &it.1));
        bytes.into()
    }

    /// The inline bytes are not checked here, since whoever reads a file checks what it holds.
    pub fn decode(mut rest: Bytes) -> Result<Self, Flaw> {
        type Lengths = (usize, Option<(ObjectId, usize)>);
        let (header, (parts, inline)): (Header, Lengths) = take_part(&RECORD_MAGIC, &mut rest)?;
        let mut changes = Vec::new();
        for _ in 0..parts {
            changes.extend(take_part::<Vec<Change>>(&CHANGES_MAGIC, &mut rest)?);
        }
        let is_sound = header.base <= header.number && changes.iter().all(Change::is_well_formed);
        match rest.len().cmp(&inline.map_or(0, |it| it.1)) {
            Ordering::Less => Err(Flaw::Torn),
            Ordering::Equal if is_sound => Ok(Self {
                header,
                changes,
                // A copy, so that the changes are not kept in memory with it.
                inline: inline.map(|(id, _)| (id, Bytes::copy_from_slice(&rest))),
            }),
            _ => Err(Flaw::Damaged),
        }
    }
}
