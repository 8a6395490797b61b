//! The bodies of the fuzz targets.
//!
//! Random bytes would never pass a checksum. So the input is a list of edits to what a real volume
//! wrote, and the checksums are made right again afterwards.

mod edits;
mod headers;
mod keys;
mod records;
mod shards;
pub(super) mod specimen;
mod streams;
mod tables;

pub use headers::headers;
pub use keys::keys;
pub use records::records;
pub use shards::shards;
pub use streams::streams;
pub use tables::tables;
