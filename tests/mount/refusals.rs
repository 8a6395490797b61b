//! Bad input gets a message that names the cause, and changes nothing.

use crate::sandbox::{self, *};
use crate::volume::*;

#[track_caller]
fn refuses_harmlessly(code: i32, script: &str, words: &[&str]) {
    let everything = ". -mindepth 1 ! -name syslog";
    let before = fingerprint(everything);
    refuses(code, script, words);
    assert_eq!(fingerprint(everything), before, "{script}");
    assert_eq!(mount_count(), 0);
}

#[test]
fn create_refuses_an_impossible_layout() {
    sandbox::run(|| {
        for (flags, word) in [
            ("-k 3 -m 3 --code rdp", "cauchy"),
            ("-k 4 -m 2 --code star", "3"),
            ("-k 0", "k"),
            ("-m 0", "m"),
            ("-k 5 -m 2", "7"),
            ("-k 18446744073709551615 -m 2", "k"),
            ("-m 18446744073709551615", "m"),
            ("--code raid5", "liberation"),
            ("--code x-code", "cauchy"),
            ("--strip-size lots", "128k"),
        ] {
            refuses_harmlessly(2, &format!("twillfs create {flags} a b c d e f"), &[word]);
        }
        refuses_harmlessly(2, "twillfs create only", &["2"]);
        refuses_harmlessly(2, "twillfs create a::b", &["empty"]);
    });
}

#[test]
fn create_refuses_repeated_nested_and_used_directories() {
    sandbox::run(|| {
        sh(
            "mkdir real full; ln -s real alias; echo precious > full/file; touch plain; twillfs create x y",
        );
        for (source, word) in [
            ("a b twice twice/", "twice"),
            ("a real alias", "alias"),
            ("a outer outer/inner", "inner"),
            ("a b full", "not empty"),
            ("a b plain", "plain"),
            ("a b y", "/y"),
        ] {
            let script = format!("twillfs create {source}");
            refuses_harmlessly(1, &script, &[word]);
        }
        exits(1, "test -e a");
        sh("mkdir -p fresh/lost+found; twillfs create a b fresh");
    });
}

#[test]
fn mount_refuses_a_bad_mountpoint() {
    sandbox::run(|| {
        sh("twillfs create top/{a,b,c}; mkdir top/a/inner; touch plain");
        for (mountpoint, word) in [
            ("top/a/inner", "inside"),
            ("top/a", "member"),
            ("top", "top/a"),
            ("absent", "mkdir"),
            ("plain", "not a directory"),
        ] {
            let script = format!("twillfs mount top/a top/b top/c {mountpoint}");
            refuses_harmlessly(1, &script, &[word]);
        }
        refuses_harmlessly(1, "twillfs mount top/{a,b,c}", &["mountpoint comes last"]);
        refuses_harmlessly(2, "twillfs mount top/a:top/b:top/c", &["no mountpoint"]);
    });
}

#[test]
fn mount_refuses_bad_options_and_foreign_or_missing_members() {
    sandbox::run(|| {
        Volume::create(6, "");
        sh("twillfs create other1 other2");
        refuses_harmlessly(2, "twillfs mount -o alow_other d? mnt", &["alow_other"]);
        refuses_harmlessly(1, "twillfs mount -o log=mnt/log d? mnt", &["mnt/log"]);
        refuses_harmlessly(
            1,
            "twillfs mount d0 d1 d2 d3 d4 other2 mnt",
            &["other2", "volume"],
        );
        refuses_harmlessly(1, "twillfs mount nothing here mnt", &["nothing"]);
        sh("rm -r d1 d3 d4");
        refuses_harmlessly(
            1,
            "twillfs mount d{0..5} mnt",
            &["d1", "d3", "d4", "salvage"],
        );
    });
}

#[test]
fn a_second_mount_is_refused_and_the_first_carries_on() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        sh("mkdir second; ln -s . alias; twillfs create a b");
        refuses(
            1,
            "twillfs mount d? second",
            &["already mounted at", "/mnt"],
        );
        refuses(1, "twillfs mount alias/d? second", &["in use"]);
        refuses(1, "twillfs mount a b mnt", &["already mounted"]);
        store_noise("mnt/file", MIB, 1);
        volume.remount();
        assert_noise("mnt/file", MIB, 1);
    });
}

#[test]
fn commands_for_a_mount_say_when_there_is_none() {
    sandbox::run(|| {
        Volume::create(3, "");
        for command in [
            "unmount mnt",
            "metrics mnt",
            "compact mnt",
            "reshape mnt",
            "add mnt x",
            "remove mnt d0",
            "replace mnt d0",
        ] {
            refuses_harmlessly(1, &format!("twillfs {command}"), &["not mounted"]);
        }
        refuses_harmlessly(1, "twillfs status mnt", &["no volume is mounted"]);
        refuses_harmlessly(1, "twillfs scrub mnt", &["mnt"]);
        refuses_harmlessly(2, "twillfs stauts mnt", &["status"]);
        refuses_harmlessly(2, "twillfs", &["Usage"]);
    });
}

#[test]
fn unusable_fuse_is_explained() {
    sandbox::run(|| {
        Volume::create(3, "");
        sh("chmod 600 /dev/fuse");
        refuses_harmlessly(
            1,
            &format!("{AS_NOBODY} twillfs demo"),
            &["/dev/fuse", "chmod"],
        );
        sh("rm /dev/fuse");
        refuses_harmlessly(1, "twillfs mount d? mnt", &["modprobe fuse", "--device"]);
    });
}

#[test]
fn extract_does_not_overwrite_what_is_there() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        sh("echo new > mnt/file; mkdir out; echo precious > out/file");
        volume.unmount();
        refuses_harmlessly(1, "twillfs extract d? --to out", &["out"]);
    });
}
