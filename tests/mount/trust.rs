//! Whatever the disks together could yield, they still can after twillfs has run, and `status`
//! tells the truth about them.

mod histories;
mod jobs;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use serde_json::Value;

use crate::sandbox::{self, *};
use crate::volume::*;

/// Every call on the ext4 filesystem at `path` fails from now on, as if its disk had died.
fn shut_down_ext4(path: &str) {
    const SHUTDOWN: libc::Ioctl = libc::_IOR::<u32>(b'X' as u32, 125);
    const WITHOUT_FLUSHING: u32 = 2;
    let folder = File::open(path).unwrap();
    // SAFETY: the call reads one u32 through the pointer.
    let outcome = unsafe { libc::ioctl(folder.as_raw_fd(), SHUTDOWN, &WITHOUT_FLUSHING) };
    assert_eq!(outcome, 0, "{}", std::io::Error::last_os_error());
}

fn mounted_in(folder: &str, member_count: usize) -> Volume {
    let members = (0..member_count).map(|index| format!("{folder}/d{index}"));
    let volume = Volume {
        members: members.collect(),
    }
    .label("");
    volume.mount("");
    volume
}

#[test]
fn with_every_disk_dead_status_says_damaged() {
    sandbox::run(|| {
        sh(
            "truncate -s 1G disk.img; mkfs.ext4 -q disk.img; mkdir disk; mount -o loop disk.img disk",
        );
        let volume = mounted_in("disk", 6);
        store_noise("mnt/old", MIB, 1);
        volume.remount();
        shut_down_ext4("disk");
        exits(1, "dd if=/dev/zero of=mnt/new bs=400k count=1 conv=fsync");

        // No read comes first, since one that fails would tell the daemon.
        let noticed = eventually("status says damaged", || status()["state"] == "damaged");
        figure(format!("status said damaged after {noticed:.2?}"));
        exits(4, "twillfs status mnt");
        refuses(1, "cat mnt/old > /dev/null", &["Input/output error"]);
    });
}

#[test]
fn while_commits_fail_status_is_not_healthy_and_says_why() {
    sandbox::run(|| {
        sh("mkdir disk; mount -t tmpfs -o size=256m,nr_inodes=64 none disk");
        let volume = mounted_in("disk", 3);
        await_healthy();

        // With no inode left for a shard file, the members work and yet take no data.
        // A reserve would be renamed to one, so those go too.
        sh("mkdir disk/neighbour; ! touch disk/neighbour/{1..64}");
        sh("for member in disk/d?; do mv $member/reserve disk/neighbour/${member#disk/}; done");
        write_noise("mnt/file", MIB, 1).unwrap();
        eventually("a commit fails", || {
            read("syslog").contains("cannot commit")
        });
        let failing = json(3, "twillfs status --json mnt");
        assert!(failing["commit_error"].is_string(), "{failing}");

        sh("rm -r disk/neighbour");
        await_healthy();
        assert_eq!(status().get("commit_error"), Some(&Value::Null));
        volume.remount();
        assert_noise("mnt/file", MIB, 1);
    });
}

/// Stops the daemon, whose `fail_deadline` is one second, while `load` keeps slow members busy.
fn assert_pause_fails_no_member(pause: Duration, load: &str) {
    let volume = Volume::on_disks(&[128; 3], "-k 1 -m 2");
    store_noise("mnt/file", 32 * MIB, 1);
    volume.unmount();
    sh("TWILLFS_MEMBER_DELAY_MS=20 twillfs mount -o fail_deadline=1 d? mnt");
    await_healthy();
    let pid = daemon_pid();
    let mut busy = shell(&format!("until [ -e enough ]; do {load}; done"))
        .spawn()
        .unwrap();
    thread::sleep(Duration::from_millis(300));
    sh(&format!("kill -STOP {pid}"));
    thread::sleep(pause);
    sh(&format!("kill -CONT {pid}"));

    // A member that was failed would be readmitted, and so healthy again, within a second.
    for _ in 0..20 {
        assert_eq!(members_in_trouble(), [""; 0]);
        thread::sleep(Duration::from_millis(50));
    }
    sh("touch enough");
    assert!(busy.wait().unwrap().success());
    assert!(!read("syslog").contains("is back"));
}

#[test]
fn a_pause_of_the_daemon_fails_no_member_that_was_being_read() {
    sandbox::run(|| {
        let reads = "seq 0 4 28 | xargs -P8 -I@ dd if=mnt/file of=/dev/null iflag=direct bs=1M skip=@ count=4 status=none";
        assert_pause_fails_no_member(Duration::from_secs(2), reads);
    });
}

/// When all members are silent at once, they are given six times `fail_deadline`.
#[test]
fn a_long_pause_of_the_daemon_fails_no_member_when_all_were_being_written() {
    sandbox::run(|| {
        let writes = "dd if=/dev/zero of=mnt/busy bs=4M count=1 conv=fsync,notrunc status=none";
        assert_pause_fails_no_member(Duration::from_millis(6500), writes);
    });
}
