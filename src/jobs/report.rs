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
    /// Present, and refusing writes or not answering.
    Failed,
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
    pub writable: bool,
    pub members: Vec<MemberStatus>,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// Unfinished jobs, the running one first.
    pub jobs: Vec<JobStatus>,
    pub last_scrub: Option<LastScrub>,
    /// Paths from the volume's root.
    pub damaged_files: Vec<String>,
    pub counters: Counters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub id: u32,
    /// Where it is, or was last seen.
    pub path: String,
    pub state: MemberState,
    /// Why it is not online.
    pub problem: Option<String>,
    /// A `remove` or `replace` is emptying it.
    pub leaving: bool,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub owed_shards: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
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
    /// Set once the job has ended and its result is durable.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Result<JobReport, String>>,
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
