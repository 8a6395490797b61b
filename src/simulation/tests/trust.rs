//! Members that are copied, mixed, forced apart or without roots.

use std::hash::Hasher;

use super::support::{forced, machine, paths, salvage};
use crate::jobs::{MemberState, SetAside, Step, VolumeState};
use crate::member::FileName;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::Change;
use crate::simulation::mount::{DRIVE_BYTES, Mount, read_only};
use crate::volume::Options;

fn only(machine: &Machine, drives: &[usize], options: Options) -> Mount {
    machine.restart(true);
    machine.mount_only(drives.to_vec(), options).unwrap()
}

/// Returns the message, having checked that nothing was written.
fn refusal(machine: &Machine, drives: &[usize]) -> String {
    machine.restart(true);
    let before = machine.hardware().trace.finish();
    let refused = machine.mount_only(drives.to_vec(), Options::default());
    assert_eq!(machine.hardware().trace.finish(), before);
    refused.err().unwrap().to_string()
}

/// A volume with the file "precious", and after its drives a copy in which that has been deleted.
fn with_used_copy(k: usize, m: usize) -> Machine {
    with_used_copy_of(k + m, k, m)
}

fn with_used_copy_of(drive_count: usize, k: usize, m: usize) -> Machine {
    let machine = machine(k, m, k + m);
    machine.mounted().commit_file("precious");
    let copies: Vec<_> = (0..drive_count).map(|it| machine.copy_drive(it)).collect();
    let mount = only(&machine, &copies, Options::default());
    mount.unlink("precious");
    mount.commit_file("scratch");
    machine
}

#[test]
fn one_disk_of_a_used_copy_is_refused_with_five_originals() {
    let machine = with_used_copy(4, 2);
    let message = refusal(&machine, &[0, 1, 2, 3, 4, 11]);
    assert!(message.contains("two copies of the volume"), "{message}");
}

#[test]
fn one_disk_of_a_used_copy_of_a_mirror_gives_a_mount_that_writes_nothing() {
    let machine = with_used_copy(1, 1);
    let before = machine.hardware().trace.finish();
    let mut mount = only(&machine, &[0, 3], Options::default());
    assert!(mount.settle_until(|_| true));
    let status = mount.jobs.status();
    assert_eq!(status.members[0].set_aside, Some(SetAside::GoneBack));
    assert_eq!(machine.hardware().trace.finish(), before);
}

#[test]
fn originals_that_a_partial_copy_never_saw_are_not_taken_for_its_stale_members() {
    for (k, m, mixed) in [(2, 1, &[3, 1, 2][..]), (4, 2, &[6, 7, 2, 3, 4, 5])] {
        let machine = with_used_copy_of(k, k, m);
        assert!(refusal(&machine, mixed).contains("two copies of the volume"));
        assert!(machine.mount_only(mixed.to_vec(), forced()).is_err());
        let (source, force) = (paths(&mixed[m..]), false);
        let advice = only(&machine, mixed, salvage()).advice();
        assert_eq!(advice, [Step::Mount { source, force }]);
        let originals = only(&machine, &mixed[m..], Options::default());
        assert_eq!(originals.files(), ["precious"]);
    }
}

#[test]
fn originals_that_a_healed_copy_has_replaced_still_count_for_their_own_set() {
    let machine = with_used_copy_of(4, 4, 2);
    let mut copy = only(&machine, &[6, 7, 8, 9], Options::default());
    for old in &copy.volume.members.all()[4..] {
        let new = machine.directory(machine.add_drive(DRIVE_BYTES));
        let job = copy.jobs.replace(old, &new);
        copy.finish(job.unwrap()).unwrap();
    }
    let mixed = [6, 1, 2, 3, 4, 5];
    machine.restart(true);
    assert!(machine.mount_only(mixed, forced()).is_err());
    let (source, force) = (paths(&mixed[1..]), false);
    let advice = only(&machine, &mixed, salvage()).advice();
    assert_eq!(advice, [Step::Mount { source, force }]);
}

#[test]
fn a_restored_member_and_one_that_was_unplugged_since_are_not_taken_for_a_copy() {
    let machine = machine(2, 1, 3);
    machine.mounted().commit_file("early");
    let backup = machine.copy_drive(0);
    only(&machine, &[0, 1, 2], Options::default()).commit_file("late");
    drop(only(&machine, &[0, 1], Options::default()));
    let mut mount = only(&machine, &[backup, 1, 2], Options::default());
    mount.await_health();
    assert_eq!(mount.files(), ["early", "late"]);
}

#[test]
fn an_original_that_comes_late_is_spared_once_another_has_followed_the_copy() {
    let machine = with_used_copy_of(2, 2, 1);
    machine.strike(&[1], Fault::Moved);
    // It comes late to the first mount, and is there from the start of the second.
    for _ in 0..2 {
        let mut mount = only(&machine, &[3, 1, 2], Options::default());
        assert!(mount.settle_until(|_| true));
        machine.cure();
        let is_spared = |it: &Mount| it.jobs.status().members[1].set_aside.is_some();
        assert!(mount.settle_until(is_spared));
    }
    assert_eq!(only(&machine, &[0, 1], read_only()).files(), ["precious"]);
}

#[test]
fn force_is_advised_only_after_a_look_at_what_it_overwrites() {
    let machine = with_used_copy(1, 1);
    let (salvage, force) = (false, true);
    let (alone, source) = (paths(&[0]), paths(&[0, 3]));
    let look = Step::Look {
        source: alone,
        salvage,
    };
    let advice = only(&machine, &[0, 3], Options::default()).advice();
    assert_eq!(advice, [look, Step::Mount { source, force }]);
}

#[test]
fn originals_that_cannot_be_mounted_alone_rejoin_with_force() {
    let machine = machine(4, 2, 6);
    machine.mounted().commit_file("file");
    for copy in (0..3).map(|drive| machine.copy_drive(drive)) {
        for file in machine.shard_files(copy) {
            (machine.hardware().drives[copy].medium).tamper(file, &Change::Remove);
        }
    }
    let mut mount = only(&machine, &[6, 7, 8, 3, 4, 5], Options::default());
    assert!(mount.settle_until(|it| it.jobs.status().state == VolumeState::Damaged));
    mount.unmount().unwrap();

    let originals = [0, 1, 2, 3, 4, 5];
    assert!(refusal(&machine, &originals).contains("`-o force`"));
    assert_eq!(only(&machine, &originals, read_only()).files(), ["file"]);
    let (source, force) = (paths(&originals), true);
    let advice = only(&machine, &originals, salvage()).advice();
    assert_eq!(advice[1..], [Step::Mount { source, force }]);
    only(&machine, &originals, forced()).await_health();
    let mount = only(&machine, &originals[..4], Options::default());
    assert_eq!(mount.files(), ["file"]);
}

fn forced_apart() -> Machine {
    let machine = machine(1, 1, 2);
    only(&machine, &[0], forced()).commit_file("mine");
    only(&machine, &[1], forced()).commit_file("theirs");
    machine
}

#[test]
fn halves_stay_refused_after_any_number_of_mounts() {
    let machine = forced_apart();
    (0..70).for_each(|_| drop(only(&machine, &[0], forced())));
    assert!(refusal(&machine, &[0, 1]).contains("have diverged"));
}

#[test]
fn a_member_that_was_merely_away_for_many_mounts_catches_up() {
    let machine = machine(2, 1, 3);
    (0..70).for_each(|_| drop(only(&machine, &[0, 1], Options::default())));
    machine.mounted().await_health();
}

#[test]
fn a_half_that_has_lost_its_roots_is_neither_written_nor_believed() {
    let machine = forced_apart();
    machine.strike(&[1], Fault::LostRoots);
    assert!(refusal(&machine, &[0, 1]).contains("may have diverged"));

    // Even under the very name that the other half expects, its shard is not taken for that one.
    let (mine, theirs) = (machine.shard_files(0)[0], machine.shard_files(1)[0]);
    assert_ne!(mine, theirs);
    let pages = machine.hardware().drives[1].file(theirs).unwrap().clone();
    for (index, page) in pages.pages().iter().enumerate() {
        let medium = &mut machine.hardware().drives[0].medium;
        medium.tamper(mine, &Change::Write(index, page.clone()));
    }
    let mount = only(&machine, &[0], forced());
    let id = mount.fs.lookup(crate::meta::format::InodeId::ROOT, b"mine");
    let read = mount.fs.read(id.unwrap().unwrap().id, 0, &mut [0; 9]);
    assert_eq!(read, Err(crate::fs::Errno(libc::EIO)));
}

#[test]
fn an_fsync_just_before_a_crash_counts_as_divergence() {
    let machine = machine(1, 1, 2);
    let mount = machine.mount(forced()).unwrap();
    machine.strike(&[1], Fault::Unplugged);
    mount.write_file("synced").unwrap();
    mount.volume.committer.sync().unwrap();
    assert_eq!(mount.jobs.status().counters.journal_records, 1);
    machine.cure();
    only(&machine, &[1], forced()).commit_file("theirs");
    assert!(refusal(&machine, &[0, 1]).contains("may have diverged"));
    assert_eq!(only(&machine, &[0], forced()).files(), ["synced"]);
}

#[test]
fn a_member_without_a_root_cannot_make_a_majority_for_a_stale_one() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    machine.strike(&[1], Fault::Unplugged);
    mount.commit_file("newer");
    machine.cure();
    machine.strike(&[0], Fault::LostRoots);
    let mut stale = only(&machine, &[0, 1], Options::default());
    assert!(stale.volume.roster.is_read_only() && stale.settle_until(|_| true));

    let mut mount = only(&machine, &[0, 1, 2], Options::default());
    mount.await_health();
    assert_eq!(mount.files(), ["newer"]);
}

#[test]
fn newer_members_that_return_to_a_stale_mount_ask_for_a_remount() {
    let machine = machine(1, 2, 3);
    only(&machine, &[1, 2], Options::default()).commit_file("precious");
    machine.strike(&[1, 2], Fault::Unplugged);
    let mut mount = machine.mounted();
    machine.cure();
    let is_ahead =
        |mount: &Mount| mount.jobs.status().members[2].set_aside == Some(SetAside::Ahead);
    assert!(mount.settle_until(is_ahead));
    let (source, force) = (paths(&[0, 1, 2]), false);
    assert_eq!(mount.advice(), [Step::Mount { source, force }]);
}

#[test]
fn a_diverged_member_that_returns_is_shown_as_such_and_left_alone() {
    let machine = forced_apart();
    let theirs = machine.hardware().drives[1]
        .file(FileName::Meta)
        .unwrap()
        .clone();
    machine.strike(&[1], Fault::Unplugged);
    let mut mount = machine.mount(forced()).unwrap();
    machine.cure();
    assert!(mount.settle_until(|mount| mount.jobs.status().members[1].set_aside.is_some()));
    let member = &mount.jobs.status().members[1];
    assert_eq!(
        (member.state, member.set_aside),
        (MemberState::Failed, Some(SetAside::Diverged))
    );
    assert!(*machine.hardware().drives[1].file(FileName::Meta).unwrap() == theirs);
}

#[test]
fn no_advised_mount_names_a_diverged_member() {
    let machine = forced_apart();
    drop(only(&machine, &[0], forced()));
    machine.strike(&[1], Fault::Unplugged);
    let mut mount = only(&machine, &[0, 1], Options::default());
    machine.cure();
    assert!(mount.settle_until(|mount| mount.jobs.status().members[1].set_aside.is_some()));
    let (source, force) = (paths(&[0]), true);
    assert_eq!(mount.advice()[0], Step::Mount { source, force });
}

#[test]
fn the_successor_of_a_half_that_was_given_up_is_refused_with_it() {
    let machine = forced_apart();
    let mut mount = only(&machine, &[0], forced());
    let new = machine.directory(machine.add_drive(DRIVE_BYTES));
    let job = mount.jobs.replace(&mount.volume.members.all()[1], &new);
    mount.finish(job.unwrap()).unwrap();
    // While it is the older one, it is merely no longer a member.
    only(&machine, &[0, 1, 2], Options::default()).await_health();
    (0..4).for_each(|_| drop(only(&machine, &[1], forced())));
    assert!(refusal(&machine, &[1, 2]).contains("have diverged: /drives/2"));
}

#[test]
fn a_volume_whose_commits_fail_is_not_healthy() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.write_file("accepted").unwrap();
    machine.lose_reserves();
    (machine.hardware().drives.iter_mut()).for_each(|drive| drive.leave_free(0));
    assert!(mount.volume.committer.commit().is_err());
    let status = mount.jobs.status();
    assert!(status.state == VolumeState::Degraded && status.commit_error.is_some());

    machine.cure();
    mount.volume.check_members();
    mount.volume.committer.commit().unwrap();
    mount.await_health();
}

#[test]
fn a_full_stale_member_does_not_keep_the_others_from_making_a_majority() {
    let machine = machine(2, 3, 5);
    only(&machine, &[0, 1, 2], Options::default()).commit_file("file");
    for file in [FileName::Reserve, FileName::Journal] {
        (machine.hardware().drives[4].medium).tamper(file, &Change::Remove);
    }
    machine.hardware().drives[4].leave_free(0);
    let mount = only(&machine, &[0, 1, 3, 4], Options::default());
    mount.unlink("file");
    mount.volume.committer.commit().unwrap();
    assert!(!mount.volume.mirror.is_holder(crate::member::MemberId(4)));
}
