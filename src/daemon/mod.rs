//! A running mount: its process and threads, control socket, hook, log and metrics.

mod hook;
pub mod logging;
pub mod metrics;
mod monitor;
mod open;
mod process;
mod readiness;
mod serve;
mod server;
mod service;
mod snapshots;
mod tracker;
mod utab;

pub use hook::Hook;
pub use open::{Located, Patience, open};
pub use process::prepare_to_serve;
pub use readiness::fork;
pub use serve::{Stopped, serve};
pub use service::Service;
pub use utab::UMOUNT_HELPER;
