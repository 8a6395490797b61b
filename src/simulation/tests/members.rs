//! Members that leave, return or hold the others up.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::support::machine;
use crate::base::sync;
use crate::jobs::{JobReport, MemberState, Request, VolumeState};
use crate::member::FileName;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::Change;
use crate::simulation::mount::{DRIVE_BYTES, Mount};

#[test]
fn a_removed_member_that_turns_up_again_has_no_say() {
    let machine = machine(2, 1, 4);
    machine.mounted().commit_file("deleted");
    machine.strike(&[0], Fault::Unplugged);
    let mut mount = machine.mounted();
    mount
        .run(Request::Remove {
            member: "0".into(),
            accept_loss: false,
        })
        .unwrap();
    mount.unlink("deleted");
    mount.commit_file("kept");
    machine.cure();
    mount.await_health();
    assert_eq!(mount.jobs.status().members.len(), 3);
    mount.unmount().unwrap();

    assert_eq!(machine.without(&[1]).mounted().files(), ["kept"]);
    let refusal = machine.without(&[1, 2]).refusal();
    assert!(refusal.contains("2 members are missing"), "{refusal}");
}

#[test]
fn a_scrub_takes_no_credit_for_an_earlier_catch_up() {
    let machine = machine(2, 1, 3);
    machine.strike(&[0], Fault::Unplugged);
    machine.mounted().commit_file("missed");
    machine.cure();
    let mut mount = machine.mounted();
    mount.await_health();
    assert_eq!(mount.repairs_of_a_scrub(), 0);
}

#[test]
fn a_member_restored_from_a_backup_is_not_online_until_it_has_every_shard() {
    let machine = machine(2, 1, 3);
    machine.mounted().unmount().unwrap();
    let backup = machine.hardware().drives[0].medium.clone();
    machine.hardware().drives[0].backup = backup;
    let mut mount = machine.mounted();
    mount.commit_file("newer");
    mount.await_health();

    machine.strike(&[0], Fault::RolledBack);
    let turns_healthy = (0..100).any(|_| {
        mount.volume.check_members();
        mount.worker.step();
        // The timer's commit can fall between any two steps.
        mount.volume.committer.commit().unwrap();
        mount.jobs.status().state == VolumeState::Healthy
    });
    assert!(turns_healthy);
    assert_eq!(machine.without(&[1]).mounted().files(), ["newer"]);
}

#[test]
fn a_member_can_return_to_its_path_after_a_replacement_there_has_failed() {
    let mut failed_after_labelling = false;
    for requests in (0..60).step_by(3) {
        let machine = machine(2, 1, 3);
        let mut mount = machine.mounted();
        mount.commit_file("file");
        let old_disk = machine.hardware().drives[0].medium.clone();
        machine.hardware().drives[0].backup = old_disk;
        machine.strike(&[0], Fault::Wiped);
        mount.volume.check_members();

        machine.hardware().armed = vec![(requests, 0, Fault::ReadOnly)];
        let old = &mount.volume.members.all()[0];
        let Err(failure) = mount.jobs.replace(old, &machine.directory(0)) else {
            continue;
        };
        failed_after_labelling |= failure.to_string().contains("cannot copy the metadata");
        machine.strike(&[0], Fault::RolledBack);
        machine.cure();
        mount.await_health();
    }
    assert!(failed_after_labelling);
}

/// Replaces member 0, with a write after the new member has joined and before the old one leaves.
fn replace_around_a_write(machine: &Machine, mount: &mut Mount) -> Result<JobReport, String> {
    let new = machine.directory(machine.add_drive(DRIVE_BYTES));
    mount.jobs.add(std::slice::from_ref(&new)).unwrap();
    mount.commit_file("between");
    mount.volume.members.all()[0].leaving.store(true, Relaxed);
    mount.run(Request::Replace {
        buckets: Default::default(),
        old: "0".into(),
        new: Some(new.path().into()),
        accept_loss: false,
        force: false,
    })
}

#[test]
fn one_of_two_lost_members_is_replaced_while_writes_go_on() {
    let machine = machine(3, 2, 5);
    machine.strike(&[0, 1], Fault::Unplugged);
    let mut mount = machine.mounted();
    replace_around_a_write(&machine, &mut mount).unwrap();
    assert_eq!(mount.jobs.status().tolerance, 1);
    machine.strike(&[2], Fault::Unplugged);
    assert_eq!(mount.files(), ["between"]);
}

#[test]
fn a_working_member_is_replaced_while_another_is_lost_and_writes_go_on() {
    let machine = machine(3, 2, 5);
    machine.strike(&[1], Fault::Unplugged);
    let mut mount = machine.mounted();
    replace_around_a_write(&machine, &mut mount).unwrap();
    assert_eq!(mount.jobs.status().tolerance, 1);
    machine.strike(&[2], Fault::Unplugged);
    assert_eq!(mount.files(), ["between"]);
}

/// Takes a file from a drive, and leaves no room to write it again.
fn lose_for_good(machine: &Machine, drive: usize, file: FileName) {
    let drive = &mut machine.hardware().drives[drive];
    drive.medium.tamper(file, &Change::Remove);
    drive.medium.tamper(FileName::Reserve, &Change::Remove);
    drive.leave_free(0);
    drive.disturbed = true;
}

#[test]
fn a_full_member_does_not_hold_up_the_catch_up_of_another() {
    let machine = machine(3, 2, 5);
    machine.strike(&[1], Fault::Unplugged);
    let mut mount = machine.mounted();
    mount.commit_file("missed");
    lose_for_good(&machine, 0, FileName::Journal);
    assert!(mount.settle_until(|mount| mount.jobs.status().members[0].state == MemberState::Stale));
    machine.hardware().drives[1].cure();
    let is_back = |mount: &Mount| mount.jobs.status().members[1].state == MemberState::Online;
    assert!(mount.settle_until(is_back));
}

#[test]
fn a_full_member_does_not_hide_the_lost_files_of_another() {
    let machine = machine(3, 2, 5);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    mount.await_health();
    let shard = machine.shard_files(1)[0];
    lose_for_good(&machine, 0, FileName::Label(0));
    lose_for_good(&machine, 1, shard);
    assert!(mount.settle_until(|mount| mount.jobs.status().members[1].owed_shards == 1));
}

#[test]
fn a_member_that_loses_its_journal_while_it_catches_up_gets_another() {
    for steps in 0..6 {
        let machine = machine(2, 1, 3);
        machine.strike(&[0], Fault::Unplugged);
        let mut mount = machine.mounted();
        mount.commit_file("missed");
        machine.cure();
        while mount.volume.members.sound_links().len() < 3 {
            mount.volume.check_members();
            sync::sleep(Duration::from_secs(1));
        }
        (0..steps).for_each(|_| _ = mount.worker.step());
        let mut hardware = machine.hardware();
        let drive = &mut hardware.drives[0];
        drive.medium.tamper(FileName::Journal, &Change::Remove);
        drive.disturbed = true;
        drop(hardware);
        mount.volume.store.refresh_members();
        mount.await_health();
        let has_journal = machine.hardware().drives[0].file(FileName::Journal).is_ok();
        assert!(has_journal, "after {steps} steps");
    }
}
