//! What a request leaves out about its caller, and /proc has.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fuser::Request;
use parking_lot::Mutex;

use super::maps::has_shared_mapping;
use crate::fs::Node;
use crate::meta::format::InodeId;

/// The kernel writes back a page within this long of its being dirtied.
const WRITEBACK_DELAY: Duration = Duration::from_secs(40);

/// Root counts as being in every group.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    request.uid() == Some(0) || request.gid() == Some(gid) || {
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
        groups.is_some_and(|groups| {
            groups
                .split_whitespace()
                .any(|group| group.parse() == Ok(gid))
        })
    }
}

/// Files whose modification time was set while their pages may have been dirty.
///
/// We learn of a store through a mapping only when the page is written back, which can be after
/// the program has set the time that it wants the file to have.
#[derive(Default)]
pub struct MappedTimes(Mutex<HashMap<InodeId, Instant>>);

impl MappedTimes {
    pub fn note_set(&self, request: &Request, node: &Node) {
        // Unmapping writes the pages back, so only a mapping that still exists can have dirty ones.
        let mapped = node.inode.is_file()
            && node.inode.size > 0
            && has_shared_mapping(request.pid(), node.id.0);
        let mut times = self.0.lock();
        times.retain(|&id, set| id != node.id && set.elapsed() < WRITEBACK_DELAY);
        times.extend(mapped.then(|| (node.id, Instant::now())));
    }

    /// Whether a page written back now must leave the times alone.
    pub fn stand(&self, id: InodeId) -> bool {
        self.0
            .lock()
            .get(&id)
            .is_some_and(|set| set.elapsed() < WRITEBACK_DELAY)
    }
}
