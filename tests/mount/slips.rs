//! What new users get wrong. Each slip gets its real cause, and what is offered for pasting works.

use std::fs;

use crate::sandbox::{self, *};
use crate::volume::*;

/// The script must fail for this cause. Returns what it offers.
#[track_caller]
fn slip(code: i32, script: &str, words: &[&str]) -> Vec<String> {
    let Outcome { stdout, stderr, .. } = exits(code, script);
    for word in words {
        assert!(
            stderr.contains(word),
            "{script}\ndoes not say {word:?}: {stderr}"
        );
    }
    for wrong in ["`twillfs create`", "damaged", "`twillfs extract`"] {
        assert!(
            !(stdout.clone() + &stderr).contains(wrong),
            "{script}\n{stdout}{stderr}"
        );
    }
    offered(&stderr)
}

#[test]
fn naming_too_few_members_of_a_healthy_volume_is_no_damage() {
    sandbox::run(|| {
        sh("mkdir mnt; twillfs create d{0..5}/'my tank'; twillfs mount d?/* mnt");
        store_noise("mnt/file", MIB, 1);
        sh("twillfs unmount mnt");
        let before = fingerprint("d?");
        let offers = [
            "status d1/*",
            "status --json d[12]/*",
            "scrub d1/*",
            "mount -o noexec d[123]/* mnt",
        ]
        .map(|it| {
            slip(
                1,
                &format!("twillfs {it}"),
                &["were not named", "d0/my tank", "d5/my tank"],
            )
        });
        assert_eq!(fingerprint("d?"), before);
        offers.iter().for_each(|offered| drop(sh(&offered[0])));
        sh("findmnt -O noexec mnt; twillfs unmount mnt");

        let warning = exits(4, "twillfs extract d1/* --to part").stderr;
        sh(&offered(&warning)[0].replace("DIR", "whole"));
        assert_noise("whole/file", MIB, 1);
        exits(3, "twillfs status d[0-4]/*");
        exits(4, "cp -a d1 copy; twillfs status copy/*");
    });
}

#[test]
fn a_wrong_path_in_source_is_never_recorded_or_advised() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        sh("twillfs replace mnt d2 d3; twillfs unmount mnt");
        for wrong in ["typo", "d2"] {
            sh(&format!("twillfs mount d0 d1 {wrong} mnt"));
            assert_eq!(members_in_trouble(), ["d3"]);
            let report = exits(3, "twillfs status mnt").stdout;
            assert!(
                report.contains(&format!("/{wrong}, which holds no member")),
                "{report}"
            );
            let advice = offered(&report);
            assert!(
                advice.iter().all(|it| !it.contains(&format!("/{wrong}"))),
                "{report}"
            );
            sh(&advice[..2].join("\n"));
            await_healthy();
            volume.unmount();
        }
    });
}

#[test]
fn a_source_that_holds_no_member_gets_its_real_cause() {
    sandbox::run(|| {
        sh("mkdir mnt; twillfs create d{0..2}/tank; echo \"members = ['d0/tank']\" > tank.conf");
        for command in ["status", "scrub", "history"] {
            slip(
                1,
                &format!("{AS_NOBODY} twillfs {command} d?/tank"),
                &["permission denied", "sudo"],
            );
            slip(
                1,
                &format!("twillfs {command} tank.conf"),
                &["must end in .toml"],
            );
            slip(
                1,
                &format!("twillfs {command} nothing here"),
                &["disks are mounted"],
            );
            sh(&slip(
                1,
                &format!("twillfs {command} d0"),
                &["d0 is not a member", "d0/tank is"],
            )[0]);
        }
        slip(1, "twillfs mount tank.conf mnt", &["must end in .toml"]);
        slip(2, "twillfs create tank.conf", &["must end in .toml"]);
        sh(&slip(1, "twillfs mount d? mnt", &["d0/tank is"])[0]);
        sh("mkdir mnt/folder");
        sh(&slip(
            1,
            "twillfs status mnt/folder",
            &["inside the volume that is mounted at"],
        )[0]);
        slip(
            1,
            "twillfs compact mnt/folder",
            &["inside the volume that is mounted at"],
        );
        slip(1, &format!("{AS_NOBODY} twillfs status mnt"), &["as root"]);
    });
}

#[test]
fn create_shows_its_members_and_warns_of_a_name_among_them() {
    sandbox::run(|| {
        small_disks("d{1..3}");
        let Outcome { stdout, stderr, .. } = exits(0, "twillfs create tank d1 d2 d3");
        for part in ["DISK", &sh("echo $PWD/tank"), "Usable size: about"] {
            assert!(stdout.contains(part), "{stdout}");
        }
        assert!(
            stderr.contains("warning: tank has become a member"),
            "{stderr}"
        );
        let Outcome { stdout, stderr, .. } = exits(0, &offered(&stderr).join("\n"));
        assert_eq!(stderr, "");
        sh(&format!(
            "test ! -e tank; mkdir mnt; {}",
            offered(&stdout)[0].replace("MOUNTPOINT", "mnt")
        ));
        assert_eq!(status()["name"], "tank");
        assert!(
            !exits(0, "twillfs create a b c")
                .stderr
                .contains("has become")
        );
    });
}

#[test]
fn add_at_the_path_of_a_lost_member_offers_replace() {
    sandbox::run(|| {
        Volume::mounted(3, "").remount_degraded();
        sh(&slip(1, "twillfs add mnt d0", &["place of member 0"])[0]);
        await_healthy();
    });
}

#[test]
fn the_new_source_can_be_pasted_into_a_shell_the_config_file_and_fstab() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        let said = sh(r#"twillfs add mnt "it's a \"new\" \\ disk #é""#);
        let lines = Vec::from_iter(said.lines().filter_map(|line| line.strip_prefix("  ")));
        let [source, members, field, naming] = lines[..] else {
            panic!("{said}");
        };
        fs::write("tank.toml", members).unwrap();
        fs::write(
            "fstab",
            format!("{field} {}/mnt fuse.twillfs defaults 0 0\n", sh("pwd")),
        )
        .unwrap();
        sh(&naming.replace("NAME", "pasted"));
        sh(&offered(&said)[0]);
        for command in [
            &format!("twillfs mount {source} mnt"),
            "twillfs mount tank.toml mnt",
            "mount -T fstab -a",
            "twillfs mount @pasted mnt",
        ] {
            volume.unmount();
            sh(&format!("{command}; twillfs status mnt"));
        }
    });
}

#[test]
fn usual_spellings_are_taken_and_a_strip_size_is_never_changed_in_silence() {
    sandbox::run(|| {
        sh(
            "mkdir mnt; twillfs create --code blaum_roth --strip-size 128Ki d{0..3}
            twillfs mount -o commit=1m30s,rebuild_after=1d,cache_size=64Mi d? mnt",
        );
        assert_eq!(status()["code"], "blaum-roth");
        refuses(
            0,
            "twillfs create --strip-size 16M a b",
            &["warning", "1 MiB", "not 16 MiB"],
        );
        refuses(
            0,
            "twillfs create --strip-size 128 x y",
            &["warning", "not 128 B"],
        );
    });
}

#[test]
fn a_slip_in_the_config_file_is_named_in_one_short_line() {
    sandbox::run(|| {
        let many = format!(
            "members = [{}]",
            String::from_iter((0..80_000).map(|it| format!("'d{it}',")))
        );
        for (text, cause) in [
            ("members\u{a0}= ['a', 'b']", "no-break space"),
            ("members = [“a”, “b”]", "curly quote"),
            ("```toml\nmembers = ['a', 'b']\n```", "Markdown"),
            ("members = ['a', 'b']\nwait=30s", "wait = \"30s\""),
            (&many, "at most 256 members"),
        ] {
            fs::write("tank.toml", text).unwrap();
            for command in ["create", "status"] {
                let message = exits(2, &format!("twillfs {command} tank.toml")).stderr;
                assert!(
                    message.contains(cause) && message.len() < 200,
                    "{message:.500}"
                );
            }
        }
        refuses(2, "twillfs status d{1..2000}", &["at most 256 members"]);
        assert!(exits(1, "twillfs status d{1..200}").stderr.len() < 2000);
    });
}

#[test]
fn extract_marks_the_lost_ranges_of_each_damaged_file() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        store_noise("mnt/file", 2 * MIB, 1);
        sh("ln mnt/file mnt/link; touch mnt/link.twillfs-lost");
        volume.unmount();
        sh("rm -r d0");
        rot(&shard_files("d?"), 300_000, 64 * MIB);
        refuses(4, "twillfs extract d? --to out", &["FILE.twillfs-lost"]);
        assert_eq!(
            sh("ls out | xargs"),
            "file file.twillfs-lost link link.1.twillfs-lost link.twillfs-lost"
        );

        write_noise("original", 2 * MIB, 1).unwrap();
        let (mut expected, marks) = (fs::read("original").unwrap(), read("out/file.twillfs-lost"));
        let ranges = Vec::from_iter(marks.lines().filter(|line| !line.starts_with('#')));
        assert!((1..=4).contains(&ranges.len()), "{marks}");
        for range in ranges {
            let (offset, length) = range.split_once(' ').unwrap();
            expected[offset.parse().unwrap()..][..length.parse().unwrap()].fill(0);
        }
        assert!(fs::read("out/file").unwrap() == expected);
    });
}
