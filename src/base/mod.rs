//! What every layer of the filesystem uses: aligned memory, records as bytes, threads and time.

mod buffer;
mod host;
mod pool;
pub mod record;
pub mod sync;

pub use buffer::{Buffer, PAGE, SLAB_FROM_BYTES};
pub use host::{Host, Signal};
pub use pool::{Pending, Pool, Task, unless_it_panics};
