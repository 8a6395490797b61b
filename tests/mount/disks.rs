//! Members that share a physical disk or a pool of space, and mountpoints that lack their disk.

use std::collections::BTreeSet;

use crate::sandbox::{self, *};
use crate::volume::*;

/// Runs `script` with each of `names` a variable that names a blank loop device, and gives those
/// names. A device is detached once nothing is mounted from it.
fn with_loop_devices(names: &str, script: &str) -> Vec<String> {
    let attached = sh(&format!(
        r#"node() {{ test -e "$1" || mknod "$1" b $(tr : ' ' < "/sys/class/block/${{1#/dev/}}/dev"); }}
        attached=()
        trap 'losetup -d "${{attached[@]}}"' EXIT
        for name in {names}; do
            truncate -s 1G $name.img
            # Another test may take the free device first.
            for _ in {{1..20}}; do
                free=$(losetup -f | cut -d' ' -f1); node $free
                losetup -P $free $name.img && break
            done
            losetup -j $name.img | grep -q "^$free:"
            attached+=($free); declare $name=$free
        done
        {{ {script}; }} >&2
        echo "${{attached[@]}}""#
    ));
    attached.split(' ').map(String::from).collect()
}

/// Mounts partitions of one disk at `p1` and so on, and gives the name of the disk.
fn partitions(count: usize) -> String {
    let script = format!(
        "for n in {{1..{count}}}; do
            addpart $disk $n $((n * 409600 - 407552)) 409600; node ${{disk}}p$n
            mkfs.ext4 -q ${{disk}}p$n; mkdir p$n
            # Or ext4 would read the disk by itself, some seconds later.
            mount -o noinit_itable,no_prefetch_block_bitmaps ${{disk}}p$n p$n
        done"
    );
    with_loop_devices("disk", &script).remove(0)
}

fn volume_in(folders: &str, flags: &str) -> Volume {
    let members = folders.split(' ').map(|it| format!("{it}/tank")).collect();
    let volume = Volume { members }.label(flags);
    volume.mount("");
    volume
}

/// In members, and in disks.
fn tolerances() -> [u64; 2] {
    let status = status();
    ["tolerance", "disk_tolerance"].map(|name| count(&status[name]))
}

#[track_caller]
fn assert_no_segment_is_on_both(folders: [&str; 2]) {
    let [left, right] = folders.map(|folder| {
        let names = sh(&format!(
            "find {folder}/tank -path '*/shards/*' -type f -printf '%f\\n'"
        ));
        BTreeSet::from_iter(names.lines().map(String::from))
    });
    assert!(left.is_disjoint(&right), "{left:?} {right:?}");
}

#[test]
fn partitions_of_one_disk_are_warned_of_wherever_members_are_named_or_shown() {
    sandbox::run(|| {
        let disk = partitions(3);
        small_disks("a b");
        let warning = format!("share a disk ({disk})");
        let says = |script: &str, members: &str| {
            let said = sh(&format!("{{ {script}; }} 2>&1 | sed \"s|$PWD/||g\""));
            assert!(said.contains(&format!(" {members} {warning}")), "{said}");
        };
        says("twillfs create a/t p1/t p2/t", "p1/t, p2/t");
        says("twillfs status a/t p[12]/t", "p1/t, p2/t");
        sh("mkdir mnt; twillfs mount -o log=log a/t p[12]/t mnt");
        says("cat log", "p1/t, p2/t");
        assert_eq!(tolerances(), [1, 0]);
        let members = &status()["members"];
        assert!(members[0]["device"].is_null() && members[1]["device"] == *disk);
        assert!(members[1].get("serial").unwrap().is_null());
        let metrics = sh("twillfs metrics mnt");
        sh("twillfs metrics mnt | grep '^twillfs_disk_tolerance{.*} 0$'");
        assert!(metrics.contains(&format!(r#"/p1/t",device="{disk}",serial=""}} 1"#)));

        assert_eq!(exits(0, "twillfs replace mnt p2/t b/t").stderr, "");
        assert!(!sh("twillfs status mnt").contains("share"));
        assert_eq!(tolerances(), [1, 1]);
        says("twillfs add mnt p2/t", "p1/t, p2/t");
        says("twillfs replace mnt a/t p3/t", "p1/t, p2/t, p3/t");
        says("twillfs status mnt", "p1/t, p2/t, p3/t");
    });
}

#[test]
fn finding_the_disk_of_a_member_reads_nothing_from_it() {
    sandbox::run(|| {
        let disk = partitions(2).replace("/dev", "/sys/block");
        let reads = || sh(&format!("awk '{{print $1}}' {disk}/stat"));
        volume_in("p1 p2", "").unmount();
        sh("twillfs mount p?/tank mnt; rm -r p2/tank/*");
        eventually("the loss shows", || members_in_trouble() == ["tank"]);
        let before = reads();
        // The daemon opens the empty directory twice a second.
        sh("sleep 1.2; twillfs metrics mnt");
        assert_eq!(reads(), before);
        sh("{ twillfs status mnt || true; } | grep 'missing .* /dev/loop.*p2/tank'");
    });
}

#[test]
fn shards_stay_off_a_shared_disk_through_writes_rebuilds_and_removals() {
    sandbox::run(|| {
        // The partitions are by far the emptiest.
        partitions(3);
        small_disks("a b c d e");
        let _volume = volume_in("p1 p2 a b c d e", "-k 2 -m 1");
        store_noise("mnt/file", 16 * MIB, 1);
        assert_no_segment_is_on_both(["p1", "p2"]);
        assert_eq!(tolerances(), [1, 1]);

        sh("twillfs remove mnt a/tank; twillfs reshape mnt");
        assert_no_segment_is_on_both(["p1", "p2"]);
        sh("rm -r b/tank; twillfs replace mnt b/tank p3/tank; twillfs add mnt a/tank");
        for pair in [["p1", "p2"], ["p1", "p3"], ["p2", "p3"]] {
            assert_no_segment_is_on_both(pair);
        }
        assert_eq!(tolerances(), [1, 1]);
        sh("twillfs unmount mnt; twillfs mount -o salvage {a,c,d,e}/tank mnt");
        assert_noise("mnt/file", 16 * MIB, 1);
    });
}

#[test]
fn disk_tolerance_follows_the_shards_and_the_majority() {
    sandbox::run(|| {
        partitions(2);
        small_disks("a b c");
        let _volume = volume_in("p1 p2 a", "");
        store_noise("mnt/file", 8 * MIB, 1);
        sh("twillfs add mnt b/tank c/tank");
        assert_eq!(tolerances(), [1, 0], "the old shards still share");
        sh("twillfs reshape mnt");
        assert_no_segment_is_on_both(["p1", "p2"]);
        assert_eq!(tolerances(), [1, 1]);
        sh("twillfs remove mnt c/tank");
        assert_no_segment_is_on_both(["p1", "p2"]);
        assert_eq!(tolerances(), [1, 0], "two of four are no majority");
    });
}

#[test]
fn a_volume_is_mounted_and_rebuilt_after_one_disk_took_more_than_m_members() {
    sandbox::run(|| {
        small_disks("shared a b c");
        let volume = volume_in("shared/1 shared/2 a b c", "-k 2 -m 1");
        store_noise("mnt/file", 8 * MIB, 1);
        assert_eq!(tolerances(), [1, 1]);
        sh("rm -r shared/*");
        eventually("the loss shows", || members_in_trouble().len() == 2);
        exits(3, "twillfs status mnt");
        volume.remount();
        let report = exits(3, "twillfs status mnt").stdout;
        for command in report.lines().filter(|it| it.starts_with("  twillfs ")) {
            sh(command);
        }
        await_healthy();
        volume.remount();
        assert_noise("mnt/file", 8 * MIB, 1);
    });
}

#[test]
fn subvolumes_bind_mounts_and_overlays_draw_on_the_pool_under_them() {
    sandbox::run(|| {
        let disks = with_loop_devices(
            "one two",
            "mkfs.btrfs -qK -d single -m raid1 $one $two; mkdir pool mounted bound overlay
            mount -o device=$two $one pool
            for name in a b c; do btrfs subvolume create pool/$name; done
            mkdir pool/c/{plain,lower,upper,work}
            mount -o subvol=b $one mounted; mount --bind pool/c/plain bound
            c=$PWD/pool/c; mount -t overlay -o lowerdir=$c/lower,upperdir=$c/upper,workdir=$c/work none overlay",
        );
        let _volume = volume_in("pool/a mounted bound overlay", "-k 3 -m 1");
        let share = free_bytes("mnt") as f64 / free_bytes("pool") as f64;
        assert!((0.65..0.75).contains(&share), "{share}");
        let status = status();
        assert_eq!(status["warnings"].as_array().unwrap().len(), 1);
        for member in status["members"].as_array().unwrap() {
            let found = member["device"].as_str().unwrap().split(',');
            assert_eq!(
                BTreeSet::from_iter(found),
                disks.iter().map(String::as_str).collect()
            );
        }

        sh("twillfs unmount mnt; mount -t tmpfs none /sys");
        let blind = json(
            0,
            "twillfs status --json {pool/a,mounted,bound,overlay}/tank",
        );
        assert_eq!(blind["disk_tolerance"], 0);
        assert!(blind["members"][0]["device"].is_null());
        assert!(
            blind["warnings"][0]
                .as_str()
                .unwrap()
                .contains("overlay/tank share a disk,")
        );
    });
}

#[track_caller]
fn assert_refused_as_bare(command: &str, cause: &str) {
    refuses(
        1,
        command,
        &["bare mountpoint", cause, "mount the disk", "--force"],
    );
}

#[test]
fn the_advised_replace_is_refused_until_a_disk_is_mounted() {
    sandbox::run(|| {
        small_disks("a b c");
        let volume = volume_in("a b c", "");
        store_noise("mnt/file", MIB, 1);
        sh("umount -l b");
        let advice = || {
            eventually("the loss shows", || members_in_trouble() == ["tank"]);
            exits(3, "twillfs status mnt").stdout
        };
        for cause in ["nothing is mounted at", "other members have a disk"] {
            let report = advice();
            assert!(
                report.contains("mount a new one in its place first"),
                "{report}"
            );
            assert_refused_as_bare(report.lines().last().unwrap(), cause);
            assert_refused_as_bare("twillfs add mnt b/tank", cause);
            assert_refused_as_bare(
                "twillfs replace mnt b/tank b/other",
                "nothing is mounted at",
            );
            // The next mount has never seen the disk.
            volume.remount();
        }
        // An automounter removes the mountpoint too.
        assert_refused_as_bare("rmdir b; twillfs replace mnt b/tank", "b/tank");
        sh("test ! -e b");

        small_disks("b");
        let report = advice();
        assert!(!report.contains("No disk"), "{report}");
        sh(report.lines().last().unwrap());
        await_healthy();
        sh("umount -l c; twillfs replace --force mnt c/tank");
        await_healthy();
        sh("rm -r c/tank; twillfs replace mnt c/tank");
        volume.remount();
        assert_noise("mnt/file", MIB, 1);
    });
}

#[test]
fn a_new_disk_that_was_never_mounted_is_refused_and_a_plain_folder_is_not() {
    sandbox::run(|| {
        small_disks("a b c");
        let _volume = volume_in("a b c", "");
        sh("mkdir -p empty made/tank home/other; ln -s empty link");
        for path in ["empty", "empty/tank", "made/tank", "typo/tank", "link/tank"] {
            assert_refused_as_bare(&format!("twillfs add mnt {path}"), "beside it");
        }
        assert_refused_as_bare("twillfs replace mnt a/tank empty/tank", "beside it");
        sh(
            r#"mkdir etc; mount -t tmpfs none etc; mkdir etc/{upper,work}
            mount -t overlay -o lowerdir=/etc,upperdir=etc/upper,workdir=etc/work none /etc
            printf '%s\n' '#old '$PWD/home "LABEL=usb  $PWD/home/my\\040usb/ ext4 nofail" > /etc/fstab"#,
        );
        assert_refused_as_bare("twillfs add mnt 'home/my usb/tank'", "/etc/fstab");
        assert_eq!(
            sh("find empty made home -mindepth 1"),
            "made/tank\nhome/other"
        );

        sh("twillfs add mnt home/tank; twillfs add --force mnt empty/tank");
        assert_eq!(status()["members"].as_array().unwrap().len(), 5);
    });
}

#[test]
fn plain_folders_on_one_filesystem_are_replaced_without_a_flag() {
    sandbox::run(|| {
        let volume = volume_in("a b c", "");
        sh("rm -r a; twillfs replace mnt a/tank; twillfs unmount mnt; rm -r b/tank");
        volume.mount("");
        assert!(!exits(3, "twillfs status mnt").stdout.contains("No disk"));
        sh("twillfs replace mnt b/tank; mkdir d; twillfs add mnt d/tank");
        assert_eq!(tolerances(), [1, 0]);
    });
}
