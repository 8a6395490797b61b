//! Members that were copied, written to separately or left behind, or that have lost their roots.

use serde_json::Value;

use crate::sandbox::{self, *};
use crate::volume::*;

/// More than one root has room to remember.
const MANY_MOUNTS: usize = 70;

/// Stores a MiB of noise through a mount of its own.
fn store_through(arguments: &str, name: &str, seed: u64) {
    sh(&format!("twillfs mount {arguments} mnt"));
    store_noise(&format!("mnt/{name}"), MIB, seed);
    sh("twillfs unmount mnt");
}

#[track_caller]
fn assert_holds(members: &str, name: &str, seed: u64) {
    sh(&format!("twillfs mount -o ro {members} mnt"));
    assert_noise(&format!("mnt/{name}"), MIB, seed);
    sh("twillfs unmount mnt");
}

fn mount_many_times(arguments: &str) {
    sh(&format!(
        "for _ in {{1..{MANY_MOUNTS}}}; do twillfs mount {arguments} mnt; twillfs unmount mnt; done"
    ));
}

/// A mirror of which only d0 has `left` and only d1 has `right`.
fn fork_a_mirror() {
    Volume::on_disks(&[64; 2], "").unmount();
    store_through("-o force d0", "left", 1);
    store_through("-o force d1", "right", 2);
}

fn wipe_roots(member: &str) {
    sh(&format!(
        "dd if=/dev/zero of={member}/meta bs=4k count=2 conv=notrunc"
    ));
}

/// Copies the members to `twin`, where `precious` is then deleted and another file written.
fn use_a_copy_of(volume: &Volume) {
    store_through(&volume.source(), "precious", 1);
    sh("mkdir twin; cp -a d? twin; twillfs mount twin/* mnt; rm mnt/precious");
    store_noise("mnt/scratch", MIB, 2);
    sh("twillfs compact mnt; twillfs unmount mnt");
}

#[track_caller]
fn assert_refused_untouched(options: &str, members: &str, words: &[&str]) {
    let before = fingerprint(members);
    refuses(
        1,
        &format!("twillfs mount -o {options} {members} mnt"),
        words,
    );
    assert_eq!(fingerprint(members), before);
}

/// Of the mounted volume: this member is set aside for this reason.
#[track_caller]
fn assert_set_aside(index: usize, reason: &str) {
    let member = &status()["members"][index];
    assert_eq!(
        [&member["state"], &member["set_aside"]],
        ["failed", reason],
        "{member}"
    );
    let problem = member["problem"].as_str().unwrap();
    assert!(!problem.contains("not found"), "{problem}");
}

/// Gives the daemon every occasion to write to the members, and unmounts.
fn write_scrub_and_unmount() {
    store_noise("mnt/later", MIB, 9);
    exits(3, "twillfs scrub mnt");
    sh("twillfs unmount mnt");
}

#[test]
fn five_originals_are_refused_with_one_disk_of_a_copy_that_was_used_since() {
    sandbox::run(|| {
        use_a_copy_of(&Volume::create(6, ""));
        assert_refused_untouched("rw", "d0 d1 d2 d3 d4 twin/d5", &["copy"]);
        assert_holds("d?", "precious", 1);
    });
}

#[test]
fn half_a_mirror_mounts_read_only_with_half_of_a_copy_that_was_used_since() {
    sandbox::run(|| {
        use_a_copy_of(&Volume::create(2, ""));
        let before = fingerprint("d0 twin/d1");
        sh("twillfs mount d0 twin/d1 mnt");
        refuses(1, "touch mnt/new", &["Read-only"]);
        let advice = exits(3, "twillfs status mnt").stdout;
        let (look, _) = advice.split_once("twillfs mount -o force").unwrap();
        assert!(look.contains("`force` overwrites"), "{advice}");
        let commands = look.lines().filter(|it| it.starts_with("  twillfs "));
        commands.take(2).for_each(|command| drop(sh(command)));
        assert_noise("mnt/precious", MIB, 1);
        assert_eq!(fingerprint("d0 twin/d1"), before);

        sh("twillfs unmount mnt; twillfs mount -o force,log=log d0 twin/d1 mnt");
        assert!(read("log").contains("d0) is being overwritten"));
    });
}

#[test]
fn diverged_halves_are_refused_together_after_any_number_of_mounts() {
    sandbox::run(|| {
        fork_a_mirror();
        mount_many_times("-o force d0");
        for options in ["rw", "force"] {
            assert_refused_untouched(options, "d0 d1", &["diverged", "d0", "d1"]);
        }
        assert_holds("d0", "left", 1);
        assert_holds("d1", "right", 2);
    });
}

#[test]
fn a_member_that_was_away_for_any_number_of_mounts_catches_up() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[64; 3], "");
        volume.unmount();
        store_through("d0 d1", "missed", 1);
        mount_many_times("d0 d1");
        volume.mount("");
        await_healthy();
        volume.unmount();
        assert_holds("d1 d2", "missed", 1);
    });
}

#[test]
fn a_forked_half_that_has_lost_its_roots_is_never_written_to() {
    sandbox::run(|| {
        fork_a_mirror();
        wipe_roots("d1");
        assert_refused_untouched("rw", "d0 d1", &["d1"]);

        let before = fingerprint("d1");
        sh("twillfs mount -o force d0 d1 mnt");
        assert_set_aside(1, "unproven");
        assert_eq!(status()["members"][0].get("set_aside"), Some(&Value::Null));
        assert_noise("mnt/left", MIB, 1);
        write_scrub_and_unmount();
        assert_eq!(fingerprint("d1"), before);
    });
}

#[test]
fn a_file_never_reads_as_the_bytes_of_the_other_half() {
    sandbox::run(|| {
        fork_a_mirror();
        wipe_roots("d1");
        sh("rm -r d0/shards; twillfs mount -o ro d0 d1 mnt");
        refuses(1, "cat mnt/left > found", &["Input/output error"]);
    });
}

/// Leaves `synced` in the journal of d0 alone, as the last thing before a crash.
fn fsync_on_d0_alone_and_crash(volume: &Volume) {
    volume.mount("force,commit_interval=3600");
    await_healthy();
    sh("mkdir away; mv d[1-9] away");
    eventually("the others are missed", || {
        members_in_trouble() == volume.members[1..]
    });
    let commits = counter("commits");
    sh("echo acknowledged > mnt/synced; sync mnt/synced");
    assert_eq!(counter("commits"), commits);
    kill_daemon();
    sh("umount mnt; mv away/* .");
}

#[track_caller]
fn assert_d0_has_what_was_fsynced() {
    assert_eq!(
        sh("twillfs mount -o ro d0 mnt; cat mnt/synced"),
        "acknowledged"
    );
}

#[test]
fn a_half_whose_only_change_is_in_its_journal_is_refused_with_the_other() {
    sandbox::run(|| {
        fsync_on_d0_alone_and_crash(&Volume::create(2, ""));
        store_through("-o force d1", "right", 2);
        assert_refused_untouched("rw", "d0 d1", &["d0"]);
        assert_d0_has_what_was_fsynced();
    });
}

#[test]
fn a_half_that_crashed_after_one_commit_of_its_own_is_refused_with_the_other() {
    sandbox::run(|| {
        let volume = Volume::create(2, "");
        volume.mount("force,commit_interval=1");
        await_healthy();
        sh("mv d1 away");
        eventually("d1 is missed", || members_in_trouble() == ["d1"]);
        let commits = counter("commits");
        sh("mkdir mnt/committed");
        eventually("it is committed", || counter("commits") > commits);
        kill_daemon();
        sh("umount mnt; mv away d1");

        store_through("-o force d1", "right", 2);
        assert_refused_untouched("rw", "d0 d1", &["d0"]);
        sh("twillfs mount -o ro d0 mnt; test -d mnt/committed");
    });
}

#[test]
fn a_majority_sets_aside_a_member_with_a_journal_record_that_it_lacks() {
    sandbox::run(|| {
        let volume = Volume::create(3, "-k 1 -m 2");
        fsync_on_d0_alone_and_crash(&volume);
        store_through("d1 d2", "right", 2);
        let before = fingerprint("d0");
        volume.mount("");
        assert_set_aside(0, "unproven");
        write_scrub_and_unmount();
        assert_eq!(fingerprint("d0"), before);
        assert_d0_has_what_was_fsynced();
    });
}

#[test]
fn a_member_with_no_root_gives_a_stale_one_no_majority() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "-k 1 -m 2");
        volume.unmount();
        store_through("d1 d2", "newer", 1);
        wipe_roots("d1");
        assert_refused_untouched("rw", "d0 d1", &["d1"]);

        volume.mount("");
        await_healthy();
        volume.unmount();
        assert_holds("d1", "newer", 1);
    });
}

#[test]
fn a_member_with_no_root_is_repaired_by_a_majority_of_others() {
    sandbox::run(|| {
        let volume = Volume::create(3, "-k 1 -m 2");
        store_through("d?", "file", 1);
        wipe_roots("d1");
        volume.mount("");
        await_healthy();
        volume.unmount();
        assert_holds("d1", "file", 1);
    });
}

#[test]
fn when_newer_members_return_to_a_stale_one_the_advice_is_to_remount() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "-k 1 -m 2");
        volume.unmount();
        store_through("d1 d2", "newer", 1);
        let before = fingerprint("d1/* d2/*");
        sh("mkdir away; mv d1 d2 away");
        volume.mount("");
        sh("mv away/* .");

        let log = || read("syslog").to_lowercase();
        eventually("the log says to remount", || {
            assert!(!log().contains("empty"));
            log().contains("remount")
        });
        eventually("both are seen", || {
            (1..3).all(|index| status()["members"][index]["state"] != "missing")
        });
        (1..3).for_each(|index| assert_set_aside(index, "ahead"));
        let report = exits(3, "twillfs status mnt").stdout;
        let advice = report.to_lowercase();
        assert!(advice.contains("remount"), "{advice}");
        for harmful in ["empty", "twillfs replace", "force"] {
            assert!(!advice.contains(harmful), "{advice}");
        }
        assert!(!log().contains("empty"));
        assert_eq!(fingerprint("d1/* d2/*"), before);

        sh(&offered(&report).join("\n"));
        await_healthy();
        assert_noise("mnt/newer", MIB, 1);
    });
}

#[test]
fn a_diverged_member_that_returns_is_shown_as_diverged_and_left_alone() {
    sandbox::run(|| {
        fork_a_mirror();
        let before = fingerprint("d1");
        sh("mkdir away; mount --move d1 away; twillfs mount -o force d0 d1 mnt");
        sh("mount --move away d1");
        eventually("d1 is seen", || {
            status()["members"][1]["state"] != "missing"
        });
        assert_set_aside(1, "diverged");
        assert!(exits(3, "twillfs status mnt").stdout.contains("diverged"));
        write_scrub_and_unmount();
        assert_eq!(fingerprint("d1"), before);
    });
}
