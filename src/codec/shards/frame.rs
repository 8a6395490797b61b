//! A shard is a run of frames, each a header and one strip. docs/codec.md has the format.

use std::io::{self, Write};

use crc_fast::{CrcAlgorithm, Digest};

use crate::codec::Codec;

pub const HEADER_BYTES: usize = 24;
const MAGIC: [u8; 3] = *b"tw1";
/// Before it is rounded up to whole cells.
const FULL_STRIP_BYTES: usize = 64 << 10;

/// What the frames of one stripe have in common.
#[derive(Clone, Copy, PartialEq)]
pub struct Stripe {
    pub data_bytes: usize,
    /// Of all the data from the start to the end of this stripe.
    pub digest: u64,
}

pub struct Frame<'a> {
    pub index: usize,
    pub stripe: Stripe,
    pub strip: &'a [u8],
}

/// The frames of one code and packet size.
pub struct Framing {
    k: usize,
    strip_count: usize,
    cell_bytes: usize,
    fingerprint: [u8; 4],
}

pub fn new_digest() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Nvme)
}

fn checksum(parts: &[&[u8]]) -> [u8; 4] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    (digest.finalize() as u32).to_le_bytes()
}

impl Framing {
    pub fn of(codec: &Codec) -> Self {
        let (code, cell_bytes) = (codec.code(), codec.cell_bytes());
        let (family, k, m, w) = (code.family(), code.k(), code.m(), code.w());
        let shape = format!("{family} {k} {m} {w} {}", cell_bytes / w);
        Self {
            k,
            strip_count: k + m,
            cell_bytes,
            fingerprint: checksum(&[shape.as_bytes(), code.coefficients()]),
        }
    }

    /// The data of every stripe but the last, which has less, or none.
    pub fn full_stripe_bytes(&self) -> usize {
        self.k * FULL_STRIP_BYTES.next_multiple_of(self.cell_bytes)
    }

    pub fn strip_bytes(&self, data_bytes: usize) -> usize {
        data_bytes
            .div_ceil(self.k)
            .next_multiple_of(self.cell_bytes)
    }

    pub fn write(&self, frame: &Frame, shard: &mut impl Write) -> io::Result<()> {
        let mut header = [0; HEADER_BYTES];
        header[..3].copy_from_slice(&MAGIC);
        header[3] = frame.index as u8;
        header[4..8].copy_from_slice(&self.fingerprint);
        header[8..16].copy_from_slice(&frame.stripe.digest.to_le_bytes());
        header[16..20].copy_from_slice(&(frame.stripe.data_bytes as u32).to_le_bytes());
        let (fields, check) = header.split_at_mut(20);
        check.copy_from_slice(&checksum(&[fields, frame.strip]));
        shard.write_all(&header)?;
        shard.write_all(frame.strip)
    }

    /// `None` unless `bytes` are one intact frame of this code.
    pub fn parse<'a>(&self, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let (header, strip) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let index = usize::from(header[3]);
        let stripe = Stripe {
            digest: u64::from_le_bytes(*header[8..].first_chunk()?),
            data_bytes: u32::from_le_bytes(*header[16..].first_chunk()?) as usize,
        };
        let is_sound = header[..3] == MAGIC
            && header[4..8] == self.fingerprint
            && index < self.strip_count
            && stripe.data_bytes <= self.full_stripe_bytes()
            && strip.len() == self.strip_bytes(stripe.data_bytes)
            && header[20..] == checksum(&[&header[..20], strip]);
        is_sound.then_some(Frame {
            index,
            stripe,
            strip,
        })
    }

    pub fn is_of_another_code(&self, bytes: &[u8]) -> bool {
        bytes.starts_with(&MAGIC) && bytes.get(4..8).is_some_and(|it| it != self.fingerprint)
    }
}
