//! How many physical disks can be lost, where members share them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::member::{Backing, Member, MemberId, disk_tolerance, sharing_warnings};
use crate::meta::Totals;
use crate::store::{choose, spare_rooms};
use crate::volume::Volume;

/// A member that is leaving is about to stop sharing.
pub fn warnings(volume: &Volume) -> Vec<String> {
    let place = |member: &Member| -> Option<(PathBuf, Backing)> {
        let backing = member.readable_link()?.presence().backing;
        Some((member.path.lock().clone(), backing))
    };
    let staying = volume.members.staying();
    sharing_warnings(&Vec::from_iter(staying.iter().filter_map(|it| place(it))))
}

fn sound_members(volume: &Volume) -> BTreeMap<MemberId, Backing> {
    let backing = |member: &Member| Some((member.id, member.sound_link()?.presence().backing));
    let all = volume.members.all();
    all.iter().filter_map(|member| backing(member)).collect()
}

/// The losses that every segment survives, or `None` if there are no segments or no disk is shared.
pub fn of_segments(volume: &Volume, totals: &Totals) -> Option<usize> {
    let sound = sound_members(volume);
    let all: Vec<_> = sound.values().copied().collect();
    if all.iter().all(|backing| backing.crowding(&all) == 1) {
        return None;
    }
    let mut least = None;
    for spread in totals.iter().map(|total| &total.spread) {
        let written = spread.shards.iter().filter(|(_, is_owed)| !is_owed);
        let safe: Vec<_> = written.filter_map(|it| sound.get(&it.0).copied()).collect();
        let spare = spread
            .layout
            .m()
            .saturating_sub(spread.shards.len() - safe.len());
        least = Some(disk_tolerance(&safe, spare, least.unwrap_or(spare)));
        if least == Some(0) {
            break;
        }
    }
    least
}

/// The same for the segment that would be written next, up to `limit`.
pub fn of_next_segment(volume: &Volume, limit: usize) -> usize {
    let layout = volume.roster.layout();
    let rooms = spare_rooms(&volume.members.staying());
    let chosen = choose(rooms, layout.width(), Vec::new());
    let chosen: Vec<_> = chosen.iter().map(|room| room.backing).collect();
    disk_tolerance(&chosen, chosen.len().saturating_sub(layout.k()), limit)
}

/// Up to `limit`. Any m members may go, and more only if that leaves a majority.
pub fn of_metadata(volume: &Volume, limit: usize) -> usize {
    let (sound, voters) = (sound_members(volume), volume.members.staying());
    let holders = voters.iter().filter(|it| volume.mirror.is_holder(it.id));
    let holders: Vec<_> = holders
        .filter_map(|it| sound.get(&it.id).copied())
        .collect();
    let minority = voters.len().saturating_sub(1) / 2;
    let may_go = minority.max(volume.roster.layout().m());
    let spare = may_go.saturating_sub(voters.len() - holders.len());
    disk_tolerance(&holders, spare, limit)
}
