//! What a running volume tells the outside. Field names here are the JSON that scripts rely on.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    Healthy,
    /// Redundancy is reduced, and all data is readable.
    Degraded,
    /// Some data is unreadable.
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    Online,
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
    pub state: VolumeState,
    pub k: usize,
    pub m: usize,
    pub w: usize,
    pub code: String,
    pub strip_bytes: u64,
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
    /// Unfinished jobs, the running one first.
    pub jobs: Vec<JobStatus>,
    pub last_scrub: Option<LastScrub>,
    /// Paths from the volume's root.
    pub damaged_files: Vec<String>,
    pub counters: Counters,
    #[serde(rename = "internal", default)]
    pub standing: MountStanding,
}

/// What the advice needs to know beyond the fields that are promised.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MountStanding {
    /// The named directories that another mount should name too.
    pub source: Vec<String>,
    /// Where lost members were last seen that this mount was not given, and so never looks for.
    #[serde(default)]
    pub unnamed: Vec<String>,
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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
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
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub owed_shards: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
}

impl MemberStatus {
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
