//! What every layer of the filesystem uses: aligned memory, records as bytes, threads and time.

mod buffer;
mod host;
pub mod record;

pub use buffer::{Buffer, PAGE};
pub use host::{Host, Signal};
