//! Which members take the next segment.

use std::cmp::Reverse;

use super::Room;

/// Picks up to `count` members: those with room first, then on filesystems not yet used, then the
/// emptiest. `taken` lists the filesystems of shards that are already placed.
pub fn choose(mut candidates: Vec<Room>, count: usize, mut taken: Vec<u64>) -> Vec<Room> {
    let mut chosen = Vec::new();
    while chosen.len() < count {
        let best = (0..candidates.len()).min_by_key(|&index| {
            let room = &candidates[index];
            let sharing = taken
                .iter()
                .filter(|&&other| other == room.backing.filesystem)
                .count();
            // Among full members, the rest of the margin decides.
            let emptiness = (room.rank, room.unused_bytes);
            (room.free_bytes == 0, sharing, Reverse(emptiness))
        });
        let Some(best) = best else { break };
        taken.push(candidates[best].backing.filesystem);
        chosen.push(candidates.remove(best));
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::{Backing, MemberId, Presence};

    #[test]
    fn shards_avoid_a_shared_filesystem_even_when_it_is_emptier() {
        let on = |id, filesystem, free_bytes| {
            let presence = Presence {
                total_bytes: 1 << 40,
                free_bytes,
                backing: Backing::simulated(filesystem),
                ..Presence::default()
            };
            (MemberId(id), 0, presence)
        };
        let rooms = Room::share_out(&[on(0, 1, 1 << 39), on(1, 1, 1 << 39), on(2, 2, 1 << 30)]);
        assert!(rooms[0].free_bytes < 1 << 38);
        let chosen: Vec<_> = choose(rooms, 2, Vec::new())
            .iter()
            .map(|room| room.member.0)
            .collect();
        assert_eq!(chosen, [0, 2]);
    }
}
