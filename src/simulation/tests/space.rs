//! Space coming back, and running out.

use super::support::machine;
use crate::fs::Errno;

#[test]
fn an_unlinked_open_file_is_reclaimed_after_a_crash() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("open");
    mount.unlink("open");
    mount.volume.sync().unwrap();
    mount.await_health();
    assert_eq!(machine.shard_files(0).len(), 1);

    machine.restart(true);
    let mut mount = machine.mounted();
    mount.await_health();
    assert_eq!(mount.volume.inode_count(), Ok(1));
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
    mount.volume.commit().unwrap();
    machine.restart(true);
    assert_eq!(machine.without(&[0]).mounted().files(), ["accepted"]);
}

#[test]
fn a_flush_that_does_not_fit_leaves_no_shards_behind() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    mount.write_file("first").unwrap();
    mount.write_file("second").unwrap();
    mount.volume.store.spend_reserves();
    for drive in &mut machine.hardware().drives[..2] {
        drive.leave_free(0);
    }
    assert!(mount.volume.flush().is_err());
    assert!((0..3).all(|drive| machine.shard_files(drive).is_empty()));
    assert_eq!(mount.files(), ["first", "second"]);
}
