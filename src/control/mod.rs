//! The Unix socket between the commands and a running daemon: its address, its messages and the
//! client. The server is part of `daemon`.
//!
//! Only the daemon's user and root get through: the socket is in a private folder, and each end
//! checks the other's credentials.

pub mod address;
pub mod chunks;
mod client;
pub mod protocol;

pub use client::{Client, Error, free_if_killed};
