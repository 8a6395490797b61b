//! Jobs that meet data which they cannot read, or lose the member that they write to.

use super::support::machine;
use crate::jobs::{Holdup, Request, VolumeState};
use crate::member::FileName;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::{Change, Page};
use crate::simulation::mount::{DRIVE_BYTES, Mount, read_only};

fn begin_replace(machine: &Machine, mount: &Mount, member: usize) -> u64 {
    let new = machine.directory(machine.add_drive(DRIVE_BYTES));
    let old = &mount.volume.members.all()[member];
    mount.jobs.replace(old, &new).unwrap()
}

fn holdup(mount: &mut Mount) -> Holdup {
    assert!(mount.settle_until(|_| true));
    mount.jobs.status().jobs[0].holdup.clone().unwrap()
}

fn accept_loss(mount: &mut Mount, member: usize) {
    let (member, accept_loss) = (member.to_string(), true);
    let request = Request::Remove {
        member,
        accept_loss,
    };
    mount.run(request).unwrap();
}

/// A 2+1 volume whose members 0 and 1 have gone away just as they were to be replaced.
fn two_replacements_without_their_sources() -> (Machine, Mount) {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    begin_replace(&machine, &mount, 0);
    begin_replace(&machine, &mount, 1);
    machine.strike(&[0, 1], Fault::Moved);
    assert!(matches!(holdup(&mut mount), Holdup::Unanswered { .. }));
    (machine, mount)
}

#[test]
fn replacements_wait_for_their_sources_across_a_mount_that_names_only_the_new_disks() {
    let (machine, mount) = two_replacements_without_their_sources();
    mount.unmount().unwrap();
    machine.cure();
    let mut mount = machine.mount_only(2..5, Default::default()).unwrap();
    assert!(matches!(holdup(&mut mount), Holdup::Unanswered { .. }));
    mount.unmount().unwrap();

    let mut mount = machine.mounted();
    assert!(mount.settle_until(|mount| mount.jobs.status().jobs.is_empty()));
    assert_eq!(machine.without(&[0, 1, 2]).mounted().files(), ["file"]);
    assert!(machine.shard_files(0).is_empty());
}

#[test]
fn members_that_were_given_up_still_supply_their_data_and_are_never_erased() {
    let (machine, mut mount) = two_replacements_without_their_sources();
    accept_loss(&mut mount, 0);
    accept_loss(&mut mount, 1);
    let status = mount.jobs.status();
    assert_eq!(
        (status.members.len(), &status.damaged_files[..]),
        (3, &["file".into()][..])
    );
    mount.unmount().unwrap();
    machine.cure();
    assert_eq!(machine.mount(read_only()).unwrap().files(), ["file"]);

    let mut mount = machine.mounted();
    mount.await_health();
    assert!(mount.volume.members.former().is_empty());
    assert_eq!(machine.without(&[0, 1, 2]).mounted().files(), ["file"]);
    assert_eq!(machine.shard_files(0).len(), 1);
}

#[test]
fn a_member_that_answers_only_with_errors_has_not_answered() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    let file = machine.shard_files(0)[0];
    let good = machine.hardware().drives[0]
        .file(file)
        .unwrap()
        .page(1)
        .clone();
    let put = |page| (machine.hardware().drives[0].medium).tamper(file, &Change::Write(1, page));
    put(Page::Unreadable);
    machine.flip_a_bit(1, file, 1);
    let job = begin_replace(&machine, &mount, 0);
    assert!(matches!(holdup(&mut mount), Holdup::Unanswered { .. }));

    put(good);
    mount.finish(job).unwrap();
    assert_eq!(mount.files(), ["file"]);
}

#[test]
fn a_rebuild_whose_new_disk_dies_goes_on_to_the_next() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    machine.strike(&[0], Fault::Wiped);
    let first = begin_replace(&machine, &mount, 0);
    machine.strike(&[3], Fault::Wiped);
    assert!(matches!(holdup(&mut mount), Holdup::NoRoom(_)));
    begin_replace(&machine, &mount, 3);
    mount.finish(first).unwrap();
    mount.await_health();
    assert_eq!(machine.without(&[1]).mounted().files(), ["file"]);
}

#[test]
fn a_reshape_outlives_a_member_that_dies_at_any_point() {
    for requests in (0..120).step_by(7) {
        let machine = machine(4, 2, 8);
        let mut mount = machine.mounted();
        mount.commit_file("file");
        let (k, m, code) = (Some(5), Some(2), None);
        let job = mount.jobs.submit(Request::Reshape { k, m, code }).unwrap();
        machine.hardware().armed = vec![(requests, 3, Fault::Wiped)];
        assert!(mount.settle_until(|mount| mount.jobs.status().jobs.is_empty()));
        assert!(mount.jobs.job(job).unwrap().outcome.unwrap().is_ok());
        let is_wide =
            |state: &crate::fs::State| state.segments.range(..).all(|it| it.layout.k() == 5);
        assert!(mount.volume.view(is_wide));
    }
}

#[test]
fn no_shard_is_cut_short_before_the_commit_that_frees_its_end() {
    let before = machine(2, 1, 3);
    let mount = before.mounted();
    mount.commit_file("first");
    mount.commit_file("last");
    for changes in 0.. {
        let machine = before.copy();
        let mut mount = machine.mounted();
        mount.unlink("last");
        machine.hardware().crash_in = Some(changes);
        mount.settle_until(|_| true);
        let has_crashed = machine.has_crashed();
        machine.cure();
        machine.restart(false);
        assert_eq!(machine.mounted().files()[0], "first");
        if !has_crashed {
            break;
        }
    }
}

#[test]
fn the_neighbours_of_a_deleted_damaged_file_get_their_redundancy_back() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.write_file("damaged").unwrap();
    mount.commit_file("neighbour");
    let file = machine.shard_files(0)[0];
    (0..2).for_each(|drive| machine.flip_a_bit(drive, file, 0));
    assert_eq!(
        mount.run(Request::Scrub).unwrap().damaged_files,
        ["damaged"]
    );
    mount.unlink("damaged");
    mount.volume.forget(crate::meta::format::InodeId(2), 1);
    mount.await_health();
    assert_eq!(mount.jobs.status().state, VolumeState::Healthy);
    assert!(!machine.shard_files(0).contains(&file));
    assert!(matches!(machine.shard_files(0)[..], [FileName::Shard(_)]));
}
