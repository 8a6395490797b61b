//! What follows when members share disks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use fixedbitset::FixedBitSet;

use super::{Backing, DiskId};

/// For each disk, the indexes of the members that lie on it.
fn tenants(members: &[Backing]) -> BTreeMap<DiskId, FixedBitSet> {
    let mut tenants = BTreeMap::new();
    for (index, member) in members.iter().enumerate() {
        for disk in member.disks() {
            let nobody = || FixedBitSet::with_capacity(members.len());
            tenants.entry(disk).or_insert_with(nobody).insert(index);
        }
    }
    tenants
}

/// One for each set of members that a single disk would take.
pub fn sharing_warnings(members: &[(PathBuf, Backing)]) -> Vec<String> {
    let backings: Vec<_> = members.iter().map(|member| member.1).collect();
    let mut groups = BTreeMap::<Vec<usize>, BTreeSet<&str>>::new();
    for (id, tenants) in tenants(&backings) {
        if tenants.count_ones(..) > 1 {
            let mut known = backings.iter().flat_map(|it| it.known_disks());
            let device = known.find(|disk| disk.id == id).map(|it| &it.device[..]);
            let group = groups.entry(tenants.ones().collect()).or_default();
            group.extend(device);
        }
    }
    let warning = |(tenants, devices): (Vec<usize>, BTreeSet<&str>)| {
        let name = |&index: &usize| members[index].0.display().to_string();
        let names: Vec<_> = tenants.iter().map(name).collect();
        let which = match Vec::from_iter(devices).join(", ") {
            devices if devices.is_empty() => devices,
            devices => format!(" ({devices})"),
        };
        format!(
            "{} share a disk{which}, and would be lost together; put each member on its own disk",
            names.join(", ")
        )
    };
    groups.into_iter().map(warning).collect()
}

/// How many disks, up to `limit`, can be lost with no more than `spare` of these members.
pub fn disk_tolerance(members: &[Backing], spare: usize, limit: usize) -> usize {
    let tenants: Vec<_> = tenants(members).into_values().collect();
    let is_survived = |&disks: &usize| !can_take(tenants.clone(), disks, spare + 1);
    (1..=limit).take_while(is_survived).count()
}

/// Whether some choice of that many disks has `wanted` members on it. Only members that span
/// several disks can make it look beyond the most crowded ones.
fn can_take(mut tenants: Vec<FixedBitSet>, disks: usize, wanted: usize) -> bool {
    let size = |group: &FixedBitSet| group.count_ones(..);
    tenants.sort_by_key(size);
    while tenants.iter().rev().take(disks).map(size).sum::<usize>() >= wanted
        && let Some(taken) = tenants.pop()
    {
        // A disk that takes only a part of what this one does is never the better choice.
        tenants.retain(|group| !group.is_subset(&taken));
        let mut rest = tenants.clone();
        rest.iter_mut().for_each(|it| it.difference_with(&taken));
        if size(&taken) >= wanted || can_take(rest, disks - 1, wanted - size(&taken)) {
            return true;
        }
    }
    false
}
