//! What a request leaves out about its caller, and /proc has.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fuser::Request;
use parking_lot::Mutex;

use crate::fs::Node;
use crate::meta::format::InodeId;

/// The kernel writes back a page within this long of its being dirtied.
const WRITEBACK_DELAY: Duration = Duration::from_secs(40);

fn read_proc(request: &Request, file: &str) -> String {
    let bytes = std::fs::read(format!("/proc/{}/{file}", request.pid())).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Root counts as being in every group.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    request.uid() == Some(0) || request.gid() == Some(gid) || {
        let status = read_proc(request, "status");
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
        let maps_it = |line: &str| {
            let mut fields = line.split_whitespace();
            fields.nth(1).is_some_and(|access| access.ends_with('s'))
                && fields
                    .nth(2)
                    .is_some_and(|inode| inode.parse() == Ok(node.id.0))
        };
        let mapped = node.inode.is_file()
            && node.inode.size > 0
            && read_proc(request, "maps").lines().any(maps_it);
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
