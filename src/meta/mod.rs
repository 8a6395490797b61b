//! Inodes, directories, extents and segments: redb on mirrored, checksummed pages.
//!
//! From the top: `Tables` holds changes in memory over a redb snapshot; `Database` applies them to
//! redb; `Mirror` keeps redb's pages on every member and makes each commit atomic by itself.

mod backend;
mod checksums;
mod database;
mod directories;
mod extents;
pub mod format;
mod journal;
pub mod key;
mod load;
mod mirror;
mod page_reads;
mod page_writes;
mod pages;
mod probe;
mod root;
mod segments;
mod slack;
mod slot_map;
mod slot_set;
mod slots;
mod sources;
mod tables;
mod trim;
mod verify;

pub use database::{Database, panic_is_contained};
pub use directories::FIRST_COOKIE;
pub use extents::{Mapping, Reference};
pub use journal::{JournalCopy, replay};
pub use mirror::Mirror;
pub use root::{Root, Roots};
pub use segments::Segments;
pub use slack::{Coverage, Pending, Slack};
pub use tables::Tables;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no member has a good copy of some of the metadata")]
    Unreadable,
    #[error("the metadata is not valid: {0}")]
    Invalid(String),
    #[error("the metadata could not be written to a majority of the members")]
    NoMajority,
    #[error("the members' disks have no room for the metadata")]
    Full,
}

pub type Result<T> = std::result::Result<T, Error>;
