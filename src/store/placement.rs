//! Which members take the next segment.

use std::cmp::Reverse;

use super::Room;
use crate::member::Backing;

/// Picks up to `count` members: those with room first, then on the disks least used so far, then
/// the emptiest. `taken` has the shards that are already placed.
pub fn choose(candidates: Vec<Room>, count: usize, taken: Vec<Backing>) -> Vec<Room> {
    let by_room = pick(candidates.clone(), count, taken.clone(), |_| 0);
    let span = |room: &Room| room.backing.disks().count();
    if candidates.iter().all(|room| span(room) == 1) {
        return by_room;
    }
    // A member that spans several disks may stand in the way of one on each of them.
    let by_span = pick(candidates, count, taken.clone(), span);
    std::cmp::min_by_key(by_room, by_span, |chosen| {
        let mut all = taken.clone();
        all.extend(chosen.iter().map(|room| room.backing));
        all.iter().map(|backing| backing.crowding(&all)).max()
    })
}

fn pick(
    mut candidates: Vec<Room>,
    count: usize,
    mut taken: Vec<Backing>,
    handicap: fn(&Room) -> usize,
) -> Vec<Room> {
    let mut chosen = Vec::new();
    while chosen.len() < count {
        let best = (0..candidates.len()).min_by_key(|&index| {
            let room = &candidates[index];
            let crowding = (room.backing.crowding(&taken), handicap(room));
            // Among full members, the rest of the margin decides.
            let emptiness = (room.rank, room.unused_bytes);
            (room.free_bytes == 0, crowding, Reverse(emptiness))
        });
        let Some(best) = best else { break };
        taken.push(candidates[best].backing);
        chosen.push(candidates.remove(best));
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::{MemberId, Presence};

    /// Each member is its filesystem, its disks and its free GiB.
    fn chosen(members: &[(u64, &[u64], u64)], count: usize) -> Vec<u32> {
        let member = |(id, &(filesystem, disks, free_gib)): (u32, &(u64, &[u64], u64))| {
            let presence = Presence {
                total_bytes: 1 << 40,
                free_bytes: free_gib << 30,
                backing: Backing::simulated_on(filesystem, disks),
                ..Presence::default()
            };
            (MemberId(id), 0, presence)
        };
        let rooms = Room::share_out(&Vec::from_iter((0..).zip(members).map(member)));
        let chosen = choose(rooms, count, Vec::new());
        chosen.iter().map(|room| room.member.0).collect()
    }

    #[test]
    fn shards_avoid_a_shared_filesystem_even_when_it_is_emptier() {
        let members = [(1, &[][..], 512), (1, &[], 512), (2, &[], 1)];
        assert_eq!(chosen(&members, 2), [0, 2]);
    }

    #[test]
    fn shards_share_a_disk_only_when_the_others_are_taken_or_full() {
        let members = [(1, &[1][..], 9), (2, &[1], 8), (3, &[2], 1), (4, &[3], 0)];
        assert_eq!(chosen(&members, 3), [0, 2, 1]);
    }

    #[test]
    fn a_member_that_spans_disks_is_passed_over_only_if_that_keeps_shards_apart() {
        let members = [
            (1, &[1, 2][..], 9),
            (2, &[1], 3),
            (3, &[2], 2),
            (4, &[3], 1),
        ];
        assert_eq!(chosen(&members, 2), [0, 3]);
        assert_eq!(chosen(&members, 3), [1, 2, 3]);
    }
}
