//! `@NAME`, globs and `list`: a volume finds its own disks, and never takes a copy for one.

use std::fs;

use serde_json::Value;

use crate::manual;
use crate::media::{Bindfs, mount_ext4};
use crate::sandbox::{self, *};
use crate::volume::*;

fn create_tank() {
    small_disks("d{0..2}");
    sh("mkdir mnt; twillfs create --name tank d{0..2}/tank
        twillfs mount @tank mnt; echo kept > mnt/file; twillfs unmount @tank");
    forget_hints();
}

fn forget_hints() {
    sh("rm -f /var/lib/twillfs/*");
}

/// From the sandbox on, in order of their ids.
fn paths(places: &Value) -> Vec<String> {
    let here = sh("pwd") + "/";
    let path = |it: &Value| it["path"].as_str().unwrap().replace(&here, "");
    places.as_array().unwrap().iter().map(path).collect()
}

fn listed(name: &str) -> Value {
    let list = json(0, "twillfs list --json");
    let mut volumes = list["volumes"].as_array().unwrap().iter();
    volumes.find(|it| it["name"] == name).expect(name).clone()
}

#[test]
fn one_fstab_line_mounts_through_every_change_of_disks_and_never_writes_to_a_backup() {
    sandbox::run(|| {
        for disk in ["a0", "a1", "a2", "backup", "new0", "new1"] {
            mount_ext4(disk, 64);
        }
        sh(
            "mkdir mnt; echo @tank $PWD/mnt fuse.twillfs nofail,hook=$PWD/hook 0 0 > fstab
            printf '#!/bin/sh\\ncat >> %s/events\\n' $PWD > hook; chmod +x hook
            twillfs create --name tank a{0..2}/tank; mount -T fstab -a",
        );
        store_noise("mnt/file", 5 * MIB, 1);
        sh("twillfs unmount mnt; for n in 0 1 2; do cp -a a$n/tank backup/$n; done");
        let backup = fingerprint("backup");
        let mounts_as = |state: &str, members: &[&str]| {
            forget_hints();
            sh("mount -T fstab -a; mount -T fstab -a");
            assert_noise("mnt/file", 5 * MIB, 1);
            let status = status();
            assert_eq!(
                (&status["state"], &status["name"]),
                (&state.into(), &"tank".into())
            );
            assert_eq!(paths(&status["members"]), members);
            assert_eq!((mount_count(), fingerprint("backup")), (1, backup.clone()));
        };

        sh("for n in 0 1 2; do umount a$n; mkdir b$n; done
            mount a2.img b0; mount a0.img b1; mount a1.img b2");
        mounts_as("healthy", &["b1/tank", "b2/tank", "b0/tank"]);
        let device = status()["members"][1]["device"].clone();

        // The backup of the lost member takes its very place.
        sh("twillfs unmount mnt; umount b2; mkdir b2/tank; mount --bind backup/1 b2/tank");
        mounts_as("degraded", &["b1/tank", "b2/tank", "b0/tank"]);
        assert!(device.is_string() && status()["members"][1]["device"] == device);

        let loss = format!("b2/tank on {}", device.as_str().unwrap());
        assert!(sh("twillfs history mnt").contains(&loss));
        eventually("the hook knows the disk", || read("events").contains(&loss));

        let said = sh("twillfs replace @tank 1 new0/tank; twillfs unmount mnt");
        assert!(!said.contains("SOURCE"), "{said}");
        mounts_as("healthy", &["b1/tank", "b0/tank", "new0/tank"]);
        sh("twillfs add @tank new1/tank; twillfs unmount mnt; mount a1.img a1");
        mounts_as("healthy", &["b1/tank", "b0/tank", "new0/tank", "new1/tank"]);
        for _ in 0..2 {
            let tank = listed("tank");
            assert_eq!(paths(&tank["members"]).len(), 4);
            assert_eq!(paths(&tank["retired"]), ["a1/tank"]);
            assert_eq!(paths(&tank["copies"]).len(), 3);
            sh("! mountpoint -q mnt || twillfs unmount mnt");
        }
        let warning = exits(0, "mount -T fstab -a").stderr;
        sh(&format!(
            "{} --yes; test ! -e a1/tank/meta; twillfs status @tank",
            offered(&warning)[0]
        ));
    });
}

#[test]
fn every_command_takes_a_name_or_the_start_of_an_id_and_an_existing_path_wins() {
    sandbox::run(|| {
        create_tank();
        let id = listed("tank")["volume"].as_str().unwrap()[..8].to_owned();
        for word in ["@tank".into(), format!("@{id}")] {
            sh(&format!(
                "twillfs status {word}; twillfs scrub {word}; twillfs history {word}
                 rm -rf out; twillfs extract {word} --to out; test -s out/file
                 twillfs mount {word} mnt
                 for command in status scrub history metrics compact reshape 'job wait' clear unmount; do
                     twillfs $command {word}
                 done"
            ));
        }
        sh("echo 'name = \"tank\"' > tank.toml; twillfs mount tank.toml mnt; mkdir second");
        assert_eq!(listed("tank")["mountpoint"], sh("echo $PWD/mnt"));
        refuses(1, "twillfs mount @tank second", &["already mounted"]);
        sh("twillfs unmount tank.toml");
        refuses(
            1,
            "twillfs status @tnak",
            &["@tnak was not found", "twillfs list"],
        );
        refuses(1, "twillfs compact @tank", &["not mounted"]);
        refuses(2, "twillfs create @pool a b", &["--name pool"]);
        sh(&offered(&exits(2, "twillfs create @pool").stderr)[0].replace("DIR...", "d{0,1}/pool"));
        refuses(2, "twillfs create --name 'my pool' a b", &["letters"]);
        refuses(1, "mkdir @tank; twillfs status @tank", &["no member"]);
    });
}

#[test]
fn members_that_lie_deep_are_found_from_the_others_or_from_the_hints() {
    sandbox::run(|| {
        small_disks("d{0..2}");
        sh("twillfs create --name tank d0/tank d{1,2}/very/deep/down
            twillfs create --name deep d{1,2}/also/very/deep; twillfs status @deep");
        forget_hints();
        sh("twillfs status @tank");
        exits(1, "twillfs status @deep");
        sh(
            "mkdir mnt; twillfs mount d?/also/very/deep mnt; twillfs unmount mnt; twillfs status @deep",
        );
    });
}

#[test]
fn a_copy_counts_only_once_it_has_been_named_and_then_two_are_refused_by_path() {
    sandbox::run(|| {
        create_tank();
        small_disks("backup");
        sh("for n in 0 1 2; do cp -a d$n/tank backup/$n; done
            twillfs mount -o ro backup/? mnt; mkdir other; twillfs mount @tank other
            twillfs unmount other; twillfs unmount mnt; twillfs status @tank
            for n in 0 1 2; do mount -t tmpfs none d$n; done");
        refuses(1, "twillfs mount @tank mnt", &["only copies", "backup/0"]);
        sh("twillfs scrub backup/?; twillfs clear backup/?");
        refuses(1, "twillfs mount @tank mnt", &["only copies"]);
        let warning = exits(0, "umount d?; twillfs mount backup/? mnt").stderr;
        sh(&offered(&warning)[0].replace("NAME", "tank"));
        sh("twillfs unmount mnt");
        refuses(
            1,
            "twillfs mount @tank mnt",
            &["d0/tank", "backup/0", "twillfs set"],
        );
        sh("twillfs set backup/? name=backup; twillfs mount @tank mnt; twillfs status @backup");
        assert_eq!(
            paths(&status()["members"]),
            ["d0/tank", "d1/tank", "d2/tank"]
        );

        sh("twillfs unmount mnt");
        refuses(
            0,
            "twillfs create --name tank backup/{a,b}",
            &["warning", "d0/tank"],
        );
        refuses(
            1,
            "twillfs mount @tank mnt",
            &["2 volumes", "d0/tank", "backup/a"],
        );
    });
}

#[test]
fn a_backup_that_has_become_a_volume_is_never_mixed_with_its_original() {
    sandbox::run(|| {
        create_tank();
        small_disks("b{0..2}");
        sh("for n in 0 1; do cp -a d$n/tank b$n; done; twillfs set b[01]/tank name=backup");
        let originals = fingerprint("d?");
        // Its third member is on record as the original's.
        sh("twillfs mount @backup mnt; rm mnt/file");
        eventually("the original is noticed", || {
            let problem = status()["members"][2]["problem"].clone();
            problem.as_str().unwrap().contains("another copy")
        });
        sh("twillfs unmount mnt");
        refuses(
            1,
            "twillfs mount $PWD/'b?/tank':$PWD/'d[2]/tank' mnt",
            &["two copies"],
        );
        for mix in ["b0/tank b1/tank d2/tank", "d0/tank d1/tank"] {
            refuses(
                1,
                &format!("twillfs destroy --yes {mix}"),
                &["nothing has been destroyed"],
            );
        }
        sh(
            "mount -t tmpfs none d0; mount -t tmpfs none b1; twillfs destroy --yes @backup; umount d0",
        );
        assert_eq!(fingerprint("d?"), originals);
        sh("twillfs mount @tank mnt; test -s mnt/file");
    });
}

#[test]
fn clones_of_the_disks_are_refused_until_they_have_a_name_of_their_own() {
    sandbox::run(|| {
        ["d0", "d1"]
            .into_iter()
            .for_each(|disk| mount_ext4(disk, 32));
        sh("mkdir mnt c0 c1; twillfs create --name tank d?/tank
            for n in 0 1; do umount d$n; cp d$n.img c$n.img; mount d$n.img d$n; mount c$n.img c$n; done");
        refuses(
            1,
            "twillfs mount @tank mnt",
            &["d0/tank", "c0/tank", "both claim"],
        );
        sh("twillfs set c?/tank name=clone; twillfs status @clone; umount d1 c0");
        assert_eq!(paths(&listed("tank")["members"]), ["d0/tank"]);
        assert_eq!(paths(&listed("clone")["members"]), ["c1/tank"]);
    });
}

#[test]
fn a_backup_of_format_1_is_not_taken_by_a_glob_or_a_search() {
    sandbox::run(|| {
        let archive = format!("{}/tests/volumes/format-1.tar.gz", manual::ROOT);
        small_disks("disk");
        sh(&format!("mkdir mnt; tar -xf {archive} -C disk"));
        let members = sh("ls -d disk/*");
        let (first, others) = members.split_once('\n').unwrap();
        let before = fingerprint("disk");
        refuses(1, "twillfs mount 'disk/*' mnt", &["may be a copy"]);
        assert_eq!(fingerprint("disk"), before);
        let backup = fingerprint(first);
        sh(&format!(
            "twillfs set {} name=old",
            others.replace('\n', " ")
        ));
        for source in ["'disk/*'", "@old"] {
            sh(&format!(
                "twillfs mount {source} mnt; touch mnt/new; twillfs unmount mnt"
            ));
        }
        assert_eq!(fingerprint(first), backup);
    });
}

#[test]
fn a_volume_of_another_user_never_passes_for_roots() {
    sandbox::run(|| {
        create_tank();
        small_disks("public");
        sh(&format!(
            "HOME=$PWD/public {AS_NOBODY} twillfs create --name tank public/{{a,b}}"
        ));
        sh("twillfs mount @tank mnt; test -s mnt/file; twillfs unmount mnt; umount d?");
        refuses(1, "twillfs mount @tank mnt", &["another user"]);
        sh(&format!("{AS_NOBODY} twillfs status @tank"));
    });
}

#[test]
fn a_member_that_turns_up_elsewhere_during_a_mount_is_readmitted_and_its_copy_is_not() {
    sandbox::run(|| {
        create_tank();
        // The original stays covered until the copy is noticed, or it would be found first.
        sh(
            "mkdir -p hidden/very/deep elsewhere; mount --move d1 hidden/very/deep
            cp -a hidden/very/deep/tank hidden/very/copy; mount -t tmpfs none hidden/very/deep
            twillfs mount @tank mnt; echo more > mnt/later; sync mnt; mv hidden/very/copy d1/tank",
        );
        let copy = fingerprint("d1");
        eventually("the copy is noticed", || {
            let problem = &status()["members"][1]["problem"];
            problem.as_str().unwrap().contains("is a copy")
        });
        sh("umount hidden/very/deep; mount --move hidden/very/deep elsewhere");
        eventually("the original is taken in", || {
            paths(&status()["members"])[1] == "elsewhere/tank"
        });
        await_healthy();
        assert_eq!(fingerprint("d1"), copy);
    });
}

#[test]
fn a_disk_that_hangs_does_not_hang_the_search() {
    sandbox::run(|| {
        small_disks("d{0,1}");
        let disk = Bindfs::mount("slow");
        sh("mkdir mnt; twillfs create --name tank d{0,1}/tank slow/tank; twillfs status @tank");
        disk.pause();
        let took = timed(|| drop(sh("twillfs mount @tank mnt")));
        figure(format_args!(
            "a mount by name with a hung member took {took:.1?}"
        ));
        assert_eq!(status()["state"], "degraded");
        disk.resume();
        await_healthy();
    });
}

#[test]
fn a_glob_in_fstab_or_a_config_file_follows_the_disks_and_passes_over_copies() {
    sandbox::run(|| {
        small_disks("disk{0..2}");
        fs::write("tank.toml", "members = ['disk*/tank']\nmountpoint = 'mnt'").unwrap();
        sh(
            r#"mkdir mnt; twillfs create tank.toml; twillfs mount tank.toml; echo kept > mnt/file
            echo "twillfs#$PWD/disk[0-9]/tank $PWD/mnt fuse.twillfs defaults 0 0" > fstab"#,
        );
        small_disks("disk3 disk9");
        sh(
            "twillfs add tank.toml disk3/tank; twillfs unmount tank.toml; cp -a disk0/tank disk9; umount disk0",
        );
        let backup = fingerprint("disk9");
        sh("mount -T fstab -a; echo more >> mnt/file");
        assert_eq!(members_in_trouble().len(), 1);
        sh("twillfs unmount mnt");
        assert_eq!(fingerprint("disk9"), backup);
        refuses(2, "twillfs create 'nothing*/tank'", &["matches nothing"]);
    });
}
