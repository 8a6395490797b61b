//! The seam between the volume and whatever stores a member.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Meter;
use super::{Backing, Home};

/// With less free than this, a filesystem that has refused a write will refuse the next.
const USEFUL_ROOM_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum FileName {
    Label(u8),
    Meta,
    Journal,
    /// Space held back from other programs, and given up when the disk fills.
    Reserve,
    Shard(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Caching {
    Cached,
    /// Goes to the device, so a read shows what a reboot would find.
    Direct,
}

pub enum Cached {
    Hit,
    /// It may be a hit shortly.
    Miss,
    Unknown,
}

/// A filesystem that reports no size is given a vast one, all of it free until a write is refused.
#[derive(Clone, Copy, Debug, Default)]
pub struct Presence {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What the reserve file holds, beyond `free_bytes`.
    pub reserve_bytes: u64,
    pub backing: Backing,
    /// Another program has added or removed files since the last check.
    pub disturbed: bool,
}

impl Presence {
    pub(super) fn has_room(&self) -> bool {
        self.free_bytes >= USEFUL_ROOM_BYTES
    }
}

/// What can be told of a directory without locking it or waking its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Glance {
    /// Changes when a member comes or goes, or its label, metadata or journal is written.
    pub contents: u64,
    /// Write access was asked about, and the directory is neither read-only nor full.
    pub is_writable: bool,
}

/// A place that the user named. It may hold a member, nothing, or something else.
pub trait Directory: Send + Sync {
    fn path(&self) -> &Path;

    /// Locks the directory. Fails with `WouldBlock` while a conflicting lock is held.
    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>>;

    /// Fails if it could not be taken over for want of a write. Nothing is changed.
    fn try_writing(&self) -> io::Result<()> {
        Ok(())
    }

    /// Has a takeover's next opening fence whoever has it, whatever their clock says.
    fn expect_takeover(&self) {}

    /// `None` if only opening it can tell whether it has changed.
    fn glance(&self, _access: Access) -> Option<Glance> {
        None
    }
}

/// An open, locked member directory. Offsets and lengths are whole pages.
pub trait Disk: Send + Sync {
    /// Makes the file unless it exists. Nothing else creates one, so a lost file is never
    /// mistaken for the original.
    fn create(&self, file: FileName) -> io::Result<()>;

    /// Makes what creating the file would need beyond a name, so that it takes no space later.
    fn prepare(&self, _file: FileName) -> io::Result<()> {
        Ok(())
    }

    /// Gives a file another name, with the space that it holds. Syncing it makes that durable.
    fn rename(&self, from: FileName, to: FileName) -> io::Result<()>;

    /// Returns the bytes read, which are fewer than asked only at the end of the file.
    fn read(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize>;

    /// Fills `out` only if that needs no waiting.
    fn read_if_cached(&self, _file: FileName, _offset: u64, _out: &mut [u8]) -> Cached {
        Cached::Unknown
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], caching: Caching) -> io::Result<()>;

    /// Makes the file and its directory entry durable, and confirms that both it and the member
    /// are still in place.
    fn sync(&self, file: FileName) -> io::Result<()>;

    /// Takes the space now, and changes no contents.
    fn allocate(&self, file: FileName, range: Range<u64>) -> io::Result<()>;

    /// Returns whether the filesystem can free a part of a file.
    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<bool>;

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()>;

    /// Succeeds if the file is already gone.
    fn remove(&self, file: FileName) -> io::Result<()>;

    fn length(&self, file: FileName) -> io::Result<u64>;

    /// The next range from `offset` on that has been written and takes space. One that was only
    /// allocated does not count.
    fn written_from(&self, file: FileName, offset: u64) -> io::Result<Option<Range<u64>>>;

    /// The segments of those [groups](super::shard_group) that it has a file of.
    fn list_shards(&self, groups: Range<u16>) -> io::Result<Vec<u64>>;

    fn is_empty(&self) -> io::Result<bool>;

    /// Fails with [`vanished`] once the directory has been moved, removed or unlabelled.
    fn check(&self) -> io::Result<Presence>;

    /// Asks the server, for a member whose `check` goes by what it has last heard.
    fn confirm(&self) {}

    /// Only a member on a server has one.
    fn meter(&self) -> Option<Arc<Meter>> {
        None
    }

    /// The sizes alone, which an unlabelled directory has too.
    fn space(&self) -> io::Result<Presence>;

    /// As it was when it was opened.
    fn home(&self) -> Home {
        Home::default()
    }

    /// False while another program is still deleting or restoring the directory.
    fn is_settled(&self) -> bool {
        true
    }

    /// Gives up the lock and every descriptor. Reads still work; changes are refused.
    fn release(&self);
}

pub fn vanished() -> io::Error {
    io::Error::new(
        io::ErrorKind::NotConnected,
        "the directory or its label is gone",
    )
}

/// The file or the member is not there, as opposed to there and unreadable.
pub fn is_absence(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::NotConnected
    )
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}
