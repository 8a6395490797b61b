//! Inodes, directories, extents and segments: redb on mirrored, checksummed pages.
//!
//! From the top: `Tables` holds changes in memory over a redb read view; `Database` applies them to
//! redb; `Mirror` keeps redb's pages on every member and makes each commit atomic by itself.

mod backend;
mod checksums;
mod contained;
mod damage;
mod database;
mod directories;
mod extents;
mod fetched;
mod footing;
pub mod format;
mod journal;
pub mod key;
mod load;
mod mapping;
mod mirror;
mod page_reads;
mod page_writes;
mod pages;
mod pointer;
mod probe;
mod read_view;
mod references;
mod root;
mod segments;
mod slack;
mod slot_map;
mod slot_set;
mod slots;
mod snapshots;
mod sources;
mod tables;
mod timeline;
mod totals;
mod trim;
mod value;
mod verify;

pub use contained::panic_is_contained;
pub use damage::DamagedRun;
pub use database::{Changes, Database, RECORD_OVERHEAD_BYTES};
pub use directories::FIRST_COOKIE;
pub use journal::{Change, JournalCopy, replay};
pub use mapping::{Mapping, Reference};
pub use mirror::Mirror;
pub use root::{Root, Roots};
pub use segments::LEAST_RECLAIMED_BYTES;
pub use slack::{Coverage, Pending, Slack};
pub use tables::Tables;
pub use timeline::Timeline;
pub use totals::Totals;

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
    /// Goes no further than the operation's lock, which fetches what is lacking and begins again.
    #[error("some of the metadata is not in memory")]
    NotAtHand,
}

pub type Result<T> = std::result::Result<T, Error>;
