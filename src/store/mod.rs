//! The erasure-coded log: compress, append runs of stripes, read ranges, verify, decode.
//!
//! Invariants:
//! - An address is written with one content only, ever. A block that passes its checksum is
//!   therefore right, whichever member it came from and however stale that member is. Only the
//!   segments of format 1 can have twins in another history.
//! - `Writer::append` returns only once what it wrote is durable.
//! - A run starts on a page of its own, so no write can tear an older run.
//! - No lock is held while a member is read, written or waited for, or while a code is compiled.

mod coder;
mod compression;
mod counters;
mod cutter;
mod delete;
mod encoding;
mod error;
mod fetch;
mod format;
mod frames;
mod geometry;
mod handle;
mod invariant;
mod lot;
mod mend;
mod mender;
mod patch;
mod placement;
mod plan;
mod prefetched;
mod read;
mod reader;
mod recent;
mod records;
mod repair;
mod reserve;
mod room;
mod shards;
mod source;
mod stripe;
mod unpack;
mod writer;

pub use compression::Compression;
pub use cutter::FULL_PACKED_RUN_BYTES;
pub use error::Error;
#[cfg(test)]
pub use format::PackedRun;
pub use format::{Address, Donor, Layout, Run, Segment, SegmentId};
#[cfg(test)]
pub use geometry::{Geometry, Salt};
pub use handle::Store;
pub use lot::Stretch;
pub use mender::merged;
pub use placement::choose;
pub use read::Piece;
pub use repair::{Mended, Mending, Repair};
pub use room::{BASE_RESERVE_BYTES, Room, capacity, rooms, spare_rooms};
pub use shards::shards_in;
pub use writer::{Appended, Purpose, Writer};
