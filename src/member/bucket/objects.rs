//! The seam between a member and its server. Each call is one request, and is never repeated here.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("an object is missing")]
    Absent,
    /// Or another put of that name was under way.
    #[error("an object exists already")]
    Exists,
    /// The request was not sent.
    #[error("{0}")]
    Unreachable(String),
    /// The request may or may not have been carried out, and may succeed if it is repeated.
    #[error("{0}")]
    Passing(String),
    /// The same, when no byte has moved for the time allowed.
    #[error("the server does not answer")]
    Stalled,
    #[error("{0}")]
    Refused(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Putting {
    Always,
    IfAbsent,
    /// The same for bytes that have checksums of their own. Signing them would halve the speed.
    UnsignedIfAbsent,
}

/// One page, which may be empty and still not be the last.
#[derive(Default)]
pub struct Listing {
    /// With their sizes.
    pub names: Vec<(String, u64)>,
    pub next_page: Option<String>,
}

/// Names start after the member's prefix. A request that moves no byte for `stall` is given up.
pub trait Objects: Send + Sync {
    fn get(&self, name: &str, range: Option<Range<u64>>, stall: Duration) -> Result<Bytes, Fault>;

    fn put(&self, name: &str, bytes: Bytes, how: Putting, stall: Duration) -> Result<(), Fault>;

    /// The names that start with `folder` and sort after `after`.
    fn list(
        &self,
        folder: &str,
        after: Option<&str>,
        page: Option<&str>,
        stall: Duration,
    ) -> Result<Listing, Fault>;

    /// At most 1,000. One that is absent is no fault.
    fn delete(&self, names: &[String], stall: Duration) -> Result<(), Fault>;
}
