//! The config file, the demo, and output that nobody reads.

use std::fs;

use crate::sandbox::{self, *};
use crate::volume::*;

#[test]
fn a_config_file_from_windows_drives_every_command_and_flags_override_it() {
    sandbox::run(|| {
        let text = "\u{feff}members = ['disqué 1/', 'b', 'c', '../d']\r\nmountpoint = '../mnt/'\r\n\
            m = 1\r\ncode = 'CAUCHY'\r\nstrip_size = '128 KiB'\r\noptions = ['ro']\r\nlog = 'my log'\r\n";
        sh("mkdir etc mnt");
        fs::write(
            "etc/tank.toml",
            text.encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        )
        .unwrap();
        sh(
            "twillfs create -m 2 etc/tank.toml; test -d 'etc/disqué 1' -a -d d; twillfs mount etc/tank.toml",
        );
        let status = json(0, "twillfs status --json etc/tank.toml");
        assert_eq!(
            (&status["m"], &status["code"]),
            (&2.into(), &"cauchy".into())
        );
        refuses(1, "touch mnt/file", &["Read-only"]);
        sh("twillfs unmount etc/tank.toml; mount -t fuse.twillfs $PWD/etc/tank.toml mnt");
        refuses(1, "touch mnt/file", &["Read-only"]);
        sh("twillfs unmount mnt; twillfs mount -o rw etc/tank.toml; touch mnt/file");
        sh(
            "twillfs scrub etc/tank.toml; twillfs metrics etc/tank.toml; twillfs unmount mnt; twillfs scrub etc/tank.toml",
        );
        assert!(read("etc/my log").contains("unmounted"));
    });
}

#[test]
fn a_bad_config_file_is_refused_with_its_line_or_the_limit() {
    sandbox::run(|| {
        sh(
            r#"printf 'members = ["a", "b"]\n\ncach_size = "1G"\n' > typo.toml; ln -s /dev/zero endless.toml"#,
        );
        refuses(
            2,
            "twillfs create typo.toml",
            &["typo.toml", "line 3", "cach_size", "cache_size"],
        );
        refuses(2, "twillfs create endless.toml", &["1 MiB"]);
        refuses(1, "twillfs create absent.toml", &["absent.toml"]);
        refuses(2, "twillfs create typo.toml a", &["alone"]);
        exits(1, "test -e a");
    });
}

#[test]
fn the_demo_cleans_up_unless_told_to_keep_the_mount() {
    sandbox::run(|| {
        let transcript = sh("mkdir temp; TMPDIR=temp twillfs demo");
        assert!(
            transcript.contains("degraded: ") && transcript.contains("healthy: "),
            "{transcript}"
        );
        assert_eq!((sh("ls -A temp").as_str(), mount_count()), ("", 0));

        let transcript = sh("TMPDIR=temp twillfs demo --keep");
        sh("twillfs status temp/*/mnt");
        sh(transcript.rsplit_once("When you are done: ").unwrap().1);
        assert_eq!(sh("ls -A temp"), "");
    });
}

#[test]
fn a_closed_pipe_keeps_the_exit_code_and_a_full_disk_is_a_failure() {
    sandbox::run(|| {
        Volume::mounted(3, "").remount_degraded();
        for (command, code) in [
            ("status mnt", 3),
            ("metrics mnt", 0),
            ("completions bash", 0),
            ("--help", 0),
            ("unmount x", 1),
        ] {
            let (reader, writer) = std::io::pipe().unwrap();
            drop(reader);
            let status = shell(&format!("twillfs {command} 2>&1"))
                .stdout(writer)
                .status()
                .unwrap();
            assert_eq!(status.code(), Some(code), "{command}");
        }
        refuses(1, "twillfs status --json mnt > /dev/full", &["No space"]);
    });
}
