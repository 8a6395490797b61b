//! What a member's directory lies on.

use std::io;
use std::os::fd::BorrowedFd;

#[derive(Clone, Copy, Debug, Default)]
pub struct Backing {
    /// Equal for members that draw on the same free space.
    pub filesystem: u64,
}

impl Backing {
    pub fn of(directory: BorrowedFd<'_>) -> io::Result<Self> {
        Ok(Self {
            filesystem: rustix::fs::fstat(directory)?.st_dev,
        })
    }

    /// One filesystem on a disk of its own.
    #[cfg(any(test, fuzzing))]
    pub fn simulated(disk: u64) -> Self {
        Self { filesystem: disk }
    }
}
