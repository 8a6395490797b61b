//! `add`, `remove` and `reshape`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{panic, thread};

use crate::sandbox::{self, *};
use crate::volume::*;

/// Runs `script` while another thread overwrites parts of a file, which is then verified.
fn under_load(volume: &Volume, script: &str) {
    let mut expected = noise(4 * MIB as usize, 1);
    std::fs::write("mnt/busy", &expected).unwrap();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let file = File::options().write(true).open("mnt/busy").unwrap();
            while !is_done.load(Ordering::Relaxed) {
                let patch = noise(fastrand::usize(1..100_000), fastrand::u64(..));
                let offset = fastrand::usize(..expected.len() - patch.len());
                file.write_all_at(&patch, offset as u64).unwrap();
                expected[offset..][..patch.len()].copy_from_slice(&patch);
                thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let outcome = panic::catch_unwind(|| sh(script));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    volume.remount();
    assert!(std::fs::read("mnt/busy").unwrap() == expected);
}

#[track_caller]
fn assert_layout(k: u64, m: u64) {
    let status = json(0, "twillfs status --json mnt");
    assert_eq!(
        [&status["k"], &status["m"], &status["tolerance"]].map(count),
        [k, m, m]
    );
}

#[test]
fn a_busy_volume_goes_from_4_2_to_5_3_to_3_2() {
    sandbox::run(|| {
        let mut volume = Volume::mounted(6, "--code rdp");
        copy_tree();
        volume.members.extend(["d6".into(), "d7".into()]);
        under_load(
            &volume,
            "twillfs add mnt d6 d7 | grep /d7; twillfs reshape -k 5 -m 3 --code cauchy mnt",
        );
        assert_layout(5, 3);
        volume.assert_whole();

        volume.members.drain(..3);
        under_load(
            &volume,
            "twillfs reshape -k 3 -m 2 mnt; for old in d0 d1 d2; do twillfs remove mnt $old; done",
        );
        assert_layout(3, 2);
        assert_eq!(status()["members"].as_array().unwrap().len(), 5);
        volume.assert_whole();
    });
}

#[test]
fn a_reshape_keeps_clones_shared_and_holes_empty() {
    sandbox::run(|| {
        let volume = Volume::mounted(4, "-m 1");
        store_noise("mnt/original", 32 * MIB, 1);
        sh("cp mnt/original mnt/clone; truncate -s 10G mnt/sparse; echo end >> mnt/sparse");
        sh("twillfs reshape -k 2 -m 2 mnt");
        eventually("only one copy is left", || {
            number("du -scB1 d?/shards | tail -1 | cut -f1") < 72 * MIB
        });
        volume.assert_survives_any(
            2,
            "cmp mnt/original mnt/clone; tail -c4 mnt/sparse | grep end",
        );
        assert_noise("mnt/clone", 32 * MIB, 1);
    });
}

#[test]
fn a_reshape_resumes_after_a_crash_and_tolerance_is_the_old_one_until_it_ends() {
    sandbox::run(|| {
        let volume = Volume::mounted(5, "-k 4 -m 1");
        copy_tree();
        sh("twillfs unmount mnt; TWILLFS_MEMBER_DELAY_MS=60 twillfs mount d? mnt");
        let mut reshape = shell("exec twillfs reshape -k 3 -m 2 mnt").spawn().unwrap();
        eventually("the job shows", || status()["jobs"][0]["kind"] == "reshape");
        reshape.kill().unwrap();
        reshape.wait().unwrap();
        let during = status();
        assert_eq!(
            (&during["jobs"][0]["kind"], &during["tolerance"]),
            (&"reshape".into(), &1.into())
        );
        refuses(1, "twillfs reshape -k 2 -m 3 mnt", &["reshape"]);
        kill_daemon();
        volume.mount("");
        await_healthy();
        assert_layout(3, 2);
        volume.assert_whole();
    });
}

#[test]
fn with_a_spare_member_a_dead_one_can_be_removed_and_has_no_say_on_return() {
    sandbox::run(|| {
        let mut volume = Volume::mounted(4, "-k 2 -m 1");
        copy_tree();
        sh("mv d0 away");
        eventually("the loss is noticed", || members_in_trouble() == ["d0"]);
        store_noise("mnt/while-degraded", 8 * MIB, 1);
        volume.members.remove(0);
        // What is written now has all its shards on the other three, so it takes a further loss.
        volume.unmount();
        sh("twillfs mount -o ro,salvage d1 d2 mnt");
        assert_noise("mnt/while-degraded", 8 * MIB, 1);
        volume.remount();

        sh("twillfs remove mnt d0; rm -r {.,mnt}/tree/folder2");
        volume.assert_whole();
        volume.unmount();
        sh("mv away d0");
        sh("twillfs mount d0 d1 d2 d3 mnt");
        assert_eq!(status()["members"].as_array().unwrap().len(), 3);
        sh(TREE_IS_INTACT);
    });
}

#[test]
fn a_member_that_was_away_for_an_add_learns_of_it() {
    sandbox::run(|| {
        let mut volume = Volume::with_tree();
        sh("mv d0 away; twillfs add mnt d6");
        volume.unmount();
        sh("mv away d0");
        volume.members.push("d6".into());
        volume.mount("");
        await_healthy();
        volume.assert_whole();
    });
}

#[test]
fn a_rebalance_moves_old_data_onto_a_new_disk() {
    sandbox::run(|| {
        let mut volume = Volume::on_disks(&[200; 3], "");
        store_noise("mnt/file", 240 * MIB, 1);
        sh(
            "mkdir d3; mount -t tmpfs -o size=200m none d3; twillfs add mnt d3; twillfs reshape mnt",
        );
        assert!(number("du -sB1 d3/shards | cut -f1") > 40 * MIB);
        volume.members.remove(0);
        volume.members.push("d3".into());
        volume.remount();
        assert_noise("mnt/file", 240 * MIB, 1);
    });
}

#[test]
fn a_reshape_needs_little_room_beyond_its_result() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[sized(200, 1500); 4], "-k 3 -m 1");
        // As 2+2 this fills four fifths of the volume, so old and new cannot both be there.
        let length = free_bytes("mnt") / 3 * 2 / 5 * 4;
        let written = timed(|| store_noise("mnt/file", length, 1));
        let reshaped = timed(|| drop(sh("twillfs reshape -k 2 -m 2 mnt")));
        figure(format!(
            "{} MiB took {written:.2?} to write and {reshaped:.2?} to reshape",
            length / MIB
        ));
        sh("twillfs unmount mnt; twillfs mount -o ro d1 d3 mnt");
        assert_noise("mnt/file", length, 1);
        volume.unmount();
    });
}

#[test]
fn impossible_changes_are_refused_before_anything_moves() {
    sandbox::run(|| {
        let _volume = Volume::on_disks(&[200; 4], "-k 3 -m 1");
        store_noise("mnt/file", 300 * MIB, 1);
        sh("mkdir full; touch full/precious; twillfs create other0 other1");
        // Or else the worker would trim the shards a few seconds later.
        sh("twillfs compact mnt");
        let before = fingerprint("d?/shards full other?");
        for (code, command, words) in [
            (1, "reshape -k 4 -m 2 mnt", &["6", "4"][..]),
            (2, "reshape -m 1 --code rdp mnt", &["cauchy"]),
            (1, "reshape -k 1 -m 3 mnt", &["MiB"]),
            (1, "remove mnt d0", &["4", "3"]),
            (1, "remove mnt stranger", &["stranger"]),
            (1, "remove mnt 99", &["99"]),
            (1, "add mnt fresh full", &["not empty"]),
            (1, "add mnt d1", &["d1"]),
            (1, "add mnt other0", &["other0"]),
            (1, "add mnt d1/inner", &["inner"]),
            (1, "add mnt mnt/inner", &["inner"]),
            (1, "replace mnt d0 full", &["not empty"]),
            (1, "replace mnt d0 d1", &["d1"]),
            (1, "replace mnt d0", &["d0"]),
        ] {
            refuses(code, &format!("twillfs {command}"), words);
        }
        assert_eq!(fingerprint("d?/shards full other?"), before);
        sh("test ! -e fresh -a ! -e d1/inner -a ! -e mnt/inner");
        assert_layout(3, 1);
    });
}

#[test]
fn a_reshape_keeps_the_code_for_as_long_as_it_fits() {
    sandbox::run(|| {
        let _volume = Volume::mounted(6, "--code rdp");
        for (flags, code) in [("-k 3", "rdp"), ("-m 3", "cauchy")] {
            sh(&format!("twillfs reshape {flags} mnt"));
            assert_eq!(status()["code"], code);
        }
    });
}

#[test]
fn members_whose_paths_are_not_utf_8_can_come_and_go() {
    sandbox::run(|| {
        let _volume = Volume::mounted(3, "");
        store_noise("mnt/file", MIB, 1);
        sh(
            r"twillfs add mnt $'a\xff'; twillfs replace mnt $'a\xff' $'b\xff'
            twillfs remove mnt d0; twillfs unmount mnt
            twillfs mount d1 d2 $'b\xff' mnt; twillfs status mnt",
        );
        assert_noise("mnt/file", MIB, 1);
    });
}
