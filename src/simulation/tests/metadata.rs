//! Which copy of the metadata is believed.

use std::collections::BTreeSet;
use std::hash::Hasher;

use super::support::{forced, machine};
use crate::fs::Errno;
use crate::jobs::Request;
use crate::member::FileName;
use crate::meta::Root;
use crate::simulation::drive::Fault;
use crate::simulation::medium::{Change, Page};
use crate::simulation::mount::read_only;

#[test]
fn the_newest_root_lost_on_all_members_at_once_loses_no_commit() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    mount.commit_file("old");
    mount.commit_file("new");
    machine.restart(true);
    for drive in 0..3 {
        let meta = machine.hardware().drives[drive].medium.clone();
        let root_in =
            |&slot: &usize| Root::parse(meta.file(FileName::Meta)?.page(slot).bytes(), None);
        let newest = (0..2).max_by_key(|slot| root_in(slot).unwrap().id).unwrap();
        let torn = Page::of(&[0xff; 4096]);
        let change = Change::Write(newest, torn);
        (machine.hardware().drives[drive].medium).tamper(FileName::Meta, &change);
    }
    let mut mount = machine.mounted();
    assert_eq!(mount.files(), ["new", "old"]);
    mount.await_health();
    assert_eq!(mount.repairs_of_a_scrub(), 0);
}

#[test]
fn copies_that_differ_after_a_crash_in_mid_commit_settle_on_one_state() {
    let before = machine(2, 1, 3);
    before.mounted().commit_file("old");
    let mut some_copies_differed = false;
    for seed in 0.. {
        let crashed = before.copy();
        let mount = crashed.mounted();
        mount.write_file("new").unwrap();
        crashed.hardware().random.seed(seed);
        crashed.hardware().crash_in = Some(seed as u32 / 4);
        let _ = mount.volume.committer.commit();
        if !crashed.has_crashed() {
            break;
        }
        crashed.restart(true);
        let settle_without = |away| {
            let machine = crashed.without(&[away]);
            let files = machine.mounted().files();
            assert!(files == ["old"] || files == ["new", "old"], "{files:?}");
            machine.cure();
            machine.restart(true);
            let other_majority = machine.without(&[(away + 1) % 3]);
            assert_eq!(other_majority.mounted().files(), files);
            files
        };
        some_copies_differed |= BTreeSet::from([0, 1, 2].map(settle_without)).len() > 1;
    }
    assert!(some_copies_differed);
}

#[test]
fn a_valid_but_old_copy_cannot_revive_deleted_files() {
    for stale in 0..3 {
        let machine = machine(2, 1, 3);
        let mount = machine.mounted();
        mount.commit_file("deleted");
        let backup = machine.hardware().drives[stale].medium.clone();
        mount.unlink("deleted");
        mount.commit_file("kept");
        machine.restart(true);
        machine.hardware().drives[stale].medium = backup;

        let mut mount = machine.mounted();
        assert_eq!(mount.files(), ["kept"]);
        mount.await_health();
        let survivors = machine.without(&[(stale + 1) % 3]);
        assert_eq!(survivors.mounted().files(), ["kept"]);
    }
}

#[test]
fn diverged_halves_are_refused_and_each_stays_whole() {
    let machine = machine(2, 2, 4);
    let halves = [([2, 3], "left"), ([0, 1], "right")];
    for (away, name) in halves {
        machine.strike(&away, Fault::Unplugged);
        machine.mount(forced()).unwrap().commit_file(name);
        machine.cure();
    }
    assert!(machine.refusal().contains("diverged"));
    for (away, name) in halves {
        assert_eq!(machine.without(&away).mounted().files(), [name]);
    }
}

#[test]
fn without_a_majority_the_volume_is_read_only_unless_forced() {
    let machine = machine(2, 2, 4);
    machine.mounted().commit_file("old");
    machine.strike(&[0, 3], Fault::Unplugged);
    let mount = machine.mounted();
    assert_eq!(mount.files(), ["old"]);
    assert_eq!(mount.write_file("new"), Err(Errno(libc::EROFS)));
    mount.unmount().unwrap();

    machine.mount(forced()).unwrap().commit_file("new");
    machine.cure();
    assert_eq!(machine.mounted().files(), ["new", "old"]);
}

#[test]
fn a_read_only_mount_writes_nothing_even_with_repairs_to_make() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    mount.commit_file("committed");
    mount.write_file("journaled").unwrap();
    mount.volume.committer.sync().unwrap();
    machine.restart(true);
    machine.flip_a_bit(0, FileName::Label(0), 0);
    machine.flip_a_bit(0, machine.shard_files(0)[0], 1);

    let trace = machine.hardware().trace.finish();
    let mut mount = machine.mount(read_only()).unwrap();
    assert_eq!(mount.files(), ["committed", "journaled"]);
    assert_eq!(mount.write_file("new"), Err(Errno(libc::EROFS)));
    mount.run(Request::Scrub).unwrap();
    assert!(mount.settle_until(|_| true));
    mount.volume.committer.commit_periodically();
    mount.unmount().unwrap();
    assert_eq!(machine.hardware().trace.finish(), trace);
}

#[test]
fn a_power_cut_while_recovering_from_a_killed_daemon_costs_no_member() {
    let mut random = fastrand::Rng::with_seed(0);
    let original = machine(1, 1, 2);
    original.mounted().commit_file("kept");
    for _ in 0..1500 {
        let machine = original.copy();
        machine.hardware().random = random.fork();
        // The first crash leaves a label or a root that reads back well and is not durable.
        for power_cut in [false, true] {
            machine.hardware().crash_in = Some(random.u32(..24));
            drop(machine.mount(Default::default()));
            machine.restart(power_cut);
            machine.hardware().crash_in = None;
        }
        for alone in [machine.without(&[0]), machine.without(&[1])] {
            assert_eq!(alone.mounted().files(), ["kept"]);
        }
    }
}

#[test]
fn a_scrub_writes_over_bad_sectors_in_the_journal() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    let spoil = Change::Write(200, Page::Unreadable);
    (machine.hardware().drives[0].medium).tamper(FileName::Journal, &spoil);
    assert_eq!(mount.repairs_of_a_scrub(), 1);
    machine.restart(true);
    assert!(machine.without(&[1]).mounted().volume.space.is_writable());
}
