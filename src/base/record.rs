//! Records as bytes. This is the only module that names bincode.
//!
//! A sealed record is `magic (8) | checksum (8) | length (4) | payload`, padded with zeros to whole
//! pages. The checksum is CRC-64/NVME over the length and the payload. Integers are little-endian.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Buffer, PAGE};

pub type Magic = [u8; 8];

pub const SEAL_BYTES: usize = 20;
const LARGEST_RECORD_BYTES: usize = 4 << 20;
/// A field that is absent reads as one zero byte.
const MOST_ABSENT_FIELDS: usize = 32;

pub fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::crc64_nvme(bytes)
}

pub fn encode_into<T: Serialize>(value: &T, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, bincode::config::standard())
        .expect("records are plain data, and a vector takes any length");
}

/// Records gain fields at their end. So bytes after the last field are ignored, and fields after the
/// last byte are zero, false, empty or `None`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let config = bincode::config::standard().with_limit::<LARGEST_RECORD_BYTES>();
    let parse = |bytes: &[u8]| bincode::serde::decode_from_slice(bytes, config).ok();
    let parsed = parse(bytes).or_else(|| parse(&[bytes, &[0; MOST_ABSENT_FIELDS]].concat()));
    parsed.map(|(value, _)| value)
}

pub fn seal<T: Serialize>(magic: &Magic, value: &T) -> Buffer {
    let mut payload = Vec::new();
    encode_into(value, &mut payload);
    seal_bytes(magic, &payload)
}

pub fn seal_bytes(magic: &Magic, payload: &[u8]) -> Buffer {
    let end = SEAL_BYTES + payload.len();
    let mut sealed = Buffer::zeroed(end.next_multiple_of(PAGE));
    sealed[..8].copy_from_slice(magic);
    sealed[16..SEAL_BYTES].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    sealed[SEAL_BYTES..end].copy_from_slice(payload);
    let sum = checksum(&sealed[16..end]);
    sealed[8..16].copy_from_slice(&sum.to_le_bytes());
    sealed
}

/// The payload of the record that `bytes` starts with, if it is intact.
pub fn unseal<'a>(magic: &Magic, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (sum, covered) = bytes.strip_prefix(magic)?.split_first_chunk::<8>()?;
    let (length, rest) = covered.split_first_chunk::<4>()?;
    let payload = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (checksum(&covered[..4 + payload.len()]) == u64::from_le_bytes(*sum)).then_some(payload)
}
