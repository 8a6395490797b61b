//! The Unix socket between the commands and a running daemon.
//!
//! Only the daemon's user and root get through: the socket is in a private folder, and each end
//! checks the other's credentials.

mod address;
mod client;
mod protocol;
mod server;

pub use client::{Client, Error};
pub use server::{Server, Watchers};
