//! Space coming back, and running out.

use super::support::machine;
use crate::codec::Family;
use crate::fs::{Errno, NewAttributes, NewNode, Origin};
use crate::jobs::{Request, Step, VolumeState};
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::Change;
use crate::simulation::mount::{DRIVE_BYTES, Mount, layout};
use crate::volume::Eagerness;

#[test]
fn an_unlinked_open_file_is_reclaimed_after_a_crash() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("open");
    mount.unlink("open");
    mount.volume.committer.sync().unwrap();
    mount.await_health();
    assert_eq!(machine.shard_files(0).len(), 1);

    machine.restart(true);
    let mut mount = machine.mounted();
    mount.await_health();
    assert_eq!(mount.fs.inode_count(), Ok(1));
    assert_eq!(mount.jobs.status().used_bytes, 0);
    assert!((0..3).all(|drive| machine.shard_files(drive).is_empty()));
}

#[test]
fn when_another_program_fills_every_disk_accepted_writes_are_kept_and_unlink_works() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    mount.commit_file("old");
    mount.write_file("accepted").unwrap();
    for drive in &mut machine.hardware().drives {
        drive.leave_free(0);
    }
    mount.volume.check_members();
    assert_eq!(mount.write_file("late"), Err(Errno(libc::ENOSPC)));
    assert_eq!(mount.files(), ["accepted", "old"]);
    mount.unlink("old");
    mount.volume.committer.commit().unwrap();
    machine.restart(true);
    assert_eq!(machine.without(&[0]).mounted().files(), ["accepted"]);
}

fn long_name(index: usize) -> String {
    format!("{index:_<200}")
}

fn make_empty_file(mount: &Mount, index: usize) -> crate::fs::Result<InodeId> {
    let new = NewNode {
        mode: libc::S_IFREG,
        ..NewNode::default()
    };
    let name = long_name(index);
    let node = (mount.fs).make(InodeId::ROOT, Some(name.as_bytes()), &new)?;
    mount.fs.forget(node.id, 1);
    Ok(node.id)
}

fn commit_empty_files(mount: &Mount, count: usize) -> Vec<InodeId> {
    let files = Vec::from_iter((0..count).map(|index| make_empty_file(mount, index).unwrap()));
    mount.volume.committer.commit().unwrap();
    files
}

/// Once the volume has been quiet for long enough to give back all that it can.
fn let_neighbours_fill(machine: &Machine, mount: &mut Mount) {
    assert!(mount.settle_until(|_| true));
    (0..20).for_each(|_| _ = mount.worker.step());
    (machine.hardware().drives.iter_mut()).for_each(|drive| drive.set_greedy_neighbour(true));
}

/// Makes files, deletes the first of them, and lets the neighbours take the pages that this frees.
fn with_holes_in_the_metadata(made: usize, deleted: usize) -> (Machine, Mount) {
    let layout = layout(Family::Cauchy, 2, 1, 16 << 10);
    let machine = Machine::formatted_on(0, (&layout, Default::default()), &[256 << 20; 3]);
    let mut mount = machine.mounted();
    commit_empty_files(&mount, made);
    (0..deleted).for_each(|index| mount.unlink(&long_name(index)));
    assert!(mount.settle_until(|_| true));
    // It gives up the unused pages, and leaves the others where they are.
    mount.shrink_metadata(Eagerness::ForRoom);
    let_neighbours_fill(&machine, &mut mount);
    (machine, mount)
}

#[test]
fn deletes_that_use_up_the_slack_refill_it_from_the_pages_they_freed() {
    let (machine, mut mount) = with_holes_in_the_metadata(100_000, 45_000);
    (45_000..100_000)
        .step_by(11)
        .for_each(|index| mount.unlink(&long_name(index)));
    assert!(mount.settle_until(|_| true));
    mount.volume.committer.commit().unwrap();
    machine.restart(true);
    assert_eq!(machine.mounted().fs.inode_count(), Ok(1 + 50_000));
}

#[test]
fn deletes_beside_a_greedy_neighbour_go_on_for_many_mounts_though_the_metadata_has_holes() {
    let (machine, mut mount) = with_holes_in_the_metadata(40_000, 17_000);
    for first in 17_000..17_004 {
        (first..40_000)
            .step_by(5)
            .for_each(|index| mount.unlink(&long_name(index)));
        assert!(mount.settle_until(|_| true));
        mount.volume.committer.commit().unwrap();
        assert_eq!(mount.jobs.status().state, VolumeState::Healthy);
        machine.restart(true);
        mount = machine.mounted();
    }
    assert_eq!(mount.fs.inode_count(), Ok(1 + 23_000 / 5));
}

#[test]
fn a_truncate_that_frees_nothing_cannot_use_up_the_room_for_deletes() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    let files = commit_empty_files(&mount, 1000);
    let_neighbours_fill(&machine, &mut mount);
    mount.shrink_metadata(Eagerness::OnDemand);
    // As if changes had taken the slack down to where growth has to stop.
    let mirror = &mount.volume.mirror;
    mirror.limit_slack(mirror.slack(Default::default()).resting / 2);
    mirror.trim();
    for size in [0, 1 << 40] {
        let new = NewAttributes {
            size: Some(size),
            ..NewAttributes::default()
        };
        let refused = mount.fs.set_attributes(files[1], &new);
        assert_eq!(refused, Err(Errno(libc::ENOSPC)));
    }
    mount.unlink(&long_name(0));
    mount.volume.committer.commit().unwrap();
}

#[test]
fn a_member_that_was_away_gives_back_the_metadata_that_was_deleted_meanwhile() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    commit_empty_files(&mount, 4000);
    machine.strike(&[0], Fault::Moved);
    (0..4000).for_each(|index| mount.unlink(&long_name(index)));
    assert!(mount.settle_until(|_| true));
    mount.run(Request::Compact).unwrap();
    machine.cure();
    mount.await_health();
    let pages = |drive: usize| machine.hardware().drives[drive].medium.allocated_pages();
    let [returned, stayed] = [0, 1].map(pages);
    assert!(returned < stayed + 64, "{returned} and {stayed} pages");
}

#[test]
fn a_write_that_needs_both_a_larger_reserve_and_a_commit_ends() {
    let machine = machine(1, 2, 3);
    let mount = machine.mounted();
    let file = mount.commit_file("file");
    // With one member full, the slack grows only after a commit has been tried.
    mount.volume.mirror.limit_slack(0);
    mount.volume.mirror.trim();
    machine.hardware().drives[0].set_greedy_neighbour(true);
    // Ends a write that would go round for ever.
    machine.hardware().crash_in = Some(10_000);
    let written = (mount.fs).write(file, 0, &NOISE[..3 << 19], Origin::EarlierMapping);
    assert_eq!((written, machine.has_crashed()), (Ok(()), false));
}

#[test]
fn a_member_too_small_for_the_metadata_is_advised_to_move() {
    let machine = machine(2, 1, 4);
    machine.hardware().drives[0].leave_free(256);
    let mut mount = machine.mounted();
    commit_empty_files(&mount, 6000);
    assert!(mount.settle_until(|_| true));
    let (old, in_place) = ("/drives/0".into(), false);
    assert_eq!(mount.advice(), [Step::Replace { old, in_place }]);
}

#[test]
fn a_flush_that_does_not_fit_leaves_no_shards_behind() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    mount.write_file("first").unwrap();
    mount.write_file("second").unwrap();
    machine.lose_reserves();
    for drive in &mut machine.hardware().drives[..2] {
        drive.leave_free(0);
    }
    assert!(mount.volume.buffer.flush().is_err());
    assert!((0..3).all(|drive| machine.shard_files(drive).is_empty()));
    assert_eq!(mount.files(), ["first", "second"]);
}

/// Fills a 2+1 volume halfway, lets `begin` start a rebuild, and fills the rest ahead of it.
fn assert_rebuild_outlasts_writers(begin: impl FnOnce(&Machine, &mut Mount)) {
    let machine = machine(2, 1, 5);
    let mut mount = machine.mounted();
    for index in 0..250 {
        mount.commit_file(&format!("old{index}"));
    }
    begin(&machine, &mut mount);
    let mut names = (0..).map(|index| format!("new{index}"));
    let refused = names.find(|name| mount.write_file(name).is_err()).unwrap();
    // It may have been refused before it had a name.
    let _ = mount.fs.remove(InodeId::ROOT, refused.as_bytes(), false);
    mount.volume.committer.commit().unwrap();
    mount.await_health();
    assert!(machine.without(&[1]).mounted().files().len() > 300);
}

#[test]
fn new_data_leaves_room_for_a_replace() {
    assert_rebuild_outlasts_writers(|machine, mount| {
        machine.strike(&[0], Fault::Unplugged);
        let new = machine.directory(machine.add_drive(DRIVE_BYTES));
        mount.volume.check_members();
        let old = &mount.volume.members.all()[0];
        mount.jobs.replace(old, &new).unwrap();
    });
}

#[test]
fn new_data_leaves_room_for_a_remove_that_resumes_after_a_crash() {
    assert_rebuild_outlasts_writers(|machine, mount| {
        machine.strike(&[0], Fault::Unplugged);
        let member = "0".into();
        mount
            .jobs
            .submit(Request::Remove {
                member,
                accept_loss: false,
            })
            .unwrap();
        machine.restart(true);
        *mount = machine.mounted();
    });
}

#[test]
fn new_data_leaves_room_for_a_member_to_catch_up() {
    assert_rebuild_outlasts_writers(|machine, mount| {
        mount.unmount().unwrap();
        for file in machine.shard_files(0) {
            let medium = &mut machine.hardware().drives[0].medium;
            medium.tamper(file, &Change::Truncate(0));
        }
        *mount = machine.mounted();
        mount.worker.step();
    });
}

#[test]
fn a_compact_with_no_room_to_move_data_still_gives_back_the_metadata() {
    let layout = layout(Family::Cauchy, 2, 1, 16 << 10);
    let machine = Machine::formatted_on(0, (&layout, Default::default()), &[256 << 20; 3]);
    let mut mount = machine.mounted();
    let files = ["a", "b", "c", "d"].map(|name| mount.write_file(name).unwrap());
    commit_empty_files(&mount, 20_000);
    let_neighbours_fill(&machine, &mut mount);
    mount.unlink("b");
    mount.fs.forget(files[1], 1);
    (0..20_000).for_each(|index| mount.unlink(&long_name(index)));
    let before = mount.volume.mirror.used_bytes();
    let failure = mount.run(Request::Compact).unwrap_err();
    assert!(
        failure.starts_with("some data could not be moved"),
        "{failure}"
    );
    assert!(mount.volume.mirror.used_bytes() < before / 2);
    assert_eq!(mount.files(), ["a", "c", "d"]);
}
