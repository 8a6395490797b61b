//! The bytes of a stream: a preamble, and then frames whose checksums form a chain.

use std::io::{self, Read, Write};

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

use crate::base::{Buffer, SLAB_FROM_BYTES, record};
use crate::fs::Errno;
use crate::fs::snapshots::{Edit, Resumption, explain};
use crate::meta::format::Transfer;
use crate::volume::Error;

const MAGIC: record::Magic = *b"twillSND";
const VERSION: u32 = 1;
const LARGEST_RECORD_BYTES: usize = 128 << 10;
pub const LARGEST_DATA_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame {
    /// With where the sender has begun.
    Begin(Transfer, Resumption),
    Edit(Edit),
    End,
}

/// Of whatever reads a volume and writes elsewhere.
pub enum Failure {
    Volume(Error),
    Output(io::Error),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Volume(explain(errno))
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Volume(error) => error,
            Failure::Output(error) => Self::other(format!("cannot write the output: {error}")),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("the input is empty, so the `twillfs send` that feeds it has failed")]
    Empty,
    #[error(
        "the input is not from `twillfs send`, or something has written into the pipe before it"
    )]
    Foreign,
    #[error(
        "the stream has version {0}, and this release reads version {VERSION}; upgrade twillfs here"
    )]
    Newer(u32),
    #[error("the stream is cut short after {0} bytes")]
    Cut(u64),
    #[error("the stream is corrupt after byte {0}")]
    Corrupt(u64),
    #[error("the stream is followed by other bytes; give `receive` one stream at a time")]
    Followed,
    #[error("cannot read the stream: {0}")]
    Unreadable(io::Error),
}

fn chained(previous: u64, parts: [&[u8]; 3]) -> u64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    digest.update(&previous.to_le_bytes());
    parts.into_iter().for_each(|part| digest.update(part));
    digest.finalize()
}

pub struct Writer<W> {
    output: W,
    checksum: u64,
    record: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn new(mut output: W) -> io::Result<Self> {
        output.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        Ok(Self {
            output,
            checksum: 0,
            record: Vec::new(),
        })
    }

    pub fn write(&mut self, frame: &Frame, data: &[u8]) -> io::Result<()> {
        self.record.clear();
        record::encode_into(frame, &mut self.record);
        let lengths = [self.record.len(), data.len()].map(|it| (it as u32).to_le_bytes());
        let parts = [lengths.as_flattened(), &self.record, data];
        self.checksum = chained(self.checksum, parts);
        parts
            .into_iter()
            .try_for_each(|part| self.output.write_all(part))?;
        self.output.write_all(&self.checksum.to_le_bytes())?;
        match frame {
            Frame::Edit(_) => Ok(()),
            _ => self.output.flush(),
        }
    }
}

pub struct Reader<R> {
    input: R,
    checksum: u64,
    read_bytes: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self, Flaw> {
        let mut reader = Self {
            input,
            checksum: 0,
            read_bytes: 0,
        };
        let mut found = [0; 12];
        let outcome = reader.fill(&mut found);
        let [magic @ .., a, b, c, d] = found;
        let known = (reader.read_bytes as usize).min(MAGIC.len());
        match (outcome, u32::from_le_bytes([a, b, c, d])) {
            (Err(Flaw::Cut(0)), _) => Err(Flaw::Empty),
            _ if magic[..known] != MAGIC[..known] => Err(Flaw::Foreign),
            (Err(flaw), _) => Err(flaw),
            (_, VERSION) => Ok(reader),
            (_, 0) => Err(Flaw::Corrupt(0)),
            (_, newer) => Err(Flaw::Newer(newer)),
        }
    }

    /// A frame, and its data.
    pub fn read(&mut self) -> Result<(Frame, Bytes), Flaw> {
        let (start, mut lengths, mut checksum) = (self.read_bytes, [[0; 4]; 2], [0; 8]);
        self.fill(lengths.as_flattened_mut())?;
        let [record_bytes, data_bytes] = lengths.map(|it| u32::from_le_bytes(it) as usize);
        if record_bytes > LARGEST_RECORD_BYTES || data_bytes > LARGEST_DATA_BYTES {
            return Err(Flaw::Corrupt(start));
        }
        let (record, data) = (self.take(record_bytes)?, self.take(data_bytes)?);
        self.fill(&mut checksum)?;
        self.checksum = chained(self.checksum, [lengths.as_flattened(), &record, &data]);
        let is_intact = self.checksum == u64::from_le_bytes(checksum);
        let frame = is_intact.then(|| record::decode(&record)).flatten();
        Ok((frame.ok_or(Flaw::Corrupt(start))?, data))
    }

    pub fn require_end(&mut self) -> Result<(), Flaw> {
        match self.fill(&mut [0]) {
            Ok(()) => Err(Flaw::Followed),
            Err(Flaw::Cut(_)) => Ok(()),
            Err(flaw) => Err(flaw),
        }
    }

    fn take(&mut self, length: usize) -> Result<Bytes, Flaw> {
        if length < SLAB_FROM_BYTES {
            let mut bytes = vec![0; length];
            return self.fill(&mut bytes).map(|()| bytes.into());
        }
        let mut buffer = Buffer::dirty(length);
        self.fill(&mut buffer).map(|()| Bytes::from_owner(buffer))
    }

    fn fill(&mut self, mut out: &mut [u8]) -> Result<(), Flaw> {
        while !out.is_empty() {
            match self.input.read(out) {
                Ok(0) => return Err(Flaw::Cut(self.read_bytes)),
                Ok(count) => {
                    self.read_bytes += count as u64;
                    out = &mut out[count..];
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Flaw::Unreadable(error)),
            }
        }
        Ok(())
    }
}

/// What `receive` prints and `send --resume` takes.
pub fn token(transfer: &Transfer, from: Resumption) -> String {
    let base = transfer.base.as_ref().map_or(0, |it| it.1[1]);
    format!(
        "{:x}-{:x}-{:x}-{:x}",
        transfer.identity[0] ^ base,
        from.pass,
        from.inode,
        from.offset
    )
}

/// `None` unless it is a token for this transfer.
pub fn parse_token(transfer: &Transfer, word: &str) -> Option<Resumption> {
    let mut numbers = word
        .split('-')
        .skip(1)
        .map(|it| u64::from_str_radix(it, 16).ok());
    let (pass, inode, offset) = (
        numbers.next()??.try_into().ok()?,
        numbers.next()??,
        numbers.next()??,
    );
    Some(Resumption {
        pass,
        inode,
        offset,
    })
    .filter(|&from| token(transfer, from) == word)
}
