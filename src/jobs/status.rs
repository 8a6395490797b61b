//! Works out the volume's health, from memory alone, so that it answers whatever the disks do.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use super::bare::Surroundings;
use super::board::repaired_blocks;
use super::census::Census;
use super::{
    Counters, JobStatus, Jobs, LastScrub, MemberState, MemberStatus, MountStanding, SetAside,
    Status, VolumeState, exposure,
};
use crate::member::verdict::{Attendance, Quorum, Standing};
use crate::member::{Backing, Member, MemberId};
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
            !member.leaving || census.owed.contains_key(&MemberId(member.id))
        };
        let staying = volume.members.staying();
        let without_metadata = staying
            .iter()
            .filter(|member| !volume.mirror.is_holder(member.id))
            .count();
        let standing = standing(volume, &members, &census, &damaged_files);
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
        Status {
            volume: volume.roster.id.to_string(),
            state,
            k: config.layout.k(),
            m,
            w: config.layout.w(),
            code: config.layout.code_name(),
            strip_bytes: config.layout.strip_bytes(),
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
        needs_force: support.needs_force(),
        is_forced: volume.options.force,
        is_held_read_only: volume.roster.is_read_only()
            && volume.options.quorum() != Quorum::ReadOnly,
        is_outdated,
        older_copy: spelt(older.filter(|_| favours_the_older)),
        has_too_few_members: !can_rebuild
            && volume.roster.has_too_few_members(census.has_every_segment),
        unmounted_members: unmounted_members(volume, members),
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
    paths.filter(is_unnamed).collect()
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
    let backing = link.as_ref().map(|link| link.presence().backing);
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
        device: backing.and_then(Backing::device),
        serial: backing.and_then(Backing::serial),
        state,
        problem,
        set_aside: (member.readable_link()).and_then(|link| set_aside(link.set_aside_as()?)),
        is_path_vacant: occupancy == Occupancy::Vacant,
        leaving: member.is_leaving(),
        used_bytes: member.used_bytes.load(Relaxed),
        free_bytes: link
            .filter(|link| link.is_readable())
            .map_or(0, |link| link.presence().free_bytes),
        owed_shards,
        read_errors: member.errors.read.load(Relaxed),
        write_errors: member.errors.write.load(Relaxed),
        checksum_errors: member.errors.checksum.load(Relaxed),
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
    }
}
