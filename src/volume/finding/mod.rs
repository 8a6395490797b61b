//! Finds volumes and their members on this machine. It writes to no member.
//!
//! A search never takes a copy for its original, and never waits for good on a disk that hangs.

mod find;
pub mod hints;
mod scan;
mod search;

pub use find::Find;
pub use scan::Sighted;
pub use search::{are_cloned, everything, is_meant, left_out, locate, namesakes, whereabouts};
