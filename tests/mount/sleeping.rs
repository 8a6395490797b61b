//! Disks may sleep while a volume is idle, and take their time to wake.

use std::thread;
use std::time::{Duration, Instant};

use crate::media::*;
use crate::sandbox::{self, *};
use crate::volume::*;

fn volume_on_bindfs() -> (Volume, [Bindfs; 3]) {
    let disks = ["disk0", "disk1", "disk2"];
    let members = disks.map(|disk| format!("{disk}/tank")).into();
    let disks = disks.map(Bindfs::mount);
    (Volume { members }.label(""), disks)
}

fn start_a_synced_write() -> std::process::Child {
    let mut write = shell("dd if=/dev/zero of=mnt/new bs=1M count=4 conv=fsync status=none");
    write.spawn().unwrap()
}

#[track_caller]
fn assert_never_degraded() {
    await_healthy();
    let log = read("syslog");
    assert!(!log.contains("degraded") && !log.contains("is back"));
}

#[test]
fn a_disk_that_takes_13_s_to_wake_is_read_around_and_not_failed() {
    sandbox::run(|| {
        let (volume, [sleeper, _second, _third]) = volume_on_bindfs();
        volume.mount("");
        store_noise("mnt/old", 4 * MIB, 1);
        volume.remount();
        sleeper.pause();
        let wakes = Instant::now() + Duration::from_secs(13);
        let mut write = start_a_synced_write();
        thread::sleep(Duration::from_secs(1));
        assert_noise("mnt/old", 4 * MIB, 1);
        thread::sleep(wakes.saturating_duration_since(Instant::now()));
        sleeper.resume();
        assert!(write.wait().unwrap().success());
        assert_never_degraded();
    });
}

#[test]
fn the_last_of_several_disks_to_wake_gets_a_deadline_of_its_own() {
    sandbox::run(|| {
        let (volume, disks) = volume_on_bindfs();
        volume.mount("fail_deadline=4");
        disks.iter().for_each(Bindfs::pause);
        let mut write = start_a_synced_write();
        for (disk, milliseconds) in disks.iter().zip([4000, 0, 1500]) {
            thread::sleep(Duration::from_millis(milliseconds));
            disk.resume();
        }
        assert!(write.wait().unwrap().success());
        assert_never_degraded();
    });
}

#[test]
fn a_disk_that_does_not_wake_with_the_others_is_failed() {
    sandbox::run(|| {
        let (volume, disks) = volume_on_bindfs();
        volume.mount("fail_deadline=2");
        disks.iter().for_each(Bindfs::pause);
        let mut write = start_a_synced_write();
        thread::sleep(Duration::from_millis(1500));
        disks[1..].iter().for_each(Bindfs::resume);
        assert!(write.wait().unwrap().success());
        assert_eq!(status()["members"][0]["state"], "failed");
        disks[0].resume();
        await_healthy();
    });
}

/// Fails unless the devices under these folders get no request while the volume is being watched.
#[track_caller]
fn assert_disks_can_sleep(folders: &str) {
    let requests = || {
        sh(&format!(
            "for folder in {folders}; do
                 echo $folder $(cat /sys/block/$(basename $(findmnt -no SOURCE $folder))/stat)
             done"
        ))
    };
    let watch = |seconds| {
        let began = Instant::now();
        while began.elapsed().as_secs() < seconds {
            status();
            sh("twillfs metrics mnt");
            thread::sleep(Duration::from_millis(500));
        }
    };
    // First the work that is put off: ours, and then that of the backing filesystems.
    sh("twillfs compact mnt");
    watch(4);
    sh(&format!("sync -f {folders}; sync -f {folders}"));
    let before = requests();
    watch(sized(7, 300));
    assert_eq!(requests(), before);
}

#[test]
fn an_idle_healthy_volume_causes_no_block_io() {
    sandbox::run(|| {
        mount_ext4("disk", 128);
        let members = (0..3).map(|index| format!("disk/d{index}")).collect();
        Volume { members }.label("").mount("");
        store_noise("mnt/file", 4 * MIB, 1);
        assert_disks_can_sleep("disk");
    });
}

#[test]
fn absent_read_only_full_and_set_aside_members_cause_no_block_io_and_still_come_back() {
    sandbox::run(|| {
        let troubled = ["absent", "readonly", "full", "aside"];
        troubled.iter().for_each(|disk| mount_ext4(disk, 32));
        mount_ext4("sound", 128);
        let troubled_members = troubled.iter().map(|disk| format!("{disk}/{disk}"));
        let sound_members = (0..5).map(|index| format!("sound/d{index}"));
        let members = troubled_members.chain(sound_members).collect();
        let volume = Volume { members }.label("-k 5 -m 4");
        sh(&format!(
            "mkdir twin; cp -a {} twin; twillfs mount twin/* mnt; touch mnt/other; twillfs unmount mnt",
            volume.source()
        ));
        sh("mount -o remount,ro readonly");
        volume.mount("");
        sh(
            "mv absent/{absent,away}; cp -a twin/aside aside/twin; mv aside/{aside,away}; mv aside/{twin,aside}",
        );
        // It returns with shards to catch up on, and no room for them.
        sh("mv full/{full,away}");
        store_noise("mnt/file", 12 * MIB, 1);
        crowd_out("full");
        sh("mv full/{away,full}");
        eventually("one is stale", || {
            status()["members"][2]["state"] == "stale"
        });
        eventually("one is set aside", || {
            status()["members"][3]["set_aside"].is_string()
        });
        assert_eq!(members_in_trouble(), troubled);

        assert_disks_can_sleep("absent readonly full aside sound");

        sh("mv absent/{away,absent}; mount -o remount,rw readonly; rm full/neighbour*");
        sh("mv aside/{aside,twin}; mv aside/{away,aside}");
        await_healthy();
    });
}
