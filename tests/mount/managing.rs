//! Steering jobs, hot spares, the history, renaming, destroying, and watching.

use serde_json::Value;

use crate::sandbox::{self, *};
use crate::volume::*;

fn history(target: &str) -> String {
    let history = json(0, &format!("twillfs history --json {target}"));
    let line = |it: &Value| {
        assert!(count(&it["unix_seconds"]) > 1_700_000_000);
        format!(
            "{}: {}\n",
            it["kind"].as_str().unwrap(),
            it["message"].as_str().unwrap()
        )
    };
    history["history"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

#[test]
fn an_interrupted_reshape_goes_on_and_can_be_paused_and_repeated() {
    sandbox::run(|| {
        let volume = slow_volume_on_disks(4, "-k 2 -m 1");
        let mut command = shell("exec twillfs reshape -m 2 mnt 2> said")
            .spawn()
            .unwrap();
        await_progress();
        sh(&format!("kill -INT {}", command.id()));
        assert_eq!(command.wait().unwrap().code(), None);
        let said = read("said");
        assert!(said.contains("the job goes on"), "{said}");

        sh("twillfs job pause mnt");
        refuses(
            1,
            "twillfs reshape -k 3 -m 1 mnt",
            &["paused", "job resume"],
        );
        refuses(1, "twillfs job cancel mnt 99", &["no job 99"]);
        volume.unmount();
        let job = &json(0, "twillfs status --json d?")["jobs"][0];
        assert_eq!(
            (&job["kind"], &job["paused"]),
            (&"reshape".into(), &true.into())
        );
        sh("TWILLFS_MEMBER_DELAY_MS=10 twillfs mount d? mnt");
        let report = sh("twillfs status mnt");
        assert!(
            report.contains("% is 2+1") && report.contains("% is 2+2"),
            "{report}"
        );
        sh(&offered(&report)[0]);
        sh("twillfs reshape -m 2 mnt");
        assert_eq!(status()["layouts"].as_array().unwrap().len(), 1);
        offered(&said).iter().for_each(|command| drop(sh(command)));
        assert_noise("mnt/file", 24 * MIB, 1);
    });
}

#[test]
fn a_cancelled_reshape_returns_once_the_volume_is_as_safe_as_before() {
    sandbox::run(|| {
        let volume = slow_volume_on_disks(4, "-k 2 -m 2");
        let mut command = shell("exec twillfs reshape -k 3 -m 1 mnt 2> said")
            .spawn()
            .unwrap();
        await_progress();
        sh("twillfs job cancel mnt");
        assert_eq!(command.wait().unwrap().code(), Some(1));
        assert!(read("said").contains("cancelled"));
        let status = status();
        assert_eq!([&status["k"], &status["tolerance"]], [2, 2]);
        volume.assert_survives_any(2, "cat mnt/file > /dev/null");
    });
}

#[test]
fn a_lost_disk_is_made_good_with_no_command_and_does_no_harm_when_it_returns() {
    sandbox::run(|| {
        small_disks("d{0..3}");
        sh(
            "mkdir mnt; twillfs create --name tank -k 2 -m 1 d?/tank; twillfs mount -o rebuild_after=1s @tank mnt",
        );
        store_noise("mnt/file", 20 * MIB, 1);
        sh("mount -t tmpfs none d1");
        eventually("it has been rebuilt", || {
            status()["members"].as_array().unwrap().len() == 3
        });
        await_healthy();
        store_noise("mnt/later", MIB, 2);
        sh("umount d1");
        let returned = fingerprint("d1");
        sh(
            "twillfs unmount mnt; twillfs mount d?/tank mnt; twillfs unmount mnt; rm -r d0/tank; twillfs mount @tank mnt",
        );
        assert_noise("mnt/file", 20 * MIB, 1);
        assert_noise("mnt/later", MIB, 2);
        assert_eq!(fingerprint("d1"), returned);

        let mounted = history("mnt");
        sh("twillfs unmount mnt");
        assert!(history("@tank").starts_with(&mounted));
        let mut rest = &mounted[..];
        for entry in [
            "command: create 2+1",
            "loss: ",
            "rebuild_after",
            "command: remove member 1",
            "result: remove member 1",
        ] {
            rest = rest
                .split_once(entry)
                .unwrap_or_else(|| panic!("{entry}\n{mounted}"))
                .1;
        }
    });
}

#[test]
fn the_log_names_the_members_and_the_result_of_a_job_and_a_new_member_is_joining() {
    sandbox::run(|| {
        slow_volume_on_disks(3, "");
        small_disks("new");
        let mut command = shell("twillfs replace mnt d0 new > said").spawn().unwrap();
        eventually("it is joining", || {
            let new = &status()["members"][3];
            assert_ne!(new["leaving"], true);
            new["joining"] == true
        });
        assert!(command.wait().unwrap().success());
        let is_done = |line: &&str| line.contains("is done");
        eventually("the log has the result", || {
            read("syslog").lines().any(|it| is_done(&it))
        });
        let log = read("syslog");
        let line = log.lines().find(is_done).unwrap();
        for part in [
            "replace member 0",
            "/d0",
            "by member 3",
            "/new",
            "0 damaged files",
        ] {
            assert!(line.contains(part), "{line}");
        }
    });
}

#[test]
fn a_name_can_be_changed_mounted_or_not() {
    sandbox::run(|| {
        small_disks("d{0..2}");
        sh(
            "mkdir mnt; twillfs create d?/tank; twillfs set d?/tank name=tank; twillfs mount @tank mnt",
        );
        refuses(0, "twillfs set @tank name=pool", &["@tank no longer finds"]);
        kill_daemon();
        sh("twillfs mount @pool mnt");
        refuses(2, "twillfs set mnt colour=red", &["colour", "name"]);
        refuses(2, "twillfs set mnt", &["name=tank"]);
        sh("twillfs set mnt name=; twillfs unmount mnt");
        exits(1, "twillfs status @pool");
    });
}

#[test]
fn destroy_asks_and_takes_only_the_files_of_a_whole_unmounted_volume() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        store_noise("mnt/file", 3 * MIB, 1);
        let mounted = exits(1, "twillfs destroy --yes d?").stderr;
        sh(&offered(&mounted)[0]);
        sh("echo mine | tee d0/notes d1/shards/notes; cp -a d2 copy; twillfs create other{0,1}");
        let before = fingerprint("d? other?");
        refuses(2, "twillfs destroy d?", &["--yes"]);
        exits(1, "echo no | script -qec 'twillfs destroy d?' /dev/null");
        refuses(1, "twillfs destroy --yes d? other0", &["another volume"]);
        let part = exits(1, "twillfs destroy --yes d0").stderr;
        sh("twillfs destroy --yes copy; rmdir copy");
        assert_eq!(fingerprint("d? other?"), before);

        std::fs::write("command", &offered(&part)[0]).unwrap();
        sh("echo yes | script -qec 'sh command' /dev/null");
        assert_eq!(
            sh("find d? -mindepth 1 | sort"),
            "d0/notes\nd1/shards\nd1/shards/notes"
        );
        sh("rm -r d?/*");
        volume.label("").mount("");
    });
}

#[test]
fn status_with_no_target_shows_every_mount_and_watches_the_rates() {
    sandbox::run(|| {
        assert_eq!(
            json(0, "twillfs status --json")["volumes"],
            Value::Array(vec![])
        );
        Volume::mounted(3, "");
        sh(
            "mkdir second bound; twillfs create a b c; rm -r a; twillfs mount a b c second; mount --bind mnt bound",
        );
        assert_eq!(
            json(3, "twillfs status --json")["volumes"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
        let all = exits(3, "twillfs status").stdout;
        assert!(
            all.contains("healthy: ") && all.contains("degraded: "),
            "{all}"
        );

        let mut watch = shell("exec twillfs status --watch mnt > frames")
            .spawn()
            .unwrap();
        eventually("there is a frame", || read("frames").contains("WRITE/s"));
        store_noise("mnt/file", 30 * MIB, 1);
        // A row has the used and the free space too.
        let has_a_rate = |row: &str| row.contains("online") && row.matches("iB").count() > 2;
        eventually("it shows the writing", || {
            read("frames").lines().any(has_a_rate)
        });
        watch.kill().unwrap();
        watch.wait().unwrap();
        sh("twillfs status --watch --json mnt | head -1 | grep -q bytes_written");
    });
}

#[test]
fn error_counts_outlive_a_remount_and_are_no_news_to_the_hook() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        store_noise("mnt/file", MIB, 1);
        volume.unmount();
        rot(&shard_files("d1"), 0, MIB);
        sh("twillfs scrub d?; printf '#!/bin/sh\\ncat >> %s/events\\n' $PWD > hook; chmod +x hook");
        volume.mount("hook=hook");
        assert_eq!(status()["members"][1]["checksum_errors"], 1);
        sh("twillfs clear mnt");
        volume.remount();
        assert_eq!(
            (&status()["members"][1]["checksum_errors"], read("events")),
            (&0.into(), "".into())
        );
    });
}

#[test]
fn no_control_socket_is_left_behind() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        let sockets = || number("find /run/twillfs -type s | wc -l");
        assert_eq!(sockets(), 1);
        volume.unmount();
        assert_eq!(sockets(), 0);
        volume.mount("");
        kill_daemon();
        volume.unmount();
        assert_eq!(sockets(), 0);
    });
}
