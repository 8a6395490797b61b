//! Members on each kind of backing filesystem.

use std::thread;
use std::time::Duration;

use crate::media::*;
use crate::sandbox::{self, *};
use crate::volume::*;

/// A volume of three members, each in a filesystem that `mount_disk` puts on the folder given.
fn mounted_on(mount_disk: impl Fn(&str)) -> Volume {
    let disks = ["disk0", "disk1", "disk2"];
    disks.into_iter().for_each(mount_disk);
    let members = disks.map(|disk| format!("{disk}/tank")).into();
    let volume = Volume { members }.label("");
    volume.mount("");
    volume
}

/// XFS and btrfs cannot be made small, so ballast takes all but 64 MiB.
fn mount_large(folder: &str, losetup_flags: &str, make: &str) {
    mount_image(folder, 320, losetup_flags, make, "mount");
    let ballast = free_bytes(folder) - 64 * MIB;
    sh(&format!("fallocate -l {ballast} {folder}/ballast"));
}

fn mount_btrfs(folder: &str) {
    mount_large(folder, "", "mkfs.btrfs -q");
}

fn mount_exfat(folder: &str, size_mib: u64) {
    mount_image(folder, size_mib, "", "mkfs.exfat", "mount.exfat-fuse");
}

fn write_lose_replace_and_scrub(volume: &Volume) {
    copy_tree();
    sh("until rm -rf disk1/tank; do :; done");
    eventually("the loss is seen", || status()["state"] == "degraded");
    store_noise("tree/later", MIB + 1, 1);
    sh("cp tree/later mnt/tree; sync mnt/tree/later; twillfs replace mnt disk1/tank");
    volume.assert_whole();

    rot(&shard_files("disk0/tank"), 5000, 300_000);
    assert!(count(&json(0, "twillfs scrub --json mnt")["repaired_blocks"]) > 0);
    volume.assert_whole();
    await_healthy();
}

fn goes_through_a_whole_life_on(mount_disk: fn(&str)) {
    sandbox::run(move || {
        let volume = mounted_on(mount_disk);
        write_lose_replace_and_scrub(&volume);

        let promised = free_bytes("mnt");
        let length = fill("mnt/filler");
        assert!(length > promised / 10 * 9, "{length} of {promised}");
        volume.remount();
        assert_noise("mnt/filler", length, 0);
        sh("rm mnt/filler");
        eventually("the space is back", || {
            free_bytes("mnt") > promised / 10 * 9
        });
        store_noise("mnt/again", promised / 2, 2);
        await_healthy();
        sh(TREE_IS_INTACT);
    });
}

#[test]
fn a_volume_goes_through_its_whole_life_on_ext4() {
    goes_through_a_whole_life_on(|folder| mount_ext4(folder, 64));
}

#[test]
fn a_volume_goes_through_its_whole_life_on_xfs() {
    goes_through_a_whole_life_on(|folder| mount_large(folder, "", "mkfs.xfs -q"));
}

#[test]
fn a_volume_goes_through_its_whole_life_on_sectors_of_16_kib() {
    goes_through_a_whole_life_on(|folder| {
        let make = "mkfs.xfs -q -b size=16384 -s size=16384";
        mount_large(folder, "--sector-size 16384", make);
    });
}

#[test]
fn a_volume_goes_through_its_whole_life_on_btrfs() {
    goes_through_a_whole_life_on(mount_btrfs);
}

#[test]
fn a_volume_goes_through_its_whole_life_on_tmpfs() {
    goes_through_a_whole_life_on(|folder| {
        sh(&format!("mount --mkdir -t tmpfs -o size=48m none {folder}"));
    });
}

#[test]
fn a_volume_goes_through_its_whole_life_on_exfat() {
    goes_through_a_whole_life_on(|folder| mount_exfat(folder, 48));
}

#[test]
fn a_volume_goes_through_its_whole_life_on_fuse() {
    goes_through_a_whole_life_on(|folder| {
        sh(&format!(
            "mount --mkdir -t tmpfs -o size=48m none {folder}.under"
        ));
        Bindfs::mount(folder);
    });
}

#[test]
fn a_filesystem_that_reports_no_size_takes_data() {
    sandbox::run(|| {
        let volume =
            mounted_on(|folder| drop(sh(&format!("mount --mkdir -t ramfs none {folder}"))));
        assert_eq!(free_bytes("disk0"), 0);
        write_lose_replace_and_scrub(&volume);
    });
}

#[test]
fn without_hole_punching_deleted_space_still_comes_back() {
    sandbox::run(|| {
        let volume = mounted_on(|folder| mount_exfat(folder, 512));
        for index in 0..2 {
            store_noise(&format!("mnt/large{index}"), 14 * MIB, 9);
            store_noise(&format!("mnt/small{index}"), MIB, index);
        }
        sh("rm mnt/large?");
        eventually("the members have shrunk", || {
            volume.bytes_on_members() < 14 * MIB
        });
        volume.remount();
        (0..2).for_each(|index| assert_noise(&format!("mnt/small{index}"), MIB, index));
    });
}

#[test]
fn without_direct_io_a_scrub_still_reads_the_disk_and_not_the_cache() {
    sandbox::run(|| {
        let make = "mkfs.xfs -q -b size=16384 -s size=16384";
        mount_image("disk", 320, "--sector-size 16384", make, "mount");
        let members = ["disk/d0", "d1"].map(String::from).into();
        Volume { members }.label("").mount("");
        store_noise("mnt/file", 4 * MIB, 1);
        sh("twillfs scrub mnt");
        let sectors_read =
            || number("awk '{print $3}' /sys/block/$(basename $(findmnt -no SOURCE disk))/stat");
        let before = sectors_read();
        sh("twillfs scrub mnt");
        assert!((sectors_read() - before) * 512 >= 4 * MIB);
    });
}

#[test]
fn on_a_full_btrfs_the_metadata_journal_and_reserve_can_be_written_in_place() {
    sandbox::run(|| {
        mount_btrfs("disk");
        // New files inherit compression, which rules out writing in place.
        sh("mkdir disk/d0; chattr +c disk/d0");
        let members = ["disk/d0", "d1"].map(String::from).into();
        let volume = Volume { members }.label("");
        volume.mount("");
        volume.unmount();
        crowd_out("disk");
        sh("for file in meta journal reserve; do
                lsattr -l disk/d0/$file | grep -q No_COW
                dd if=disk/d0/$file of=disk/d0/$file bs=4k conv=notrunc,fsync
            done");
    });
}

#[test]
fn a_small_read_goes_around_a_hung_btrfs() {
    sandbox::run(|| {
        // Small nodes, so that the checksums of distant parts of a shard are read separately.
        let pausable = |index| {
            let store = Bindfs::mount(&format!("store{index}"));
            // Mounted inside the filesystem that holds its image, it could never be let go.
            let folder = format!("disk{index}");
            sh(&format!("ln -s store{index}/image {folder}.img"));
            mount_image(&folder, 2048, "", "mkfs.btrfs -q -n 4096", "mount");
            (store, folder)
        };
        let disks = [0, 1].map(pausable);
        let members = disks.iter().map(|it| format!("{}/tank", it.1)).collect();
        let volume = Volume { members }.label("");
        volume.mount("");
        write_noise("file", 24 * MIB, 1).unwrap();
        sh("cp file mnt");
        volume.unmount();
        for (_, folder) in &disks {
            sh(&format!(
                "umount {folder}; mount -o loop {folder}.img {folder}"
            ));
        }
        volume.mount("direct_io");
        await_healthy();
        let compare_at = |mib: u64| {
            let page = format!("bs=4k count=1 skip={} status=none", mib * 256);
            format!("cmp <(dd if=file {page}) <(dd if=mnt/file {page})")
        };
        sh(&compare_at(0));
        // One of the two has the data, and the other the parity.
        for ((store, _), mib) in disks.iter().zip([10, 20]) {
            store.pause();
            let mut reader = shell(&compare_at(mib)).spawn().unwrap();
            eventually("the read ends", || reader.try_wait().unwrap().is_some());
            store.resume();
            assert!(reader.wait().unwrap().success());
        }
    });
}

#[test]
fn our_own_deletes_on_fuse_start_no_audit() {
    sandbox::run(|| {
        let _disk = Bindfs::mount("disk");
        let members = ["disk/d0", "d1"].map(String::from).into();
        Volume { members }.label("").mount("");
        await_healthy();
        // An audit would mend this, and nothing else looks at it.
        let spoil_label = || rot("disk/d0/label.1", 20, 1 << 40);
        spoil_label();
        let mut audits = 0;
        for seed in 0..8 {
            store_noise("mnt/file", MIB, seed);
            sh("rm mnt/file; twillfs compact mnt");
            thread::sleep(Duration::from_secs(1));
            if counter("repaired_blocks") > audits {
                audits += 1;
                spoil_label();
            }
        }
        // On a busy machine the mount's own audit may be late, or a close may take effect late.
        assert!(audits <= 2, "{audits} of 8 deletes started an audit");
        sh("touch disk/d0/stray");
        eventually("there is an audit", || counter("repaired_blocks") > audits);
    });
}
