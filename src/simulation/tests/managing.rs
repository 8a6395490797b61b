//! Steering jobs, hot spares, names and the history.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::support::machine;
use crate::jobs::{MemberState, Obeyed, Order, Request, Steering, VolumeState};
use crate::member::{FileName, MemberId};
use crate::meta::format::Topic;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::mount::{DRIVE_BYTES, Mount, read_only};
use crate::volume::{Options, Provenance};

const FILE_COUNT: usize = 40;

/// Enough for several segments.
fn filled(k: usize, m: usize, members: usize) -> (Machine, Mount) {
    let machine = machine(k, m, members);
    let mut mount = machine.mounted();
    (0..FILE_COUNT).for_each(|index| _ = mount.commit_file(&index.to_string()));
    mount.await_health();
    (machine, mount)
}

fn steer(mount: &Mount, steering: Steering) -> Obeyed {
    mount.jobs.obey(Order::Steer(steering, None)).unwrap()
}

fn reshape(k: usize, m: usize) -> Request {
    let (k, m, code) = (Some(k), Some(m), None);
    Request::Reshape {
        k,
        m,
        code,
        recompress: false,
    }
}

fn get_half_way(mount: &mut Mount, job: u64) {
    let is_under_way = |mount: &Mount| mount.jobs.job(job).unwrap().done_bytes > 0;
    while !is_under_way(mount) {
        mount.worker.step();
    }
    assert!(mount.jobs.job(job).unwrap().outcome.is_none());
}

fn layouts(mount: &Mount) -> Vec<(usize, usize)> {
    let mut layouts = Vec::from_iter(mount.jobs.status().layouts.iter().map(|it| (it.k, it.m)));
    layouts.sort_unstable();
    layouts
}

fn with_spare() -> Options {
    Options {
        rebuild_after: Some(Duration::from_secs(600)),
        ..Options::default()
    }
}

#[test]
fn a_paused_job_does_nothing_even_after_a_crash_and_its_command_resumes_it() {
    let (machine, mut mount) = filled(2, 1, 4);
    let job = mount.jobs.submit(reshape(2, 2)).unwrap();
    get_half_way(&mut mount, job);
    steer(&mount, Steering::Pause);
    machine.restart(true);
    let mut mount = machine.mounted();
    assert!(mount.settle_until(|_| true));
    assert_eq!(layouts(&mount), [(2, 1), (2, 2)]);
    assert!(mount.jobs.status().jobs[0].paused);
    let refusal = mount.jobs.submit(reshape(3, 1)).unwrap_err();
    assert!(refusal.to_string().contains("paused"), "{refusal}");

    assert_eq!(mount.jobs.submit(reshape(2, 2)).unwrap(), job);
    mount.finish(job).unwrap();
    assert_eq!(layouts(&mount), [(2, 2)]);
}

#[test]
fn a_cancelled_reshape_to_more_parity_stays_cancelled() {
    let (machine, mut mount) = filled(2, 1, 4);
    let job = mount.jobs.submit(reshape(2, 2)).unwrap();
    get_half_way(&mut mount, job);
    assert_eq!(steer(&mount, Steering::Cancel).undoing, None);
    machine.restart(true);
    let mut mount = machine.mounted();
    mount.await_health();
    let status = mount.jobs.status();
    assert_eq!((status.m, status.tolerance, status.jobs.len()), (1, 1, 0));
    assert_eq!(layouts(&mount), [(2, 1), (2, 2)]);
    assert!((status.layouts.iter().map(|it| it.share).sum::<f64>() - 1.0).abs() < 1e-9);
}

#[test]
fn a_cancelled_reshape_to_less_parity_is_undone_wherever_the_power_fails() {
    let (machine, mut mount) = filled(2, 2, 4);
    let job = mount.jobs.submit(reshape(3, 1)).unwrap();
    get_half_way(&mut mount, job);
    steer(&mount, Steering::Pause);
    assert_eq!(mount.jobs.status().tolerance, 1);
    mount.unmount().unwrap();
    for changes in (0..).step_by(3) {
        let machine = machine.copy();
        let mount = machine.mounted();
        machine.hardware().crash_in = Some(changes);
        let _ = mount.jobs.obey(Order::Steer(Steering::Cancel, None));
        let has_returned = !machine.has_crashed();
        machine.disarm();
        machine.restart(true);
        let mut mount = machine.mounted();
        if mount.jobs.status().m == 1 {
            assert!(!has_returned);
            steer(&mount, Steering::Cancel);
        }
        assert!(mount.settle_until(|it| it.jobs.status().jobs.is_empty()));
        assert_eq!(layouts(&mount), [(2, 2)]);
        if has_returned {
            let survivors = machine.without(&[0, 1]);
            survivors.restart(true);
            assert_eq!(
                survivors.mount(read_only()).unwrap().files().len(),
                FILE_COUNT
            );
            break;
        }
    }
}

#[test]
fn a_reshape_that_has_no_room_to_be_undone_is_not_cancelled() {
    let (machine, mut mount) = filled(1, 3, 4);
    let job = mount.jobs.submit(reshape(3, 1)).unwrap();
    get_half_way(&mut mount, job);
    (FILE_COUNT..4 * FILE_COUNT).for_each(|index| _ = mount.commit_file(&index.to_string()));
    let refusal = mount
        .jobs
        .obey(Order::Steer(Steering::Cancel, None))
        .unwrap_err();
    assert!(refusal.to_string().contains("too little room"), "{refusal}");
    mount.finish(job).unwrap();
    mount.unmount().unwrap();
    assert_eq!(
        machine.without(&[0]).mounted().files().len(),
        4 * FILE_COUNT
    );
}

#[test]
fn a_cancelled_replace_keeps_both_members_and_all_redundancy() {
    let (machine, mut mount) = filled(2, 1, 3);
    let old = mount.volume.members.get(MemberId(0)).unwrap();
    let new = machine.directory(machine.add_drive(DRIVE_BYTES));
    let job = mount.jobs.replace(&old, &new).unwrap();
    get_half_way(&mut mount, job);
    steer(&mount, Steering::Cancel);
    assert_eq!(mount.finish(job).unwrap_err(), "it was cancelled");
    mount.await_health();
    mount.unmount().unwrap();
    for drive in 0..4 {
        let mount = machine.without(&[drive]).mounted();
        assert_eq!(mount.volume.members.staying().len(), 4);
        assert_eq!(
            (mount.files().len(), mount.jobs.status().jobs.len()),
            (FILE_COUNT, 0)
        );
    }
}

#[test]
fn a_member_that_stays_lost_is_rebuilt_on_the_spare_and_is_left_alone_when_it_returns() {
    let (machine, mount) = filled(2, 1, 4);
    mount.unmount().unwrap();
    let mut mount = machine.mount(with_spare()).unwrap();
    machine.strike(&[1], Fault::Unplugged);
    assert!(mount.settle_until(|it| it.jobs.status().state == VolumeState::Degraded));
    assert_eq!(mount.volume.members.staying().len(), 4, "it has not waited");
    mount.await_health();
    assert_eq!(mount.jobs.status().members.len(), 3);
    mount.commit_file("later");

    let files = machine.shard_files(1);
    machine.cure();
    (0..20).for_each(|_| mount.volume.check_members());
    mount.await_health();
    mount.unmount().unwrap();
    let mut mount = machine.mount(with_spare()).unwrap();
    mount.await_health();
    assert_eq!(
        (mount.jobs.status().members.len(), machine.shard_files(1)),
        (3, files)
    );
    mount.unmount().unwrap();
    assert_eq!(
        machine.without(&[0]).mounted().files().len(),
        FILE_COUNT + 1
    );
}

#[test]
fn no_member_is_given_up_without_a_spare_or_while_data_is_unreadable() {
    for (member_count, lost) in [(3, &[1][..]), (5, &[0, 1])] {
        let (machine, mount) = filled(2, 1, member_count);
        mount.unmount().unwrap();
        let mut mount = machine.mount(with_spare()).unwrap();
        machine.strike(lost, Fault::Unplugged);
        for _ in 0..200 {
            mount.volume.check_members();
            mount.worker.step();
        }
        assert_eq!(mount.volume.members.staying().len(), member_count);
        machine.cure();
        mount.await_health();
    }
}

#[test]
fn a_copy_is_not_readmitted_at_a_place_that_a_search_found() {
    let (machine, mount) = filled(2, 1, 3);
    mount.unmount().unwrap();
    let copy = machine.copy_drive(1);
    machine.strike(&[1, copy], Fault::Unplugged);
    let provenance = Provenance {
        searched_for: Some("tank".into()),
        ..Provenance::default()
    };
    let options = Options {
        provenance,
        ..Options::default()
    };
    for cures_before_mounting in [false, true] {
        let mut mount = machine.mount(options.clone()).unwrap();
        machine.hardware().drives[copy].cure();
        (0..20).for_each(|_| mount.volume.check_members());
        assert!(mount.settle_until(|_| true));
        let state = mount.jobs.status().members[1].state;
        assert_eq!(state, MemberState::Missing, "{cures_before_mounting}");
        mount.unmount().unwrap();
    }
    let mut mount = machine.mounted();
    mount.await_health();
}

#[test]
fn a_member_that_missed_a_rename_does_not_bring_the_old_name_back() {
    let machine = machine(2, 1, 3);
    let rename = |mount: &Mount, name: &str| mount.jobs.obey(Order::Rename(name.parse().unwrap()));
    let mount = machine.mounted();
    rename(&mount, "zebra").unwrap();
    machine.strike(&[0], Fault::Unplugged);
    rename(&mount, "aardvark").unwrap();
    machine.cure();
    machine.restart(true);
    let mount = machine.without(&[2]).mounted();
    assert_eq!(mount.jobs.status().name.as_deref(), Some("aardvark"));
}

#[test]
fn the_history_keeps_its_newest_entries_in_order_and_waits_for_a_majority() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    for number in 0..1500 {
        mount
            .volume
            .history
            .record(Topic::Command, number.to_string());
        if number % 100 == 99 {
            mount.worker.step();
            mount.volume.committer.commit().unwrap();
        }
    }
    machine.strike(&[0, 1], Fault::Unplugged);
    (0..4).for_each(|_| mount.volume.check_members());
    mount.volume.history.record(Topic::Loss, "1500");
    mount.worker.step();
    mount.volume.committer.commit_periodically();
    assert_eq!(mount.jobs.status().commit_error, None);
    machine.cure();
    mount.await_health();
    mount.unmount().unwrap();
    let entries = machine.mounted().volume.history.entries().unwrap();
    let numbers = Vec::from_iter(entries.iter().map(|it| it.message.parse::<u32>().unwrap()));
    assert_eq!(numbers, Vec::from_iter(501..=1500));
}

#[test]
fn error_counts_outlive_a_remount_until_they_are_cleared() {
    let (machine, mut mount) = filled(2, 1, 3);
    let file = machine.shard_files(2)[0];
    assert!(matches!(file, FileName::Shard(_)));
    machine.flip_a_bit(2, file, 0);
    assert_eq!(mount.repairs_of_a_scrub(), 1);
    let errors = |mount: &Mount| {
        Vec::from_iter(
            mount
                .jobs
                .status()
                .members
                .iter()
                .map(|it| it.checksum_errors),
        )
    };
    mount.unmount().unwrap();
    assert_eq!(errors(&machine.without(&[2]).mounted()), [0, 0, 1]);
    machine.mounted().jobs.obey(Order::ClearErrors).unwrap();
    machine.restart(true);
    assert_eq!(errors(&machine.mounted()), [0, 0, 0]);
}

#[test]
fn a_waiting_job_goes_on_as_soon_as_a_joining_member_takes_shards() {
    let (_machine, mut mount) = filled(2, 1, 4);
    let [old, new] = [0, 3].map(|id| mount.volume.members.get(MemberId(id)).unwrap());
    let job = mount.jobs.remove(&old).unwrap();
    new.leaving.store(true, Relaxed);
    assert!(mount.settle_until(|it| it.jobs.job(job).unwrap().waiting.is_some()));
    new.leaving.store(false, Relaxed);
    mount.worker.step();
    assert_eq!(mount.jobs.job(job).unwrap().waiting, None);
    mount.finish(job).unwrap();
}

#[test]
fn cancelling_everything_resumes_a_paused_undo_and_waits_for_it() {
    let (_machine, mut mount) = filled(2, 2, 4);
    let job = mount.jobs.submit(reshape(3, 1)).unwrap();
    get_half_way(&mut mount, job);
    let undo = steer(&mount, Steering::Cancel).undoing.unwrap();
    steer(&mount, Steering::Pause);
    assert_eq!(steer(&mount, Steering::Cancel).undoing, Some(undo));
    mount.finish(undo).unwrap();
    assert_eq!(layouts(&mount), [(2, 2)]);
}
