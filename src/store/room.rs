//! How much room the members have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Layout;
use crate::member::{Backing, Member, MemberId, Presence};

/// Held on every member at all times. It grows only during heavy writing.
pub const BASE_RESERVE_BYTES: u64 = 1 << 20;

const LARGEST_SHARD_BYTES: u64 = 32 << 20;
const SMALLEST_SHARD_BYTES: u64 = 512 << 10;

/// One member's part of the space on its backing filesystem.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub member: MemberId,
    pub backing: Backing,
    pub total_bytes: u64,
    pub used_bytes: u64,
    /// Its part of the filesystem's free space.
    pub unused_bytes: u64,
    /// What file data may still take. The margin for metadata and the mover is left out.
    pub free_bytes: u64,
    /// What may be written over old data, which gets half of the margin until the mover catches up.
    pub overwrite_bytes: u64,
    /// Free bytes, adjusted so that members on one filesystem fill evenly. Most goes first.
    pub rank: i128,
}

impl Room {
    /// Small members get small segments, so that moving one always fits in the margin.
    pub fn shard_limit_bytes(&self) -> u64 {
        (self.total_bytes / 64).clamp(SMALLEST_SHARD_BYTES, LARGEST_SHARD_BYTES)
    }

    /// What may be allocated for commits. The rest is what the mover needs for one batch.
    pub fn metadata_bytes(&self) -> u64 {
        let kept = self.shard_limit_bytes() / 2 + BASE_RESERVE_BYTES;
        self.unused_bytes.saturating_sub(kept)
    }

    /// Splits each filesystem's space equally among its members.
    pub fn share_out(members: &[(MemberId, u64, Presence)]) -> Vec<Self> {
        let room = |&(member, used_bytes, presence): &(MemberId, u64, Presence)| {
            let sharers = || {
                members
                    .iter()
                    .filter(|other| other.2.backing.filesystem == presence.backing.filesystem)
            };
            let count = sharers().count() as u64;
            let mean_used = sharers().map(|other| other.1 / count).sum::<u64>();
            let least_free = sharers().map(|other| other.2.free_bytes).min().unwrap_or(0);
            let mut room = Self {
                member,
                backing: presence.backing,
                total_bytes: presence.total_bytes / count,
                used_bytes,
                unused_bytes: least_free / count,
                free_bytes: 0,
                overwrite_bytes: 0,
                rank: 0,
            };
            let half_margin = room.shard_limit_bytes() + 3 * BASE_RESERVE_BYTES / 2;
            // A reserve is all that a disk filled by someone else has left, and is not for new data.
            if least_free >= BASE_RESERVE_BYTES {
                let free = room.unused_bytes.saturating_add(presence.reserve_bytes);
                room.free_bytes = free.saturating_sub(2 * half_margin);
                room.overwrite_bytes = free.saturating_sub(half_margin + BASE_RESERVE_BYTES);
            }
            room.rank =
                i128::from(room.free_bytes) + i128::from(mean_used) - i128::from(used_bytes);
            room
        };
        members.iter().map(room).collect()
    }
}

/// The room of those of `members` that can be written.
pub fn rooms(members: &[Arc<Member>]) -> Vec<Room> {
    rooms_less(members, |_| 0)
}

/// The same, without the space that rebuilding will need: redundancy comes before new data.
pub fn spare_rooms(members: &[Arc<Member>]) -> Vec<Room> {
    rooms_less(members, |member| {
        member.owed_bytes.load(Relaxed) + member.inherited_bytes.load(Relaxed)
    })
}

fn rooms_less(members: &[Arc<Member>], withheld_bytes: fn(&Member) -> u64) -> Vec<Room> {
    let mut withheld = BTreeMap::<u64, u64>::new();
    let mut sound = Vec::new();
    for member in members {
        if let Some(presence) = member.sound_link().map(|link| link.presence()) {
            *withheld.entry(presence.backing.filesystem).or_default() += withheld_bytes(member);
            sound.push((member.id, member.used_bytes.load(Relaxed), presence));
        }
    }
    for (_, _, presence) in &mut sound {
        let withheld = withheld[&presence.backing.filesystem];
        presence.free_bytes = presence.free_bytes.saturating_sub(withheld);
    }
    Room::share_out(&sound)
}

/// The data that fits on members with these sizes, when no member takes two shards of a segment.
pub fn capacity(layout: &Layout, mut sizes: Vec<u64>) -> u64 {
    if sizes.len() < layout.k() {
        return 0;
    }
    sizes.sort_unstable();
    let mut width = layout.width().min(sizes.len()) as u128;
    let mut total: u128 = sizes.iter().map(|&size| u128::from(size)).sum();
    // A member with more than its share takes part in every segment and leaves the rest unused.
    while let Some(largest) = sizes
        .pop()
        .map(u128::from)
        .filter(|&size| size * width > total)
    {
        (total, width) = (total - largest, width - 1);
    }
    (total / width * layout.k() as u128)
        .try_into()
        .unwrap_or(u64::MAX)
}

/// How long the shards of a new segment on these members may grow.
pub fn shard_limit_bytes(chosen: &[Room]) -> u64 {
    let limits = chosen
        .iter()
        .map(|room| (room.shard_limit_bytes()).min(room.free_bytes.max(room.unused_bytes / 4)));
    limits.min().unwrap_or(0).max(SMALLEST_SHARD_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{Code, Family};

    fn layout(k: usize, m: usize) -> Layout {
        Layout::new(&Code::new(Family::Cauchy, k, m).unwrap(), 4096).unwrap()
    }

    #[test]
    fn capacity_uses_all_of_mixed_sizes_that_can_be_used() {
        assert_eq!(capacity(&layout(2, 1), vec![100, 100, 100]), 200);
        assert_eq!(capacity(&layout(2, 1), vec![100, 100, 900]), 200);
        assert_eq!(capacity(&layout(2, 1), vec![100, 100, 200, 200]), 400);
        assert_eq!(capacity(&layout(2, 1), vec![100, 100, 900, 900]), 400);
        assert_eq!(capacity(&layout(2, 1), vec![0, 100, 100]), 0);
        assert_eq!(capacity(&layout(2, 1), vec![100, 300]), 200);
        assert_eq!(capacity(&layout(2, 1), vec![100]), 0);
    }
}
