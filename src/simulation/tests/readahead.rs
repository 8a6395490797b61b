//! Reading ahead fetches each byte once, within its memory, and never shows old bytes.

use std::sync::Arc;
use std::time::Duration;

use super::large_files::{MIB, roomy_machine};
use crate::base::sync::{self, Instant};
use crate::fs::Origin;
use crate::jobs::Request;
use crate::member::{Round, Traffic};
use crate::simulation::drive::Fault;
use crate::simulation::mount::Mount;
use crate::simulation::operation::read;

/// As a percentage of `bytes`.
fn fetched_during(mount: &Mount, bytes: usize, work: impl FnOnce()) -> usize {
    let total = || mount.counters().data_bytes_read + mount.counters().parity_bytes_read;
    let before = total();
    work();
    100 * (total() - before) as usize / bytes
}

#[test]
fn a_stream_fetches_each_byte_once_however_it_was_written_and_with_members_lost() {
    let (machine, bytes) = (roomy_machine(), 24 * MIB);
    let mount = machine.mounted();
    let (plain, image) = (
        mount.plain_file("plain", bytes),
        mount.plain_file("image", bytes),
    );
    mount.scatter(image, bytes, 4096, 10);
    let torrent = mount.torrent("torrent", bytes);
    for (lost, most) in [(0, [102, 120, 115]), (2, [110, 150, 190])] {
        machine.strike(&[0, 1][..lost], Fault::Unplugged);
        mount.volume.check_members();
        for (id, most) in [plain, image, torrent].into_iter().zip(most) {
            let fetched = fetched_during(&mount, bytes, || {
                mount.check(id, 0..MIB);
                assert!(mount.volume.store.fetched_bytes() > 0);
                mount.check(id, MIB..bytes);
            });
            assert!(fetched <= most, "{fetched}% of {id:?} with {lost} lost");
            assert_eq!(mount.volume.store.fetched_bytes(), 0);
            (0..12).for_each(|_| mount.fs.streams.age());
        }
    }
}

#[test]
fn many_streams_share_the_memory_and_push_out_nothing_of_each_other() {
    let (machine, bytes) = (roomy_machine(), 8 * MIB);
    let mount = machine.mounted();
    let original = mount.plain_file("original", 40 * bytes);
    let fetched = fetched_during(&mount, 40 * bytes, || {
        let files = Vec::from_iter((0..40).map(|index| {
            let file = mount.empty_file(&index.to_string());
            let from = (original, (index * bytes) as u64);
            mount.fs.clone_range(from, (file, 0), bytes as u64).unwrap();
            file
        }));
        for start in (0..bytes).step_by(MIB) {
            for &file in &files {
                read(&mount.fs, (file, start as u64), MIB).unwrap();
                assert!(mount.volume.store.fetched_bytes() <= 100 << 20);
            }
        }
    });
    assert!(fetched <= 103, "{fetched}%");
}

#[test]
fn requests_that_overtake_each_other_are_one_stream() {
    let (machine, bytes) = (roomy_machine(), 48 * MIB);
    let mount = machine.mounted();
    let id = mount.plain_file("file", bytes);
    let fetched = fetched_during(&mount, bytes, || {
        mount.check(id, 0..8 * MIB);
        let backwards_in_eights = (8..48).map(|index| (index ^ 7) * MIB);
        backwards_in_eights.for_each(|start| mount.check(id, start..start + MIB));
    });
    assert!(fetched <= 102, "{fetched}%");
}

#[test]
fn what_was_read_ahead_hides_no_overwrite_and_is_dropped_if_left() {
    let machine = roomy_machine();
    let mut mount = machine.mounted();
    let id = mount.plain_file("file", 16 * MIB);
    mount.check(id, 0..2 * MIB);
    (mount
        .fs
        .write(id, 3 << 20, &[7; MIB], Origin::EarlierMapping))
    .unwrap();
    mount.run(Request::Compact).unwrap();
    mount.check(id, 2 * MIB..3 * MIB);
    assert!(read(&mount.fs, (id, 3 << 20), MIB) == Ok(vec![7; MIB]));
    assert!(mount.volume.store.fetched_bytes() > 0);
    (0..12).for_each(|_| mount.fs.streams.age());
    assert_eq!(mount.volume.store.fetched_bytes(), 0);
}

#[test]
fn a_member_that_hangs_or_lags_is_read_around_and_a_queue_on_all_of_them_is_waited_for() {
    // So many members each have so many requests of so many milliseconds before ours.
    for (members, requests, each) in [(6, 50, 100), (1, 50, 100), (1, 1, 20_000)] {
        let mount = roomy_machine().mounted();
        let id = mount.plain_file("file", 8 * MIB);
        let mut round = Round::default();
        for &member in &mount.segments()[0].members[..members] {
            let link = mount.volume.members.sound_link(member).unwrap();
            for _ in 0..requests {
                round.start(0, &link, Traffic::ReadAhead((0, 0)), move |_, _| {
                    sync::sleep(Duration::from_millis(each));
                    Ok(())
                });
            }
        }
        let fs = Arc::clone(&mount.fs);
        let health_checks = move || {
            for _ in 0..100 {
                fs.volume.host.running_time();
                fs.streams.age();
                sync::sleep(Duration::from_millis(250));
            }
        };
        sync::spawn("health", health_checks).unwrap();
        let began = Instant::now();
        let fetched = fetched_during(&mount, 8 * MIB, || mount.check(id, 0..8 * MIB));
        assert_eq!(mount.counters().parity_bytes_read > 0, members == 1);
        assert_eq!(began.elapsed() < Duration::from_secs(1), members == 1);
        assert!(members == 1 || fetched <= 102, "{fetched}%");
    }
}

#[test]
fn readers_and_a_writer_share_one_budget() {
    let mount = roomy_machine().mounted();
    let (read_file, written) = (mount.plain_file("read", 200 * MIB), mount.empty_file("new"));
    let buffered = || {
        mount
            .volume
            .catalog
            .read(|it| Ok::<_, ()>(it.backlog.bytes()))
    };
    let mut most = (0, 0);
    for step in 0..40 {
        for reader in 0..5 {
            let start = (40 * reader + step) * MIB;
            mount.check(read_file, start..start + MIB);
            if step >= 15 {
                mount.fill(written, start..start + MIB);
            }
            let fetched = mount.volume.store.fetched_bytes();
            most = (
                most.0.max(fetched),
                most.1.max(fetched + buffered().unwrap()),
            );
        }
    }
    assert!(most.0 > 48 << 20 && most.1 <= 112 << 20, "{most:?}");
}
