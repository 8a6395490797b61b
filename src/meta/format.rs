//! The records in the table. Each value is a version byte and then one of these.
//!
//! A record may gain fields at its end, and zero must mean what their absence did. The version
//! changes only if the fields that it has change their meaning.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::member::MemberId;
use crate::store::{Address, Compression, Layout, SegmentId};

pub const RECORD_VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    pub const ROOT: Self = Self(1);
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// For new segments.
    pub layout: Layout,
    pub members: Vec<MemberRecord>,
    pub next_member: u32,
    /// When it finished, in seconds since 1970, and the blocks that it repaired.
    pub last_scrub: Option<(u64, u64)>,
    /// Those that have left, and that some segment names as a donor.
    pub former_members: Vec<MemberRecord>,
    pub notes: Vec<MemberNotes>,
    /// That before the last `reshape`, to which cancelling it returns.
    pub earlier_layout: Option<Layout>,
    /// For new data.
    pub compression: Compression,
}

/// What `status` shows of a member, and could not find out again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberNotes {
    pub member: MemberId,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub device: Option<String>,
    pub serial: Option<String>,
}

/// One entry of the volume's history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Happening {
    /// How many there were before it.
    pub serial: u64,
    pub unix_seconds: u64,
    pub topic: Topic,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    Command,
    Result,
    Loss,
    Damage,
    Repair,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberRecord {
    pub id: MemberId,
    pub token: u64,
    /// Where its label was last found.
    pub path: Vec<u8>,
    pub leaving: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub next_inode: u64,
    pub next_cookie: u64,
    pub inodes: u64,
    /// The totals and indexes of the segments exist. Format 1 has none.
    pub has_totals: bool,
}

/// What decides how many losses a segment survives, and which jobs concern it. Many segments share each.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    pub layout: Layout,
    /// Sorted. Each member, and whether its shard is owed.
    pub shards: Vec<(MemberId, bool)>,
    /// Sorted.
    pub donors: Vec<MemberId>,
    pub compression: Compression,
}

/// The sums over the segments of one spread.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Total {
    pub spread: Spread,
    pub segments: u64,
    /// On each of its members.
    pub pages: u64,
    pub dead_bytes: u64,
    pub saved_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// The file type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    /// The mount epoch that made it. A crash can free an id that a file handle still holds.
    pub generation: u32,
    pub size: u64,
    /// The sum of its extents' lengths.
    pub mapped_bytes: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// It has or has had extended attributes. Saves looking on every write.
    pub has_attributes: bool,
    /// Extents beyond `size` are still being removed.
    pub trimming: bool,
}

/// The value under a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub inode: InodeId,
    /// Its place in listings, for as long as the name exists.
    pub cookie: u64,
}

/// The value under a cookie.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub inode: InodeId,
    /// The top four bits of the mode.
    pub kind: u8,
    pub name: Vec<u8>,
}

/// Keyed by the file offset at which it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub length: u32,
    pub place: Place,
    /// No earlier snapshot has it.
    pub born: Generation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    Stored(Address),
    /// Not yet in the log. The position counts all bytes ever buffered, and so tells a write from
    /// a later one to the same range. Appears in the journal only.
    Buffered {
        position: u64,
    },
}

/// The value of a back reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Referenced {
    pub run_bytes: u32,
    pub length: u32,
    pub born: Generation,
}

/// The unreadable ranges of one run's content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    pub run_bytes: u32,
    pub ranges: Vec<std::ops::Range<u32>>,
}

/// Every job visits the segments in order, so one cursor resumes any of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub task: Task,
    pub next: SegmentId,
    /// Segments from here on were written after the job began.
    pub end: SegmentId,
    pub repaired_blocks: u64,
    /// The user has said not to wait for members that may hold unreadable rows.
    pub accepts_loss: bool,
    /// The data of the segments behind the cursor.
    pub done_bytes: u64,
    pub is_paused: bool,
    /// Unless it is 0, this reshape undoes another, in the segments with fewer parity shards than this.
    pub least_m: u8,
    /// This reshape also rewrites the segments that have another compression than new data.
    pub recompresses: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    Scrub,
    Compact,
    Reshape,
    Evacuate {
        member: MemberId,
        successor: Option<MemberId>,
    },
}

/// The number of a snapshot. Later ones have higher numbers, and none is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u32);

/// Random, and the same on every volume that has received the snapshot.
pub type Identity = [u64; 2];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub identity: Identity,
    pub created_unix_seconds: u64,
    pub kind: SnapshotKind,
    /// It has no inode and no cookie from these on.
    pub next_inode: u64,
    pub next_cookie: u64,
    /// The record stays until all that was saved for it has been swept.
    pub is_deleted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SnapshotKind {
    /// Made or received by a command.
    Manual,
    Scheduled,
    /// Nameless: the state before a `receive`.
    Anchor,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Calendar {
    pub next: Generation,
    pub schedule: Schedule,
}

/// How many hourly, daily, weekly and monthly snapshots to keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule(pub [u16; 4]);

/// While this exists the live records are half changed, and the volume is as `anchor` has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Detour {
    pub anchor: Generation,
    /// Without one, the records are on their way back to `anchor`.
    pub transfer: Option<Transfer>,
}

/// What a stream carries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    pub name: String,
    pub identity: Identity,
    pub created_unix_seconds: u64,
    /// Above all of its inodes.
    pub next_inode: u64,
    /// The name and identity of the snapshot that it is the difference from.
    pub base: Option<(String, Identity)>,
}

/// The order of the edits in a stream. It depends on the two snapshots alone, not on their layout.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub pass: u8,
    pub inode: u64,
    pub step: u8,
    pub name: Vec<u8>,
    pub offset: u64,
}

impl Inode {
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    pub fn is_file(&self) -> bool {
        self.kind() == libc::S_IFREG
    }
}

impl Place {
    pub fn advanced(self, bytes: u32) -> Self {
        match self {
            Self::Stored(address) => Self::Stored(address.advanced(bytes)),
            Self::Buffered { position } => Self::Buffered {
                position: position + u64::from(bytes),
            },
        }
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
            nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let epoch = Self::UNIX_EPOCH;
        let second = if time.seconds < 0 {
            epoch.checked_sub(whole)
        } else {
            epoch.checked_add(whole)
        };
        let fraction = Duration::from_nanos(time.nanoseconds.min(999_999_999).into());
        second
            .and_then(|second| second.checked_add(fraction))
            .unwrap_or(epoch)
    }
}
