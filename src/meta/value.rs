//! A value in the table is a version byte and then a record.

use std::cell::RefCell;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::format::RECORD_VERSION;
use super::{Error, Result};
use crate::base::record;

pub fn encode<T: Serialize>(value: &T) -> Bytes {
    thread_local!(static SCRATCH: RefCell<Vec<u8>> = RefCell::default());
    // A `Bytes` of the exact size is one allocation, and one with room to spare is two.
    SCRATCH.with_borrow_mut(|bytes| {
        bytes.clear();
        bytes.push(RECORD_VERSION);
        record::encode_into(value, bytes);
        Bytes::copy_from_slice(bytes)
    })
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let value = bytes
        .strip_prefix(&[RECORD_VERSION])
        .and_then(record::decode);
    value.ok_or_else(|| Error::Invalid("a record is malformed".into()))
}
