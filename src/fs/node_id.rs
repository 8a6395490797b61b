//! The numbers by which the kernel knows files.
//!
//! A mount has one device number, so a file in a snapshot needs an inode number of its own, or `cp`
//! and `diff` would take it for the live one. It is the inode's, under a tag for the snapshot.

use super::{Errno, Result};
use crate::meta::Timeline;
use crate::meta::format::{Generation, InodeId};

const INODE_BITS: u32 = 43;
const INODE_MASK: u64 = (1 << INODE_BITS) - 1;
/// Tag 0 is the live files. A tag is used again after this many snapshots.
const TAG_COUNT: u32 = (1 << 20) - 1;

/// `.twillfs`
pub const CONTROL: InodeId = InodeId(INODE_MASK);
/// `.twillfs/snapshots`. Every inode is below it.
pub const SHELF: InodeId = InodeId(INODE_MASK - 1);
pub const CONTROL_NAME: &str = ".twillfs";
pub const SHELF_NAME: &str = "snapshots";

/// Only such a file can be changed.
pub fn is_live(node: InodeId) -> bool {
    node < SHELF
}

/// Whether its name comes and goes with snapshots, and so behind the kernel's back.
pub fn is_fleeting(node: InodeId) -> bool {
    matches!(node, CONTROL | SHELF) || is_snapshot_root(node)
}

/// The same for a name that is absent.
pub fn may_appear(directory: InodeId, name: &[u8]) -> bool {
    directory == SHELF || (directory == InodeId::ROOT && name == CONTROL_NAME.as_bytes())
}

pub fn is_snapshot_root(node: InodeId) -> bool {
    !is_live(node) && node.0 & INODE_MASK == InodeId::ROOT.0
}

pub fn in_snapshot(generation: Generation, inode: InodeId) -> InodeId {
    InodeId(u64::from(generation.0 % TAG_COUNT + 1) << INODE_BITS | inode.0)
}

/// An inode of the same snapshot as `node`.
pub fn beside(node: InodeId, inode: InodeId) -> InodeId {
    InodeId(node.0 & !INODE_MASK | inode.0)
}

fn tagged(timeline: &Timeline, tag: u64) -> Option<Generation> {
    let first = u32::try_from(tag - 1).ok()?;
    let mut candidates = (first..timeline.calendar.next.0)
        .step_by(TAG_COUNT as usize)
        .map(Generation);
    candidates.find(|&it| timeline.get(it).is_some())
}

/// The snapshot to read a node from, and its inode there.
pub fn resolve(timeline: &Timeline, node: InodeId) -> Result<(Option<Generation>, InodeId)> {
    let as_of = match node.0 >> INODE_BITS {
        0 => timeline.anchor(),
        tag => Some(tagged(timeline, tag).ok_or(Errno(libc::ESTALE))?),
    };
    Ok((as_of, InodeId(node.0 & INODE_MASK)))
}

/// The first whose tag is free.
pub fn next_generation(timeline: &Timeline) -> Option<Generation> {
    let is_free = |number: &u32| tagged(timeline, (number % TAG_COUNT + 1).into()).is_none();
    (timeline.calendar.next.0..u32::MAX)
        .find(is_free)
        .map(Generation)
}
