//! The commands of docs/migrating.md, on disks with no more room than it asks for.

use crate::manual;
use crate::sandbox::{self, *};
use crate::volume::*;

const PAGE: &str = "docs/migrating.md";
const FILES_PER_DISK: u64 = 20;
/// The root is left out, since each disk has its own.
const POOL_IS_INTACT: &str = "rsync -aHAX --checksum --delete --dry-run --itemize-changes \
    pool/* pool/.hidden? mnt | diff /dev/null -";

fn room(data_bytes: u64, k: u64) -> u64 {
    let formula = "room(D, k) = 1.05 × D / k + 8 MiB + 1 KiB for each file";
    assert!(manual::file(PAGE).contains(formula));
    data_bytes * 105 / 100 / k + 8 * MIB + 4 * FILES_PER_DISK * 1024
}

/// Makes the data disks and the parity disk, and in `pool` a copy of what mergerfs would show.
/// Gives the bytes on each data disk.
fn make_disks(sizes_mib: &[u64]) -> Vec<u64> {
    sh("mount -t tmpfs none /mnt; mkdir pool mnt");
    let make_disk = |(disk, size_mib): (u64, &u64)| {
        let top = format!("/mnt/disk{disk}");
        sh(&format!(
            "mkdir {top}; mount -t tmpfs -o mode=755 none {top}; mkdir -p {top}/{{films,'-my {disk}'/empty}}"
        ));
        write_noise(
            format!("{top}/films/large{disk}"),
            (size_mib - 1) * MIB,
            disk,
        )
        .unwrap();
        for index in 0..FILES_PER_DISK - 4 {
            let path = format!("{top}/-my {disk}/small{index}");
            write_noise(path, index * 8_191, disk * 100 + index).unwrap();
        }
        sh(&format!(
            "cd {top}; echo {disk} > .hidden{disk}; ln films/large{disk} hard{disk}; ln -s films link{disk}
             truncate -s 40M sparse{disk}; echo middle >> sparse{disk}; truncate -s 48M sparse{disk}
             chown nobody:nogroup hard{disk}; setfattr -n user.note -v {disk} hard{disk} ./-my*
             setfacl -m u:daemon:rw sparse{disk}; setfacl -m d:g:daemon:rx films
             touch -d '2001-02-0{disk}' films; cp -a . \"$OLDPWD/pool\"
             mkdir lost+found; echo {disk} > snapraid.content"
        ));
        number(&format!(
            "du -sB1 --exclude snapraid.content {top} | cut -f1"
        ))
    };
    let data = (1..).zip(sizes_mib).map(make_disk).collect();
    sh("mkdir /mnt/parity1; mount -t tmpfs none /mnt/parity1");
    write_noise("/mnt/parity1/snapraid.parity", 8 * MIB, 0).unwrap();
    data
}

fn resize(disk: &str, bytes: u64) {
    sh(&format!("mount -o remount,size={bytes} /mnt/{disk}"));
}

/// Runs the page's preparations, and gives its definition of `move`.
fn prepare() -> String {
    let blocks = manual::blocks(PAGE, "Prepare", "sh");
    let [give_up_parity, list_clashes, define_move] = blocks.try_into().unwrap();
    sh(&give_up_parity);
    assert_eq!(sh(&list_clashes), "");
    define_move
}

/// A user's shell does not stop at an error.
fn typed(define_move: &str, line: &str) -> String {
    format!("set +euo pipefail\n{define_move}{line}")
}

/// Follows one way to its end. After each line the volume must survive `tolerance` losses.
fn migrate(way: &str, tolerance: u64) {
    let define_move = prepare();
    let commands = manual::blocks(PAGE, way, "sh").concat();
    for line in commands.lines() {
        sh(&typed(&define_move, line));
        if line.starts_with("move") {
            let status = json(0, "twillfs status --json /mnt/tank");
            assert!(count(&status["tolerance"]) >= tolerance, "{line}");
        }
    }
    sh(&manual::blocks(PAGE, "Finish", "sh").concat());
    let left = "find /mnt/*/ -mindepth 1 -maxdepth 1 ! -name tank ! -name lost+found";
    assert_eq!(sh(left), "");

    let members = sh("ls -d /mnt/*/tank");
    let volume = Volume {
        members: members.lines().map(String::from).collect(),
    };
    volume.mount("");
    assert_eq!(sh("ls -A mnt"), sh("ls -A pool"));
    assert!(number("du -cB1 mnt/sparse? | tail -1 | cut -f1") < MIB);
    assert_eq!(status()["disk_tolerance"], 2);
    volume.assert_survives_any(2, POOL_IS_INTACT);
    volume.unmount();
}

#[test]
fn disks_move_over_in_place_with_the_room_that_the_manual_asks_for() {
    sandbox::run(|| {
        let data = make_disks(&[25, 20, 15, 10]);
        let at_the_end = room(data.iter().sum(), 3);
        let mut moved = 0;
        for (disk, own) in (1..).zip(data) {
            moved += own;
            resize(&format!("disk{disk}"), at_the_end.max(own + room(moved, 3)));
        }
        resize("parity1", at_the_end);
        migrate("In place", 2);
    });
}

#[test]
fn full_disks_move_over_by_growing_with_the_room_that_the_manual_asks_for() {
    sandbox::run(|| {
        let data = make_disks(&[sized(24, 400); 4]);
        sh("mkdir /mnt/new1; mount -t tmpfs none /mnt/new1");
        for disk in ["disk1", "disk2", "disk3", "disk4", "parity1", "new1"] {
            resize(disk, room(data.iter().sum(), 4));
        }
        migrate("By growing", 1);
    });
}

#[test]
fn a_move_deletes_nothing_unless_every_copy_is_right_and_protected() {
    sandbox::run(|| {
        make_disks(&[2]);
        let move_disk = typed(&prepare(), "move /mnt/disk1");
        let originals = fingerprint("/mnt/disk1");
        let assert_stops = |code| {
            let said = exits(code, &move_disk).stdout;
            assert_eq!(fingerprint("/mnt/disk1"), originals);
            said
        };
        assert_stops(1);
        assert_eq!(sh("ls -A /mnt/tank"), "");

        // Only its bytes tell this file from the original.
        sh(
            "twillfs create d{0..2}; twillfs mount -o direct_io d? /mnt/tank
            echo 2 > /mnt/tank/.hidden1; touch -r /mnt/disk1/.hidden1 /mnt/tank/.hidden1",
        );
        assert!(assert_stops(1).contains(".hidden1"));
        assert_eq!(read("/mnt/tank/.hidden1"), "2\n");

        let has_status = |code| attempt("twillfs status /mnt/tank").code == code;
        sh("rm /mnt/tank/.hidden1; mv d1 away");
        eventually("the loss shows", || has_status(3));
        assert_stops(3);

        sh("mv away d1");
        eventually("the member is back", || has_status(0));
        sh(&move_disk);
        assert_eq!(sh("ls -A /mnt/disk1"), "lost+found");
        sh(&format!("rmdir mnt; ln -s /mnt/tank mnt; {POOL_IS_INTACT}"));
        sh("twillfs unmount /mnt/tank");
    });
}
