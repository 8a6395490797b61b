//! Large writes are made durable with as few syncs as will do.

use super::large_files::{MIB, roomy_machine};
use super::support::machine;
use crate::meta::format::InodeId;
use crate::simulation::drive::Fault;

#[test]
fn an_fsync_of_much_data_needs_no_commit_and_survives_a_power_cut_and_a_loss() {
    let machine = machine(2, 1, 3);
    machine.mounted().unmount().unwrap();
    for changes in 0.. {
        let machine = machine.copy();
        let mount = machine.mounted();
        let id = mount.empty_file("file");
        mount.fill(id, 0..MIB);
        let commits = mount.counters().commits;
        machine.hardware().crash_in = Some(changes);
        let is_synced = mount.fs.sync().is_ok() && !machine.has_crashed();
        assert!(!is_synced || mount.counters().commits == commits);
        machine.disarm();
        machine.restart(true);
        machine.strike(&[0][..usize::from(is_synced)], Fault::Unplugged);
        let mount = machine.mounted();
        let found = mount.fs.lookup(InodeId::ROOT, b"file").unwrap();
        let size = found.map_or(0, |node| node.inode.size as usize);
        mount.check(id, 0..size);
        if is_synced {
            return assert_eq!(size, MIB);
        }
    }
}

#[test]
fn a_segment_costs_a_commit_and_a_cut_only_if_it_may_have_a_tail() {
    let machine = roomy_machine();
    for (name, is_remounted) in [("first", false), ("second", true)] {
        let mut mount = machine.mounted();
        mount.await_health();
        let id = mount.plain_file(name, 6 * MIB);
        if is_remounted {
            mount.unmount().unwrap();
            mount = machine.mounted();
        }
        let last = mount.segments().pop().unwrap();
        mount.volume.ledger.seal_segment(last.id).unwrap();
        assert_eq!(mount.volume.store.ends_cleanly(last.id), !is_remounted);
        let commits = mount.counters().commits;
        assert!(mount.settle_until(|it| it.segments().iter().all(|segment| segment.trimmed)));
        assert!(is_remounted || mount.counters().commits == commits);
        mount.check(id, 0..6 * MIB);
        mount.unmount().unwrap();
    }
}

#[test]
fn a_segment_whose_append_has_failed_may_have_a_tail() {
    let machine = roomy_machine();
    let mount = machine.mounted();
    let id = mount.plain_file("file", MIB);
    mount.fill(id, MIB..2 * MIB);
    machine.strike(&[0, 1, 2], Fault::ReadOnly);
    assert!(mount.volume.buffer.flush().is_err());
    assert!(!mount.volume.store.ends_cleanly(mount.segments()[0].id));
}

#[test]
fn a_shard_that_was_a_reserve_is_cut_to_its_data() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.write_file("file").unwrap();
    (machine.hardware().drives.iter_mut()).for_each(|drive| drive.leave_free(0));
    mount.volume.committer.commit().unwrap();
    let segment = mount.segments().pop().unwrap();
    let pages = || {
        machine.hardware().drives[0]
            .file(segment.id.file())
            .unwrap()
            .pages()
            .len()
    };
    assert!(pages() > segment.end_page as usize);
    assert!(mount.settle_until(|it| it.segments().iter().all(|segment| segment.trimmed)));
    assert_eq!(pages(), segment.end_page as usize);
}
