//! Rot, and members that are stale, hung or read-only.

use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use crate::sandbox::{self, *};
use crate::volume::*;

#[test]
fn a_read_that_meets_rot_gives_the_right_bytes_and_repairs_it() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        rot(&shard_files("d[14]"), 5000, 300_000);
        sh(TREE_IS_INTACT);
        eventually("blocks are repaired", || counter("repaired_blocks") > 0);
        let errors: Vec<bool> = (0..6)
            .map(|index| status()["members"][index]["checksum_errors"] != 0)
            .collect();
        assert!(errors[1] || errors[4]);
        assert!(!(errors[0] || errors[2] || errors[3] || errors[5]));
        sh("twillfs scrub mnt");
        volume.assert_whole();
    });
}

#[test]
fn rot_on_every_member_is_repaired_if_no_range_has_lost_more_than_m() {
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        store_noise("mnt/tree", 24 * MIB, 1);
        sh("cp mnt/tree tree");
        volume.unmount();
        for index in 0..6 {
            rot(
                &shard_files(&format!("d{index}")),
                700_000 * (index + 1),
                1 << 40,
            );
        }
        assert!(count(&json(0, "twillfs scrub --json d?")["repaired_blocks"]) >= 6);
        volume.mount("");
        assert!(count(&status()["last_scrub"]["repaired_blocks"]) >= 6);
        volume.assert_whole();
    });
}

#[test]
fn scrub_mends_labels_metadata_copies_and_lost_or_cut_files() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        volume.unmount();
        rot("d0/label.0 d1/label.1", 20, 1 << 40);
        rot("d2/meta d3/meta", 100, 4096);
        sh(&format!(
            "rm {}; truncate -s 10000 {}",
            shard_files("d4"),
            shard_files("d5")
        ));
        volume.mount("");
        sh("twillfs scrub mnt");
        volume.assert_whole();

        volume.unmount();
        sh("rm d0/label.1 d1/label.0");
        volume.mount("");
        await_healthy();
    });
}

#[test]
fn files_deleted_from_a_member_under_the_daemon_are_put_back() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        sh(&format!(
            "{TREE_IS_INTACT}; rm {} d2/meta d2/journal",
            shard_files("d1")
        ));
        store_noise("mnt/later", MIB, 1);
        eventually("a scrub succeeds", || {
            attempt("twillfs scrub mnt").code == 0
        });
        volume.assert_whole();
    });
}

#[test]
fn damage_beyond_parity_costs_only_that_range_and_is_listed() {
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        sh("mkdir mnt/folder");
        store_noise("mnt/folder/victim", 16 * MIB, 1);
        volume.unmount();
        sh(&format!(
            "for shard in {}; do dd if=/dev/urandom of=$shard bs=64k seek=32 count=1 conv=notrunc; done",
            shard_files("d?")
        ));
        volume.mount("");
        store_noise("mnt/bystander", MIB, 2);

        refuses(
            1,
            "cat mnt/folder/victim > /dev/null",
            &["Input/output error"],
        );
        write_noise("expected", 16 * MIB, 1).unwrap();
        sh("cmp -n 4M expected mnt/folder/victim; cmp -i 12M expected mnt/folder/victim");
        let listed = json(4, "twillfs scrub --json mnt")["damaged_files"].to_string();
        assert_eq!(listed.replace("\"/", "\""), r#"["folder/victim"]"#);
        assert!(
            exits(4, "twillfs status mnt")
                .stdout
                .contains("folder/victim")
        );
        assert!(
            exits(4, "twillfs unmount mnt; twillfs extract d? --to out")
                .stdout
                .contains("folder/victim")
        );
        assert_noise("out/bystander", MIB, 2);

        volume.mount("");
        sh("rm mnt/folder/victim; twillfs scrub mnt; twillfs status mnt");
    });
}

#[test]
fn replace_rebuilds_lost_and_live_members_by_path_or_id() {
    sandbox::run(|| {
        let mut volume = Volume::with_tree();
        let id = count(&status()["members"][4]["id"]);
        sh("rm -r d1 d4; twillfs replace mnt d1/");
        let said = sh(&format!("twillfs replace mnt {id} new4"));
        assert!(said.contains("SOURCE") && said.contains("/new4"), "{said}");
        sh("twillfs replace mnt d0 new0");
        (volume.members[4], volume.members[0]) = ("new4".into(), "new0".into());
        volume.assert_whole();
    });
}

#[test]
fn replace_in_place_waits_for_the_old_lock_but_not_for_ever() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        // As a write that was in flight when the member vanished would hold it.
        let lock_briefly = "exec 3< d1; flock 3; sleep 1 & exec 3<&-";
        sh(&format!(
            "rm -r d1; mkdir d1; {lock_briefly}; twillfs replace mnt d1"
        ));
        let held = "rm -r d1; mkdir d1; flock d1 twillfs replace mnt d1";
        refuses(1, held, &["in use"]);
        sh("twillfs replace mnt d1");
        volume.assert_whole();
    });
}

#[test]
fn replace_in_place_sees_that_a_slow_member_has_just_been_emptied() {
    sandbox::run(|| {
        sh("mkdir slow; twillfs create under0 under1; twillfs mount under? slow");
        let members = ["slow/d0", "d1", "d2"].map(String::from).into();
        Volume { members }.label("").mount("");
        let pid = count(&json(0, "twillfs status --json slow")["pid"]);
        let id = count(&status()["members"][0]["id"]);
        sh(&format!(
            "rm -r slow/d0/*; kill -STOP {pid}; (sleep 1; kill -CONT {pid}) & twillfs replace mnt {id}"
        ));
        await_healthy();
    });
}

#[test]
fn replace_copies_live_data_only() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        store_noise("mnt/dead", 96 * MIB, 1);
        store_noise("mnt/live", 2 * MIB, 2);
        volume.remount_degraded();
        sh("rm mnt/dead; twillfs replace mnt d0");
        assert!(number("du -sB1 d0/shards | cut -f1") < 8 * MIB);
    });
}

#[test]
fn members_that_return_catch_up_by_themselves_each_on_what_it_missed() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        let change = |name: &str| {
            store_noise(&format!("tree/{name}"), 3 * MIB, name.len() as u64);
            sh(&format!("cp tree/{name} mnt/tree; sync mnt/tree/{name}"));
        };
        sh("mv d1 away1");
        change("first");
        sh("mv d2 away2");
        change("second");
        sh("mv away1 d1");
        eventually("d1 is back", || members_in_trouble() == ["d2"]);
        sh("rm -r {.,mnt}/tree/folder3");
        volume.unmount();
        sh("mv away2 d2");
        volume.mount("");
        await_healthy();
        volume.assert_whole();
    });
}

#[test]
fn a_member_restored_from_an_old_copy_revives_nothing() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        volume.unmount();
        sh("cp -a d0 old");
        volume.mount("");
        store_noise("tree/new", 3 * MIB, 9);
        sh("rm -r {.,mnt}/tree/folder1; cp tree/new mnt/tree");
        volume.unmount();
        sh("rm -r d0; mv old d0");
        volume.mount("");
        sh(TREE_IS_INTACT);
        await_healthy();
        volume.assert_whole();
    });
}

#[test]
fn a_mount_does_not_start_out_healthy_with_shard_files_missing() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        volume.unmount();
        sh(&format!(
            "rm {}; TWILLFS_MEMBER_DELAY_MS=20 twillfs mount d? mnt",
            shard_files("d5")
        ));
        assert!(members_in_trouble() == ["d5"] || !sh("find d5/shards -type f").is_empty());
        await_healthy();
    });
}

#[test]
fn a_hung_member_holds_up_neither_reads_nor_writes_nor_status() {
    sandbox::run(|| {
        // One member is on a second volume, whose daemon is then stopped.
        sh("mkdir slow; twillfs create under0 under1; twillfs mount under? slow");
        let members = ["slow/d0", "d1", "d2", "d3", "d4", "d5"]
            .map(String::from)
            .into();
        let volume = Volume { members }.label("");
        volume.mount("");
        copy_tree();
        let start_cold = || {
            sh("twillfs unmount mnt; twillfs unmount slow; twillfs mount under? slow");
            volume.mount(sized("fail_deadline=3", ""));
        };
        let read_all = || drop(sh("cmp tree/large mnt/tree/large"));
        start_cold();
        let normal = timed(read_all);
        start_cold();
        let pid = count(&json(0, "twillfs status --json slow")["pid"]);
        sh(&format!("kill -STOP {pid}"));

        let hung = timed(read_all);
        let answer = timed(|| drop(status()));
        let write = timed(|| store_noise("mnt/during", 8 * MIB, 1));
        figure(format!(
            "read normally {normal:.2?}; with a member hung: read {hung:.2?}, status {answer:.2?}, synced write {write:.2?}"
        ));
        eventually("the member is failed", || members_in_trouble() == ["d0"]);
        sh(&format!("kill -CONT {pid}"));
        await_healthy();
        sh("twillfs scrub mnt; twillfs unmount mnt; twillfs mount -o ro slow/d0 d1 d2 d3 mnt");
        assert_noise("mnt/during", 8 * MIB, 1);
    });
}

#[test]
fn status_answers_while_a_lookup_waits_for_members_that_all_hang() {
    sandbox::run(|| {
        // With no page cache, every read of a member reaches the daemon that is to be stopped.
        sh("mkdir slow; twillfs create under0 under1; twillfs mount -o direct_io under? slow");
        let members = ["slow/d0", "slow/d1", "slow/d2"].map(String::from).into();
        let volume = Volume { members }.label("");
        volume.mount("");
        sh("touch mnt/{1..2000}");
        volume.remount();
        let pid = count(&json(0, "twillfs status --json slow")["pid"]);
        sh(&format!("kill -STOP {pid}"));

        let mut lookups = shell("stat mnt/{1..2000}")
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        thread::sleep(Duration::from_secs(1));
        for _ in 0..2 {
            let status = json(0, "timeout 30 twillfs status --json mnt");
            assert_eq!(status["members"].as_array().unwrap().len(), 3);
        }
        assert!(lookups.try_wait().unwrap().is_none());
        sh(&format!("kill -CONT {pid}"));
        assert!(lookups.wait().unwrap().success());
    });
}

#[test]
fn a_disk_that_turns_read_only_is_failed_released_and_readmitted() {
    sandbox::run(|| {
        let mount_disk = "mount -o loop,errors=remount-ro disk.img d0";
        sh(&format!(
            "truncate -s {}G disk.img; mkfs.ext4 -q disk.img; mkdir d0; {mount_disk}",
            sized(1, 4)
        ));
        let volume = Volume::with_tree();
        sh("echo test > /sys/fs/ext4/$(basename $(findmnt -no SOURCE d0))/trigger_fs_error");
        store_noise("tree/later", 5 * MIB, 1);
        sh("cp tree/later mnt/tree; sync mnt/tree/later");
        eventually("the member is failed", || members_in_trouble() == ["d0"]);
        sh(TREE_IS_INTACT);
        eventually("the disk can be unmounted", || {
            attempt("umount d0").code == 0
        });
        sh(mount_disk);
        await_healthy();
        volume.assert_whole();
    });
}

#[test]
fn a_replace_resumes_after_a_crash() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        volume.unmount();
        sh("rm -r d2; TWILLFS_MEMBER_DELAY_MS=40 twillfs mount d{0..5} mnt");
        let mut replace = shell("twillfs replace mnt d2 2> /dev/null")
            .spawn()
            .unwrap();
        eventually("the job shows", || {
            status()["jobs"][0]["total_bytes"].as_u64() > Some(0)
        });
        kill_daemon();
        assert_eq!(replace.wait().unwrap().code(), Some(1));
        volume.mount("");
        await_healthy();
        volume.assert_whole();
    });
}

#[test]
fn beyond_m_losses_salvage_and_extract_give_what_survives_and_name_the_rest() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        volume.unmount();
        sh("rm -r d0 d2 d4");
        assert_eq!(json(4, "twillfs status --json d{0..5}")["state"], "damaged");
        let listed = exits(4, "twillfs extract d{0..5} --to out").stdout;
        volume.mount("salvage");
        assert_eq!(sh("cd mnt; find tree | sort"), sh("find tree | sort"));
        let mut whole_count = 0;
        for path in sh("find tree -type f").lines() {
            let original = fs::read(path).unwrap();
            match fs::read(format!("mnt/{path}")) {
                Ok(salvaged) => {
                    assert!(salvaged == original, "{path}");
                    assert!(
                        fs::read(format!("out/{path}")).unwrap() == original,
                        "{path}"
                    );
                    whole_count += usize::from(!original.is_empty());
                }
                Err(error) => {
                    assert_eq!(error.raw_os_error(), Some(libc::EIO));
                    assert!(
                        listed.contains(&format!("{path}\n")),
                        "{path} is not listed"
                    );
                }
            }
        }
        assert!(whole_count > 0 && listed.contains("tree/large"));
    });
}

#[test]
fn a_shard_deleted_during_heavy_writing_is_put_back() {
    sandbox::run(|| {
        let _volume = Volume::mounted(3, "");
        store_noise("mnt/old", MIB, 1);
        sh("twillfs compact mnt");
        // Each round makes and removes shard files, so the folder is never quiet.
        sh(r#"lost=$(find d0/shards -type f); rm "$lost"
            until test -s "$lost"; do
                head -c 1M /dev/zero > mnt/new; sync mnt/new; twillfs compact mnt
            done"#);
    });
}

#[test]
fn scrub_and_extract_tell_lost_data_from_their_own_failure() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        store_noise("mnt/file", MIB, 1);
        sh("mknod mnt/device c 1 3");
        volume.unmount();
        sh("chown -R nobody d?; install -d -o nobody out");
        let outcome = exits(1, &format!("{AS_NOBODY} twillfs extract d? --to out"));
        assert!(outcome.stderr.contains("device") && !outcome.stdout.contains("cannot be read"));
        assert_noise("out/file", MIB, 1);
        sh("rm -r d0 d1");
        let scrub = json(4, "twillfs scrub --json d0 d1 d2");
        assert_eq!(scrub["damaged_files"][0], "file");
    });
}
