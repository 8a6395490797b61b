//! The daemon's own lack of descriptors or threads is never held against a member.

use std::thread;
use std::time::Duration;

use crate::sandbox::{self, *};
use crate::volume::*;

#[track_caller]
fn assert_no_member_was_blamed() {
    await_healthy();
    for member in status()["members"].as_array().unwrap() {
        for errors in ["read_errors", "write_errors", "checksum_errors"] {
            assert_eq!(member[errors], 0, "{member}");
        }
    }
    let log = read("syslog");
    assert!(!log.contains("failed") && !log.contains("is back") && !log.contains("has lost"));
}

/// Starts `load` while the daemon can open nothing, and returns whether it succeeds in the end.
fn starve_during(seconds: u64, load: &str) -> bool {
    let pid = daemon_pid();
    sh(&format!("prlimit --pid {pid} --nofile=3:"));
    let mut load = shell(load).spawn().unwrap();
    thread::sleep(Duration::from_secs(seconds));
    sh(&format!("prlimit --pid {pid} --nofile=1024:"));
    load.wait().unwrap().success()
}

#[test]
fn seventy_two_members_work_with_1024_descriptors() {
    sandbox::run(|| {
        // A small disk makes for small segments, and so for many files.
        sh(
            "mkdir mnt; mount --mkdir -t tmpfs -o size=800m none disk; ulimit -n 1024
            twillfs create -k 32 -m 4 disk/{1..72}; twillfs mount -o direct_io disk/* mnt",
        );
        store_noise("mnt/file", 160 * MIB, 1);
        assert_noise("mnt/file", 160 * MIB, 1);
        let open = number(&format!("ls /proc/{}/fd | wc -l", daemon_pid()));
        assert!(open < 600, "{open}");
        assert_no_member_was_blamed();
    });
}

#[test]
fn reads_and_writes_wait_out_a_brief_lack_of_descriptors() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        store_noise("mnt/old", 4 * MIB, 1);
        volume.remount();
        assert!(starve_during(
            1,
            "dd if=mnt/old of=mnt/new bs=1M conv=fsync status=none"
        ));
        assert_noise("mnt/new", 4 * MIB, 1);
        assert_no_member_was_blamed();
    });
}

#[test]
fn a_long_lack_of_descriptors_is_logged_with_its_remedy_and_fails_no_member() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        volume.mount("fail_deadline=2");
        write_noise("file", MIB, 1).unwrap();
        assert!(starve_during(8, "cp file mnt"));
        sh("sync mnt/file");
        eventually("it is logged", || read("syslog").contains("ulimit -n"));
        assert_no_member_was_blamed();
        volume.remount();
        assert_noise("mnt/file", MIB, 1);
    });
}

#[test]
fn with_too_few_descriptors_a_command_says_so_and_calls_no_member_missing() {
    sandbox::run(|| {
        Volume::create(24, "");
        refuses(1, "ulimit -n 20; twillfs status d*", &["ulimit -n"]);
    });
}

#[test]
fn a_command_that_can_start_no_thread_finds_every_member() {
    sandbox::run(|| {
        // No stack of that size can be mapped.
        sh("export RUST_MIN_STACK=$((1 << 60)); twillfs create d0 d1 d2; twillfs status d?");
    });
}
