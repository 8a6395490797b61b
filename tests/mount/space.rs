//! Free space: what `df` says, what comes back, and what happens at the end of it.

use std::fs::File;
use std::io::Write;

use crate::sandbox::{self, *};
use crate::volume::*;

const SMALL_DISKS: [u64; 6] = [200; 6];

#[track_caller]
fn assert_df_predicts_the_fill(case: &str) -> u64 {
    let predicted = free_bytes("mnt");
    let written = fill("mnt/filler");
    figure(format!(
        "{case}: df said {} MiB, and {} MiB went in",
        predicted / MIB,
        written / MIB
    ));
    assert!(predicted.abs_diff(written) < written / 10);
    written
}

#[test]
fn a_full_volume_stays_readable_and_healthy_and_rm_makes_room() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&SMALL_DISKS, "");
        store_noise("mnt/old", 8 * MIB, 1);
        let written = assert_df_predicts_the_fill("six disks of 200 MiB");
        volume.remount();
        sh("twillfs status mnt");
        assert_noise("mnt/old", 8 * MIB, 1);
        assert_noise("mnt/filler", written, 0);
        sh("truncate -s 100M mnt/filler; rm mnt/filler");
        store_noise("mnt/new", written / 2, 2);
    });
}

#[test]
fn filling_and_emptying_ends_with_the_free_space_of_the_start() {
    sandbox::run(|| {
        let _volume = Volume::on_disks(&SMALL_DISKS[..sized(3, 6)], "");
        let start = free_bytes("mnt");
        let cycle_count = sized(2, 10);
        for _ in 0..cycle_count {
            assert!(fill("mnt/filler") > start / 10 * 9);
            sh("rm mnt/filler");
            eventually("the space is back", || free_bytes("mnt") > start / 100 * 98);
        }
        figure(format!(
            "free space was {start} bytes, and {} after {cycle_count} fills",
            free_bytes("mnt")
        ));
    });
}

#[test]
fn a_disk_filled_by_another_program_loses_nothing_and_rm_still_works() {
    // With one data shard, a single write is as large as the reserve.
    (2..=3).for_each(survives_disks_filled_by_another_program);
}

fn survives_disks_filled_by_another_program(member_count: usize) {
    sandbox::run(move || {
        let volume = Volume::on_disks(&SMALL_DISKS[..member_count], "");
        store_noise("mnt/old", 8 * MIB, 1);
        store_noise("mnt/spare", 100 * MIB, 2);
        sh("for disk in d?; do cat /dev/zero > $disk/foreign || true; done");
        let refused = write_noise("mnt/new", 100 * MIB, 3).and_then(|file| file.sync_all());
        assert_eq!(refused.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
        volume.remount();
        assert_noise("mnt/old", 8 * MIB, 1);
        sh("rm -f mnt/new mnt/spare; sync mnt");
        eventually("there is room", || free_bytes("mnt") > 40 * MIB);
        store_noise("mnt/new", 20 * MIB, 3);
        await_healthy();
        volume.assert_survives_any(1, "cat mnt/* > /dev/null");
    });
}

#[test]
fn df_counts_a_shared_disk_once() {
    sandbox::run(|| {
        sh("mkdir disk; mount -t tmpfs -o size=600m none disk");
        let volume = Volume {
            members: (0..3).map(|index| format!("disk/d{index}")).collect(),
        };
        let warning = exits(0, &format!("mkdir mnt; twillfs create {}", volume.source())).stderr;
        assert!(warning.contains("warning"), "{warning}");
        volume.mount("");
        assert_df_predicts_the_fill("three members on one disk");
    });
}

#[test]
fn disks_of_unequal_sizes_are_nearly_all_used() {
    sandbox::run(|| {
        let sizes_mib = [200, 200, 300, 400, 500].map(|size| size * sized(1, 6));
        let _volume = Volume::on_disks(&sizes_mib, "-k 2 -m 1");
        // No disk has more than a third of the total, so all of it can hold 2+1 stripes.
        let best = sizes_mib.iter().sum::<u64>() * MIB / 3 * 2;
        let percent = assert_df_predicts_the_fill("unequal disks") * 100 / best;
        figure(format!(
            "disks of {sizes_mib:?} MiB took {percent}% of the best possible"
        ));
        assert!(percent >= sized(80, 90));
    });
}

#[test]
fn space_from_deletes_and_overwrites_comes_back_by_itself() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        let empty = volume.bytes_on_members();
        store_noise("mnt/deleted", 64 * MIB, 1);
        store_noise("mnt/kept", 16 * MIB, 2);
        sh(
            "cp mnt/kept kept; for _ in 1 2 3 4; do dd if=kept of=mnt/kept bs=1M conv=notrunc,fsync; done; rm mnt/deleted",
        );
        let waited = eventually("the space is back", || {
            volume.bytes_on_members() < empty + 48 * MIB
        });
        figure(format!("dead space came back after {waited:.1?}"));
        volume.remount();
        assert_noise("mnt/kept", 16 * MIB, 2);
    });
}

#[test]
fn compact_reclaims_the_gaps_between_small_files() {
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        for index in 0..2000 {
            write_noise(format!("mnt/{index}"), 30_000, index).unwrap();
        }
        sh("sync mnt; rm mnt/*[1-9]; twillfs compact mnt");
        assert!(number("du -scB1 d?/shards | tail -1 | cut -f1") < 200 * 30_000 * 3);
        volume.remount_degraded();
        (0..2000)
            .step_by(10)
            .for_each(|index| assert_noise(&format!("mnt/{index}"), 30_000, index));
    });
}

#[test]
fn all_that_many_writers_got_into_a_filling_volume_is_kept() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[40; 3], "");
        let lengths: Vec<_> = std::thread::scope(|scope| {
            let writers: Vec<_> = (0..16)
                .map(|index| File::create(format!("mnt/{index}")).unwrap())
                .collect::<Vec<_>>()
                .into_iter()
                .map(|mut file| {
                    scope.spawn(move || {
                        while file.write_all(&noise(MIB as usize, 0)).is_ok() {}
                        file.sync_all().unwrap();
                        file.metadata().unwrap().len()
                    })
                })
                .collect();
            writers.into_iter().map(|it| it.join().unwrap()).collect()
        });
        volume.remount();
        sh("twillfs scrub mnt");
        for (index, length) in lengths.into_iter().enumerate() {
            assert_eq!(number(&format!("wc -c < mnt/{index}")), length);
        }
    });
}

#[test]
fn the_metadata_of_deleted_files_comes_back_by_itself() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        let metadata_bytes = || number("du -B1 d0/meta | cut -f1");
        store_noise("mnt/kept", MIB, 1);
        sh("mkdir mnt/many; cd mnt/many; seq -f %0200g 8000 | xargs touch; sync .");
        let peak = metadata_bytes();
        sh("touch mnt/last; rm -r mnt/many");
        eventually("the metadata has shrunk", || metadata_bytes() < peak / 4);
        kill_daemon();
        volume.mount("");
        assert_eq!(sh("ls mnt"), "kept\nlast");
        assert_noise("mnt/kept", MIB, 1);
    });
}

#[test]
fn a_full_volume_takes_replacements_of_the_same_size_one_at_a_time() {
    for member_count in [6, 8] {
        sandbox::run(move || {
            let mut volume = Volume::on_disks(&vec![64; member_count], "-k 4 -m 2");
            let length = fill("mnt/filler");
            sh("sync mnt; rm -r d0/* d1/*");
            for (lost, new) in ["new0", "new1"].into_iter().enumerate() {
                sh(&format!(
                    "mkdir {new}; mount -t tmpfs -o size=64m none {new}; twillfs replace mnt d{lost} {new}"
                ));
                volume.members[lost] = new.into();
            }
            await_healthy();
            volume.unmount();
            sh("rm -r d2/* d3/*");
            volume.mount("");
            assert_noise("mnt/filler", length, 0);
        });
    }
}

#[test]
fn a_replace_waits_for_the_space_of_deleted_files_but_refuses_a_small_disk() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[64; 3], "");
        let length = fill("mnt/filler");
        sh("mkdir small; mount -t tmpfs -o size=32m none small");
        refuses(1, "twillfs replace mnt d0 small", &["too little room"]);
        // Filesystems free a deleted file in the background, or when the last program closes it.
        sh(
            r#"(for shard in $(find d0/shards -type f); do exec {held}< "$shard"; done; sleep 0.5 &)
              rm -r d0/*; twillfs replace mnt d0"#,
        );
        await_healthy();
        volume.unmount();
        sh("rm -r d1/*");
        volume.mount("");
        assert_noise("mnt/filler", length, 0);
    });
}
