//! What reads cost, and what they return, as damage grows.

use super::support::{FILE_BYTES, data_of, machine};
use crate::base::PAGE;
use crate::fs::Errno;
use crate::jobs::{Request, VolumeState};
use crate::simulation::operation::read;

#[test]
fn a_healthy_read_reads_no_parity_and_decodes_nothing() {
    let machine = machine(4, 2, 6);
    let id = machine.mounted().commit_file("file");
    let mount = machine.mounted();
    read(&mount.fs, (id, 70_000), 10).unwrap();
    assert!(mount.jobs.status().counters.data_bytes_read <= 2 * PAGE as u64);
    assert_eq!(mount.files(), ["file"]);
    let counters = mount.jobs.status().counters;
    assert!(counters.data_bytes_read >= FILE_BYTES as u64);
    assert_eq!(
        (counters.parity_bytes_read, counters.decoded_blocks),
        (0, 0)
    );
}

#[test]
fn repeated_degraded_reads_compile_each_schedule_once() {
    let machine = machine(4, 2, 6);
    machine.mounted().commit_file("file");
    let mount = machine.without(&[2, 4]).mounted();
    let read_and_count = || {
        assert_eq!(mount.files(), ["file"]);
        mount.jobs.status().counters
    };
    let (first, second) = (read_and_count(), read_and_count());
    assert!((1..=2).contains(&first.compiled_schedules));
    assert_eq!(second.compiled_schedules, first.compiled_schedules);
    assert_eq!(second.decoded_blocks, 2 * first.decoded_blocks);
}

#[test]
fn damage_on_every_member_in_different_rows_is_repaired_by_reading() {
    let machine = machine(3, 1, 4);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    for drive in 0..4 {
        machine.flip_a_bit(drive, machine.shard_files(drive)[0], 3 * drive + 1);
    }
    assert_eq!(mount.files(), ["file"]);
    mount.await_health();
    assert_eq!(mount.jobs.status().counters.repaired_blocks, 4);
    assert_eq!(mount.repairs_of_a_scrub(), 0);
    for drive in 0..4 {
        assert_eq!(machine.without(&[drive]).mounted().files(), ["file"]);
    }
}

#[test]
fn loss_beyond_m_gives_eio_for_that_range_alone_and_lists_the_path() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    let id = mount.commit_file("damaged");
    mount.commit_file("whole");
    for drive in 0..3 {
        machine.flip_a_bit(drive, machine.shard_files(drive)[0], 0);
    }
    let mut unreadable = Vec::new();
    for (offset, expected) in (0..).step_by(PAGE).zip(data_of("damaged").chunks(PAGE)) {
        match read(&mount.fs, (id, offset), PAGE) {
            Ok(found) => assert!(found == expected),
            Err(errno) => unreadable.push((offset, errno)),
        }
    }
    assert_eq!(unreadable, [0, 16 << 10].map(|at| (at, Errno(libc::EIO))));
    let report = mount.run(Request::Scrub).unwrap();
    assert_eq!(report.damaged_files, ["damaged"]);
    let status = mount.jobs.status();
    assert_eq!(status.state, VolumeState::Damaged);
    assert_eq!(status.damaged_files, ["damaged"]);

    mount.unlink("damaged");
    mount.await_health();
    assert_eq!(mount.files(), ["whole"]);
}
