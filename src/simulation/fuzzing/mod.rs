//! The bodies of the fuzz targets.
//!
//! Random bytes would never pass a checksum. So the input is a list of edits to what a real volume
//! wrote, and the checksums are made right again afterwards.

mod edits;
mod headers;
mod shards;
mod specimen;
mod tables;

pub use headers::headers;
pub use shards::shards;
pub use tables::tables;
