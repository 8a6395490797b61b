//! Fragments heal where that pays, and never at the cost of sharing, redundancy or data.

use super::large_files::{MIB, roomy_machine};
use super::support::machine;
use crate::jobs::Request;
use crate::simulation::drive::Fault;
use crate::simulation::mount::Mount;
use crate::store::{Purpose, Writer};

const BYTES: usize = 8 * MIB;

fn settled(mount: &mut Mount) -> u64 {
    assert!(mount.settle_until(|_| true));
    mount.counters().defragmented_bytes
}

#[test]
fn compact_puts_a_torrent_and_an_image_in_order_once() {
    let machine = roomy_machine();
    let mount = machine.mounted();
    let image = mount.plain_file("image", 5 * BYTES);
    mount.scatter(image, 5 * BYTES, 4096, 10);
    let torrent = mount.torrent("torrent", 5 * BYTES);
    mount.unmount().unwrap();
    let mut mount = machine.mounted();
    mount.run(Request::Compact).unwrap();
    for id in [image, torrent] {
        assert!(mount.extent_count(id) <= 20, "{}", mount.extent_count(id));
        mount.check(id, 0..5 * BYTES);
    }
    assert!(mount.fs.usage().used_bytes < (11 * BYTES) as u64);
    let written = mount.counters().shard_bytes_written;
    mount.run(Request::Compact).unwrap();
    assert_eq!(mount.counters().shard_bytes_written, written);
}

#[test]
fn the_worker_heals_what_was_scattered_or_is_read_and_then_leaves_the_disks_alone() {
    for is_remounted in [false, true] {
        let machine = roomy_machine();
        let mut mount = machine.mounted();
        let id = mount.torrent("torrent", BYTES);
        if is_remounted {
            mount.unmount().unwrap();
            mount = machine.mounted();
            assert_eq!(settled(&mut mount), 0);
            mount.check(id, 0..BYTES);
        }
        assert_eq!(settled(&mut mount), BYTES as u64);
        assert!(mount.extent_count(id) <= 4);
        mount.check(id, 0..BYTES);
        let written = mount.counters().shard_bytes_written;
        settled(&mut mount);
        assert_eq!(mount.counters().shard_bytes_written, written);
    }
}

#[test]
fn a_few_overwrites_do_not_have_a_whole_file_copied() {
    let mut mount = roomy_machine().mounted();
    let id = mount.plain_file("image", BYTES);
    mount.scatter(id, BYTES, 4096, 50);
    assert_eq!(settled(&mut mount), 0);
}

#[test]
fn nothing_is_defragmented_with_a_member_away_or_a_disk_full() {
    for fault in [Fault::Unplugged, Fault::Full] {
        let machine = roomy_machine();
        let mut mount = machine.mounted();
        let id = mount.torrent("torrent", BYTES);
        machine.strike(&[0], fault);
        assert_eq!(settled(&mut mount), 0);
        mount.run(Request::Compact).unwrap();
        assert_eq!(mount.counters().defragmented_bytes, 0);
        mount.check(id, 0..BYTES);
    }
}

#[test]
fn what_a_clone_shares_is_not_copied() {
    let mut mount = roomy_machine().mounted();
    let (id, clone) = (mount.torrent("torrent", BYTES), mount.empty_file("clone"));
    (mount.fs.clone_range((id, 0), (clone, 0), BYTES as u64 / 2)).unwrap();
    mount.run(Request::Compact).unwrap();
    assert_eq!(settled(&mut mount), BYTES as u64 / 2);
    assert!(mount.fs.usage().used_bytes < (BYTES + 2 * MIB) as u64);
    mount.check(id, 0..BYTES);
    mount.check(clone, 0..BYTES / 2);
}

#[test]
fn a_clone_made_during_a_move_moves_too_and_only_in_the_part_that_was_copied() {
    let mount = roomy_machine().mounted();
    let (id, volume) = (mount.plain_file("file", 3000), &mount.volume);
    let addresses = |id| {
        let extents = volume.ledger.stored_extents(id, &(0..3000), 9).unwrap();
        Vec::from_iter(extents.iter().map(|it| (it.start, it.address)))
    };
    let (old, layout) = (addresses(id)[0].1, volume.roster.layout());
    let middle = crate::simulation::operation::read(&mount.fs, (id, 1000), 1000).unwrap();
    let copy = Writer::default().append(
        &volume.store,
        (&layout, Default::default()),
        &[middle.into()],
        Purpose::Store,
    );
    let (copy, clone) = (copy.unwrap(), mount.empty_file("clone"));
    mount.fs.clone_range((id, 0), (clone, 0), 3000).unwrap();
    volume.ledger.record_appended(&copy).unwrap();
    (volume
        .ledger
        .repoint((old.segment, old.run), &[(1000..2000, 0)], &copy))
    .unwrap();
    for file in [id, clone] {
        let expected = [
            (0, old),
            (1000, copy.locate(0).0),
            (2000, old.advanced(2000)),
        ];
        assert_eq!(addresses(file), expected);
        mount.check(file, 0..3000);
    }
}

#[test]
fn the_mover_writes_in_the_order_of_the_files_even_what_is_shared() {
    let mut mount = roomy_machine().mounted();
    let (id, clone) = (mount.torrent("torrent", BYTES), mount.empty_file("clone"));
    (mount.fs.clone_range((id, 0), (clone, 0), BYTES as u64)).unwrap();
    let (k, m, code) = (Some(3), Some(3), None);
    mount
        .run(Request::Reshape {
            k,
            m,
            code,
            recompress: false,
        })
        .unwrap();
    for file in [id, clone] {
        assert!(mount.extent_count(file) <= 4);
        mount.check(file, 0..BYTES);
    }
    assert!(mount.fs.usage().used_bytes < (BYTES + 2 * MIB) as u64);
}

#[test]
fn a_power_cut_at_any_write_of_defragmenting_loses_nothing() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    let id = mount.torrent("torrent", MIB);
    mount.unmount().unwrap();
    for changes in 0.. {
        let machine = machine.copy();
        let mut mount = machine.mounted();
        let job = mount.jobs.submit(Request::Compact).unwrap();
        machine.hardware().crash_in = Some(changes);
        while !machine.has_crashed() && mount.jobs.job(job).unwrap().outcome.is_none() {
            mount.worker.step();
        }
        let (has_crashed, copied) = (machine.has_crashed(), mount.counters().defragmented_bytes);
        machine.disarm();
        machine.restart(true);
        machine.mounted().check(id, 0..MIB);
        if !has_crashed {
            return assert_eq!(copied, MIB as u64);
        }
    }
}
