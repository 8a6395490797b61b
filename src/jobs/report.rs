//! What a running volume tells the outside. Field names here are the JSON that scripts rely on.

use serde::{Deserialize, Serialize};

use crate::crypto::Cipher;
use crate::member::Requests;
use crate::snapshots::{Relief, Unfinished};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    Healthy,
    /// Redundancy is reduced, and all data is readable.
    Degraded,
    /// Some data is unreadable.
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    Online,
    #[default]
    Missing,
    /// Present, and not yet caught up.
    Stale,
    /// Present, and refusing writes, not answering or set aside.
    Failed,
}

/// Why a member that works is not written to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SetAside {
    Ahead,
    Diverged,
    Unproven,
    Doubtful,
    GoneBack,
    Rootless,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub volume: String,
    pub name: Option<String>,
    pub state: VolumeState,
    pub k: usize,
    pub m: usize,
    pub w: usize,
    pub code: String,
    pub strip_bytes: u64,
    /// Those that the data has now, the most used first.
    #[serde(default)]
    pub layouts: Vec<LayoutShare>,
    /// Further losses that all data survives.
    pub tolerance: usize,
    /// The same in physical disks, which is less where members share them.
    #[serde(default)]
    pub disk_tolerance: usize,
    /// One for each set of members that share a disk.
    #[serde(default)]
    pub warnings: Vec<String>,
    pub writable: bool,
    /// Why the last commit failed, until one succeeds.
    pub commit_error: Option<String>,
    pub members: Vec<MemberStatus>,
    pub used_bytes: u64,
    /// The part of that which is metadata.
    #[serde(default)]
    pub metadata_bytes: u64,
    pub free_bytes: u64,
    /// That of new data, as `set` takes it.
    #[serde(default)]
    pub compression: String,
    /// The length of the file data over what it takes.
    #[serde(default)]
    pub compression_ratio: f64,
    #[serde(default)]
    pub compression_saved_bytes: u64,
    pub encryption: Option<Cipher>,
    /// The schedule, as `set` takes it.
    #[serde(default)]
    pub snapshots: String,
    #[serde(default)]
    pub snapshot_count: usize,
    /// The file data that only snapshots hold, as last weighed.
    pub snapshot_bytes: Option<u64>,
    pub receiving: Option<Unfinished>,
    /// Unfinished jobs, the running one first.
    pub jobs: Vec<JobStatus>,
    pub last_scrub: Option<LastScrub>,
    /// Paths from the volume's root.
    pub damaged_files: Vec<String>,
    pub counters: Counters,
    #[serde(rename = "internal", default)]
    pub standing: MountStanding,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub name: String,
    pub created_unix_seconds: u64,
    /// The file data that deleting this one alone would free.
    pub exclusive_bytes: u64,
    /// The schedule made it, and will delete it.
    pub scheduled: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LayoutShare {
    pub k: usize,
    pub m: usize,
    pub code: String,
    pub data_bytes: u64,
    /// From 0 to 1.
    pub share: f64,
}

/// What the advice needs to know beyond the fields that are promised.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MountStanding {
    /// The named directories that another mount should name too.
    pub source: Vec<String>,
    /// Where lost members were last seen that this mount was not given, and so never looks for.
    #[serde(default)]
    pub unnamed: Vec<String>,
    /// Named directories that hold no member, and never have.
    #[serde(default)]
    pub strays: Vec<String>,
    /// What followed the `@`, if the members were searched for.
    pub searched_for: Option<String>,
    /// A search would not find what is mounted.
    #[serde(default)]
    pub is_copy: bool,
    /// Tells the volume from a copy that has become one of its own.
    #[serde(default)]
    pub fork: u64,
    #[serde(default)]
    pub needs_force: bool,
    #[serde(default)]
    pub is_forced: bool,
    /// Writing was asked for, and was not allowed when the volume was opened.
    pub is_held_read_only: bool,
    /// A member has turned up that is newer than what was opened.
    pub is_outdated: bool,
    /// The members of an older copy of the volume, if they are the ones to mount.
    #[serde(default)]
    pub older_copy: Vec<String>,
    /// A mount would be refused for that.
    #[serde(default)]
    pub has_too_few_members: bool,
    /// The lost members whose paths look like the bare mountpoints of absent disks.
    #[serde(default)]
    pub unmounted_members: Vec<u32>,
    pub relief: Option<Relief>,
    #[serde(default)]
    pub is_receiving: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MemberStatus {
    pub id: u32,
    /// Where it is, or was last seen.
    pub path: String,
    /// Its physical disk, as last seen. Those of several are joined by commas.
    pub device: Option<String>,
    pub serial: Option<String>,
    pub state: MemberState,
    /// Why it is not online.
    pub problem: Option<String>,
    pub set_aside: Option<SetAside>,
    /// A new member could be made at its path.
    #[serde(default)]
    pub is_path_vacant: bool,
    /// A `remove` or `replace` is emptying it.
    pub leaving: bool,
    /// An `add` or `replace` is giving it the metadata.
    #[serde(default)]
    pub joining: bool,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub owed_shards: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Since the volume was opened.
    #[serde(default)]
    pub bytes_read: u64,
    #[serde(default)]
    pub bytes_written: u64,
    /// Only for a member in a bucket that has been reached. Since the daemon started.
    #[serde(default)]
    pub requests: Option<Requests>,
}

impl MemberStatus {
    pub fn has_vote(&self) -> bool {
        !self.leaving && !self.joining
    }

    /// Which disk to look at or to pull.
    pub fn disk(&self) -> Option<String> {
        let serial = self.serial.as_ref().map(|it| format!(", serial {it}"));
        Some(format!(
            "{}{}",
            self.device.as_ref()?,
            serial.unwrap_or_default()
        ))
    }

    pub fn is_lost(&self) -> bool {
        matches!(self.state, MemberState::Missing | MemberState::Failed)
    }
}

/// Totals since the volume was opened.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub data_bytes_read: u64,
    pub parity_bytes_read: u64,
    pub shard_bytes_written: u64,
    pub decoded_blocks: u64,
    pub compiled_schedules: u64,
    pub repaired_blocks: u64,
    pub commits: u64,
    pub journal_records: u64,
    #[serde(default)]
    pub defragmented_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastScrub {
    pub finished_unix_seconds: u64,
    pub repaired_blocks: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    CatchUp,
    Add,
    Replace,
    Remove,
    Reshape,
    Scrub,
    Compact,
    DeleteSnapshots,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub id: u64,
    pub kind: JobKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    /// Why it cannot go on for now. It does so by itself when it can.
    pub waiting: Option<String>,
    #[serde(default)]
    pub paused: bool,
    #[serde(rename = "internal", skip_serializing_if = "Option::is_none")]
    pub holdup: Option<Holdup>,
    /// Set once the job has ended and its result is durable.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Result<JobReport, String>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Holdup {
    #[error("some of the data cannot be read without {silent}")]
    Unanswered { leaving: u32, silent: String },
    #[error("some of the data cannot be read, and stays where it is")]
    Unreadable,
    #[error("{0}")]
    NoRoom(String),
    #[error("too few members can be written")]
    NoMajority,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct JobReport {
    pub repaired_blocks: u64,
    pub reclaimed_bytes: u64,
    /// Paths from the volume's root.
    pub damaged_files: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    RedundancyLost,
    RedundancyRestored,
    DamageFound,
}

/// A change in health, as the hook program receives it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub event: EventKind,
    pub message: String,
    #[serde(flatten)]
    pub status: Status,
}
