//! The last commit: each way of stopping a volume, when it can be made and when it cannot.

use std::fs::File;
use std::process::Child;

use crate::sandbox::{self, *};
use crate::volume::*;

const TAKE_AWAY: &str = "mkdir -p away; mv d1 d2 away";
const BRING_BACK: &str = "mv away/* .";

/// Gives the daemon of a volume that commits only when it must.
fn mount_in_foreground() -> Child {
    let script = "exec twillfs mount --foreground -o commit=1h d0 d1 d2 mnt 2> log";
    let daemon = shell(script).spawn().unwrap();
    eventually("it has mounted", || read("log").contains("mounted"));
    await_healthy();
    daemon
}

fn mount_with_a_change_that_cannot_be_committed() -> Child {
    Volume::create(3, "");
    let daemon = mount_in_foreground();
    sh(&format!("echo pending > mnt/file; {TAKE_AWAY}"));
    daemon
}

#[track_caller]
fn assert_exits(code: i32, mut daemon: Child) {
    assert_eq!(daemon.wait().unwrap().code(), Some(code), "{}", read("log"));
    assert_eq!(mount_count(), 0);
}

#[track_caller]
fn assert_change_was_kept() {
    assert_eq!(sh("twillfs mount d? mnt; cat mnt/file"), "pending");
}

/// As the package does, in this sandbox alone.
fn install_umount_helper() {
    sh(
        "mkdir /run/sbin; ln -s \"$TWILLFS\" /run/sbin/umount.fuse.twillfs
        mount -t overlay -o \"lowerdir=/run/sbin:$(realpath /sbin)\" none /sbin",
    );
}

#[test]
fn unmount_refuses_until_the_pending_changes_can_be_committed() {
    sandbox::run(|| {
        let daemon = mount_with_a_change_that_cannot_be_committed();
        refuses(
            1,
            "twillfs unmount mnt",
            &["stays mounted", "members", "--accept-loss"],
        );
        assert_eq!(read("mnt/file"), "pending\n");
        sh(BRING_BACK);
        await_healthy();
        sh("twillfs unmount mnt");
        assert_exits(0, daemon);
        assert_change_was_kept();
    });
}

#[test]
fn accept_loss_unmounts_and_gives_up_only_what_cannot_be_committed() {
    sandbox::run(|| {
        let daemon = mount_with_a_change_that_cannot_be_committed();
        let refusal = exits(1, "twillfs unmount mnt").stderr;
        let warning = exits(0, &offered(&refusal)[0]).stderr;
        assert!(warning.contains("given up"), "{warning}");
        assert_exits(1, daemon);
        sh(&format!("{BRING_BACK}; twillfs mount -o commit=1h d? mnt"));
        sh("echo pending > mnt/file; twillfs unmount --accept-loss mnt");
        assert_change_was_kept();
    });
}

#[test]
fn unmount_waits_for_the_last_log_line_but_not_for_ever() {
    sandbox::run(|| {
        Volume::create(3, "");
        // The daemon cannot write to a pipe until something reads it.
        let mount = "rm -f log; twillfs mount -o log=log d? mnt; rm log; mkfifo log";
        sh(&format!(
            "{mount}; (sleep 1; touch reading; cat log > last) &
            twillfs unmount mnt; test -e reading; wait"
        ));
        assert!(read("last").contains("unmounted"));
        sh(&format!("{mount}; twillfs unmount mnt"));
    });
}

#[test]
fn a_broken_volume_with_nothing_pending_unmounts() {
    sandbox::run(|| {
        Volume::create(3, "");
        for changes in [
            "true",
            "echo synced > mnt/file; sync mnt",
            "rm mnt/file; sync mnt",
        ] {
            sh("rm -f log");
            let daemon = mount_in_foreground();
            sh(&format!("{changes}; {TAKE_AWAY}"));
            eventually("they are missed", || members_in_trouble() == ["d1", "d2"]);
            assert_eq!(exits(0, "twillfs unmount mnt").stderr, "");
            assert_exits(0, daemon);
            sh(BRING_BACK);
        }
    });
}

#[test]
fn the_deferred_freeing_of_a_deleted_file_is_no_pending_change() {
    sandbox::run(|| {
        Volume::create(3, "");
        let daemon = mount_in_foreground();
        let file = write_noise("mnt/file", MIB, 1).unwrap();
        sh(&format!("rm mnt/file; sync mnt; {TAKE_AWAY}"));
        let inodes = || number("df --output=iused mnt | tail -1");
        let before = inodes();
        drop(file);
        eventually("the file is freed", || inodes() < before);
        sh("twillfs unmount mnt");
        assert_exits(0, daemon);
    });
}

#[test]
fn a_commit_that_fails_only_after_the_unmount_is_reported_and_made_later() {
    sandbox::run(|| {
        Volume::create(3, "");
        let daemon = mount_in_foreground();
        // Without the right to unmount, the command runs fusermount3 after its check.
        sh(&format!(
            "mkdir bin; cat > bin/fusermount3 <<'END'; chmod +x bin/*
#!/bin/sh -e
echo pending > mnt/file; {TAKE_AWAY}; touch checked
while mountpoint -q mnt; do sleep 0.05; done
END"
        ));
        let script = "(until test -e checked; do sleep 0.05; done; until umount -i mnt; do sleep 0.05; done) &
            PATH=$PWD/bin:$PATH setpriv --bounding-set -sys_admin twillfs unmount mnt";
        refuses(
            1,
            script,
            &["unmounted, but the last commit failed", "keeps"],
        );
        sh(BRING_BACK);
        assert_exits(0, daemon);
        assert_change_was_kept();
    });
}

#[test]
fn after_a_bare_unmount_only_a_signal_gives_the_changes_up() {
    sandbox::run(|| {
        let mut daemon = mount_with_a_change_that_cannot_be_committed();
        let busy = File::open("mnt/file").unwrap();
        refuses(1, "twillfs unmount --accept-loss mnt", &["busy"]);
        drop(busy);
        sh("fusermount3 -u mnt");
        eventually("the daemon says so", || read("log").contains("keeps"));
        assert!(daemon.try_wait().unwrap().is_none());
        sh(&format!("kill {}", daemon.id()));
        assert_exits(1, daemon);
        assert!(read("log").contains("given up"));
    });
}

#[test]
fn a_new_mount_waits_for_the_changes_that_the_last_daemon_has_kept() {
    sandbox::run(|| {
        let mut daemon = mount_with_a_change_that_cannot_be_committed();
        sh("fusermount3 -u mnt");
        eventually("the daemon says so", || read("log").contains("keeps"));
        sh(BRING_BACK);
        assert_change_was_kept();
        assert!(daemon.wait().unwrap().success());
    });
}

#[test]
fn a_signal_leaves_time_for_members_to_come_back() {
    sandbox::run(|| {
        let daemon = mount_with_a_change_that_cannot_be_committed();
        sh(&format!("kill {}", daemon.id()));
        eventually("a commit fails", || read("log").contains("cannot commit"));
        sh(BRING_BACK);
        assert_exits(0, daemon);
        assert_change_was_kept();
    });
}

#[test]
fn with_the_helper_umount_returns_once_the_disks_can_be_unmounted() {
    sandbox::run(|| {
        install_umount_helper();
        sh("mkdir mnt bound disk; mount -t tmpfs none disk; twillfs create disk/{a,b,c}");
        for mount in ["twillfs mount", "mount -t fuse.twillfs"] {
            // The last is how systemd calls it.
            for umount in ["umount mnt", "umount $PWD/mnt", "umount $PWD/mnt -c"] {
                sh(&format!(
                    "mount --bind disk bound
                    TWILLFS_MEMBER_DELAY_MS=20 {mount} bound/a:bound/b:bound/c mnt
                    head -c 1M /dev/urandom > mnt/file; {umount}; umount bound"
                ));
            }
        }
    });
}

#[test]
fn with_the_helper_umount_refuses_to_put_changes_at_risk_unless_lazy() {
    sandbox::run(|| {
        install_umount_helper();
        let daemon = mount_with_a_change_that_cannot_be_committed();
        refuses(32, "umount $PWD/mnt", &["stays mounted", "--accept-loss"]);
        sh(&format!("umount --lazy mnt; {BRING_BACK}"));
        assert_exits(0, daemon);
        assert_change_was_kept();
    });
}

#[test]
fn with_the_helper_umount_treats_busy_bound_dead_and_users_mounts_as_ever() {
    sandbox::run(|| {
        install_umount_helper();
        Volume::mounted(3, "");
        refuses(32, "exec 3> mnt/file; umount mnt", &["busy"]);
        sh("mkdir bound; mount --bind mnt bound; umount bound; twillfs status mnt");
        kill_daemon();
        sh(&format!(
            "umount mnt; install -d -o nobody home; cd home
            {AS_NOBODY} bash -ec 'mkdir mnt; twillfs create a b c; twillfs mount a b c mnt; umount mnt'"
        ));
        assert_eq!(mount_count(), 0);
    });
}
