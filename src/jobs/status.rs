//! Works out the volume's health, from memory alone, so that it answers whatever the disks do.

use std::cell::LazyCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use super::bare::Surroundings;
use super::board::repaired_blocks;
use super::census::Census;
use super::scales::Weight;
use super::{
    Counters, JobStatus, Jobs, LastScrub, LayoutShare, MemberState, MemberStatus, MountStanding,
    SetAside, Status, VolumeState, exposure,
};
use crate::member::verdict::{Attendance, Quorum, Standing};
use crate::member::{Member, MemberId};
use crate::volume::{Occupancy, Volume};

impl Jobs {
    pub fn job(&self, id: u64) -> Option<JobStatus> {
        self.board.lock().status(id)
    }

    pub fn status(&self) -> Status {
        let volume = &*self.volume;
        let (config, census) = (volume.roster.config(), Census::take(volume));
        let (all, m) = (volume.members.all(), config.layout.m());
        let members: Vec<_> = all
            .iter()
            .map(|member| member_status(volume, member, &census))
            .collect();
        let damaged_files = self.damaged_files.lock().clone();
        let commit_error = volume.committer.error();

        // A member on its way in or out matters only for the shards that it has.
        let matters = |member: &&MemberStatus| {
            member.has_vote() || census.owed.contains_key(&MemberId(member.id))
        };
        let staying = volume.members.staying();
        let without_metadata = staying
            .iter()
            .filter(|member| !volume.mirror.is_holder(member.id))
            .count();
        let known = self.known.lock().clone();
        let (schedule, snapshot_count, has_transfer) = self.fs.with_timeline(|it| {
            let has_transfer = it.detour.as_ref().is_some_and(|it| it.transfer.is_some());
            (it.calendar.schedule, it.count(), has_transfer)
        });
        let weight = if snapshot_count == 0 {
            Some(Weight::default())
        } else {
            known.weight
        };
        let standing = MountStanding {
            relief: weight.clone().and_then(|it| it.relief),
            is_receiving: self.fs.is_receiving(),
            ..standing(volume, &members, &census, &damaged_files)
        };
        let is_short = census.unreadable || standing.has_too_few_members;
        let state = if is_short || !damaged_files.is_empty() {
            VolumeState::Damaged
        } else if commit_error.is_none()
            && members
                .iter()
                .filter(matters)
                .all(|member| member.state == MemberState::Online)
        {
            VolumeState::Healthy
        } else {
            VolumeState::Degraded
        };
        let tolerance = match state {
            VolumeState::Damaged => 0,
            _ => m
                .saturating_sub(without_metadata)
                .min(census.tolerance.unwrap_or(m)),
        };
        let of_data = match census.tolerance {
            Some(_) => tolerance.min(census.disk_tolerance.unwrap_or(m)),
            None => exposure::of_next_segment(volume, tolerance),
        };
        let totals = volume.ledger.totals();
        Status {
            volume: volume.roster.id.to_string(),
            name: volume.roster.naming().name.get().map(Into::into),
            state,
            k: config.layout.k(),
            m,
            w: config.layout.w(),
            code: config.layout.code_name(),
            strip_bytes: config.layout.strip_bytes(),
            layouts: layouts(volume),
            tolerance,
            disk_tolerance: exposure::of_metadata(volume, of_data),
            warnings: exposure::warnings(volume),
            writable: volume.space.is_writable(),
            commit_error,
            standing,
            members,
            used_bytes: census.usage.used_bytes,
            metadata_bytes: census.usage.metadata_bytes,
            free_bytes: census.usage.free_bytes,
            compression: config.compression.to_string(),
            compression_ratio: 1.0
                + totals.saved_bytes() as f64 / totals.live_bytes().max(1) as f64,
            compression_saved_bytes: totals.saved_bytes(),
            encryption: volume.members.keys.as_ref().map(|keys| keys.cipher),
            snapshots: schedule.to_string(),
            snapshot_count,
            snapshot_bytes: weight.map(|it| it.held_bytes),
            receiving: known.unfinished.filter(|_| has_transfer),
            jobs: self.board.lock().statuses(),
            last_scrub: config
                .last_scrub
                .map(|(finished_unix_seconds, repaired_blocks)| LastScrub {
                    finished_unix_seconds,
                    repaired_blocks,
                }),
            damaged_files,
            counters: counters(volume),
        }
    }
}

fn layouts(volume: &Volume) -> Vec<LayoutShare> {
    let mut sums = BTreeMap::<_, u64>::new();
    for total in volume.ledger.totals().iter() {
        let layout = &total.spread.layout;
        let sum = sums
            .entry((layout.k(), layout.m(), layout.code_name()))
            .or_default();
        *sum = sum.saturating_add(total.data_bytes().saturating_sub(total.dead_bytes));
    }
    let all = sums
        .values()
        .map(|&bytes| bytes as f64)
        .sum::<f64>()
        .max(1.0);
    let share = |((k, m, code), data_bytes)| LayoutShare {
        k,
        m,
        code,
        data_bytes,
        share: data_bytes as f64 / all,
    };
    let mut shares = Vec::from_iter(sums.into_iter().map(share));
    shares.sort_by_key(|it| Reverse(it.data_bytes));
    shares
}

fn standing(
    volume: &Volume,
    members: &[MemberStatus],
    census: &Census,
    damaged_files: &[String],
) -> MountStanding {
    let support = volume.roster.support();
    let any_at = |path: &Path, is_it: &dyn Fn(&MemberStatus) -> bool| {
        (members.iter()).any(|it| it.path == path.to_string_lossy() && is_it(it))
    };
    let mut source = volume.health.named_paths();
    let is_outdated = source.iter().any(|path| {
        volume.health.occupancy(path) == Occupancy::Newer
            || any_at(path, &|it| it.set_aside == Some(SetAside::Ahead))
    });
    source.retain(|path| match volume.health.occupancy(path) {
        // A mount that names a diverged member is refused, even with force.
        Occupancy::Member => !any_at(path, &|it| it.set_aside == Some(SetAside::Diverged)),
        Occupancy::Newer => true,
        Occupancy::Vacant => any_at(path, &|_| true),
        Occupancy::Unknown | Occupancy::Other(_) => false,
    });
    let is_newer = |member: &MemberStatus| {
        !member.is_lost()
            && volume
                .roster
                .older_copy
                .attendance(&volume.mirror, MemberId(member.id))
                != Attendance::Behind
    };
    let favours_the_older = !volume.space.is_writable() && support.favours_the_older();
    let is_witness = |path| {
        volume
            .roster
            .older_copy
            .witnesses
            .values()
            .any(|it| it == path)
    };
    let older = (source.iter()).filter(|&path| !any_at(path, &is_newer) && !is_witness(path));
    let older = older.chain(&volume.roster.older_copy.retired);
    let can_rebuild = volume.space.is_writable()
        && census.has_every_segment
        && volume.committer.error().is_none();
    MountStanding {
        source: spelt(&source),
        unnamed: spelt(&unnamed_paths(volume, !damaged_files.is_empty())),
        strays: spelt(&stray_paths(volume)),
        searched_for: volume.roster.provenance.searched_for.clone(),
        is_copy: volume.roster.is_copy,
        fork: volume.roster.naming().fork,
        needs_force: support.needs_force(),
        is_forced: volume.options.force,
        is_held_read_only: volume.roster.is_read_only()
            && volume.options.quorum() != Quorum::ReadOnly,
        is_outdated,
        older_copy: spelt(older.filter(|_| favours_the_older)),
        has_too_few_members: !can_rebuild
            && volume.roster.has_too_few_members(census.has_every_segment),
        unmounted_members: unmounted_members(volume, members),
        ..MountStanding::default()
    }
}

fn spelt<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Vec<String> {
    let paths = paths.into_iter();
    paths.map(|path| path.to_string_lossy().into()).collect()
}

/// A former member is missed only for the files that it might make whole.
fn unnamed_paths(volume: &Volume, has_damage: bool) -> BTreeSet<PathBuf> {
    let former = volume.members.former().into_iter().filter(|_| has_damage);
    let everyone = volume.members.all().into_iter().chain(former);
    let unseen = everyone.filter(|member| member.link().is_none());
    let paths = unseen.map(|member| member.path.lock().clone());
    let is_unnamed = |path: &PathBuf| volume.health.occupancy(path) == Occupancy::Unknown;
    // What a copy has on record is where the originals are.
    let could_be_named = volume.roster.provenance.searched_for.is_none() && !volume.roster.is_copy;
    paths
        .filter(|path| could_be_named && is_unnamed(path))
        .collect()
}

/// Those that the user has named, and that neither hold a member nor are where one was last seen.
pub(super) fn stray_paths(volume: &Volume) -> Vec<PathBuf> {
    let everyone = [volume.members.all(), volume.members.former()].concat();
    let mut paths = volume.health.named_paths();
    paths.retain(|path| {
        volume.roster.provenance.is_named(path)
            && matches!(
                volume.health.occupancy(path),
                Occupancy::Vacant | Occupancy::Other(_)
            )
            && everyone.iter().all(|member| *member.path.lock() != *path)
    });
    paths
}

fn unmounted_members(volume: &Volume, members: &[MemberStatus]) -> Vec<u32> {
    let surroundings = LazyCell::new(|| Surroundings::of(&volume.members));
    let vacant = members.iter().filter(|member| member.is_path_vacant);
    let unmounted = vacant.filter(|member| surroundings.lacks_its_disk(member.path.as_ref()));
    unmounted.map(|member| member.id).collect()
}

fn set_aside(standing: Standing) -> Option<SetAside> {
    match standing {
        Standing::InStep => None,
        Standing::GoneBack => Some(SetAside::GoneBack),
        Standing::Rootless => Some(SetAside::Rootless),
        Standing::Doubtful => Some(SetAside::Doubtful),
        Standing::Ahead => Some(SetAside::Ahead),
        Standing::Unproven => Some(SetAside::Unproven),
        Standing::Diverged => Some(SetAside::Diverged),
    }
}

fn member_status(volume: &Volume, member: &Member, census: &Census) -> MemberStatus {
    let link = member.link();
    let (device, serial) = member.disk();
    let joining = member.is_joining.load(Relaxed);
    let owed_shards = census.owed.get(&member.id).copied().unwrap_or(0);
    let path = member.path.lock().clone();
    let occupancy = volume.health.occupancy(&path);
    let absence = |problem: Option<String>| match &occupancy {
        Occupancy::Other(occupant) => Some(occupant.clone()),
        _ => problem,
    };
    let (state, problem) = match link
        .as_ref()
        .map(|link| (link.is_missing(), link.problem()))
    {
        None => (
            MemberState::Missing,
            absence(Some("it was not found".into())),
        ),
        Some((true, problem)) => (MemberState::Missing, absence(problem)),
        Some((false, problem @ Some(_))) => (MemberState::Failed, problem),
        _ if owed_shards > 0 => (
            MemberState::Stale,
            Some(format!("{owed_shards} of its shards are not up to date")),
        ),
        _ if !volume.mirror.is_holder(member.id) => (
            MemberState::Stale,
            Some("its metadata is not up to date".into()),
        ),
        _ => (MemberState::Online, None),
    };
    MemberStatus {
        id: member.id.0,
        path: path.to_string_lossy().into_owned(),
        device,
        serial,
        state,
        problem,
        set_aside: (member.readable_link()).and_then(|link| set_aside(link.set_aside_as()?)),
        is_path_vacant: occupancy == Occupancy::Vacant,
        leaving: member.is_leaving() && !joining,
        joining,
        used_bytes: member.used_bytes.load(Relaxed),
        requests: (link.as_ref()).and_then(|link| Some(link.meter.as_ref()?.requests())),
        free_bytes: link
            .filter(|link| link.is_readable())
            .map_or(0, |link| link.presence().free_bytes),
        owed_shards,
        read_errors: member.counts.read_errors.load(Relaxed),
        write_errors: member.counts.write_errors.load(Relaxed),
        checksum_errors: member.counts.checksum_errors.load(Relaxed),
        bytes_read: member.counts.bytes_read.load(Relaxed),
        bytes_written: member.counts.bytes_written.load(Relaxed),
    }
}

fn counters(volume: &Volume) -> Counters {
    let store = &volume.store.counters;
    Counters {
        data_bytes_read: store.data_bytes_read.load(Relaxed),
        parity_bytes_read: store.parity_bytes_read.load(Relaxed),
        shard_bytes_written: store.shard_bytes_written.load(Relaxed),
        decoded_blocks: store.decoded_blocks.load(Relaxed),
        compiled_schedules: volume.store.compiled_decoders(),
        repaired_blocks: repaired_blocks(volume),
        commits: volume.committer.commit_count(),
        journal_records: volume.committer.journal_count(),
        defragmented_bytes: store.defragmented_bytes.load(Relaxed),
    }
}
