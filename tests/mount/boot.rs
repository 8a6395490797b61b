//! Starting and stopping: fstab, systemd, signals, logs, and users other than root.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixDatagram;

use crate::sandbox::{self, *};
use crate::volume::*;

fn write_fstab(options: &str) {
    sh(&format!(
        "echo $PWD/d0:$PWD/d1:$PWD/d2 $PWD/mnt fuse.twillfs {options} 0 0 > fstab"
    ));
}

#[test]
fn an_fstab_line_mounts_once_and_degraded_too() {
    sandbox::run(|| {
        Volume::create(3, "");
        write_fstab("defaults,nofail,noatime,noexec,allow_other,x-systemd.after=x,_netdev");
        sh("mount -T fstab -a; mount -T fstab -a");
        let listed = sh("findmnt -nt fuse.twillfs -o OPTIONS");
        assert!(
            listed.starts_with("rw,noexec,noatime")
                && listed.ends_with("default_permissions,allow_other"),
            "{listed}"
        );
        sh("echo kept > mnt/file; twillfs unmount mnt; rm -r d1");
        assert!(exits(0, "mount -T fstab $PWD/mnt").stderr.contains("d1"));
        assert_eq!(read("mnt/file"), "kept\n");
    });
}

#[test]
fn umount_followed_at_once_by_mount_loses_nothing() {
    sandbox::run(|| {
        Volume::mounted(3, "");
        for (round, unmount) in (0..6).zip(["umount", "fusermount3 -u"].iter().cycle()) {
            write_noise("mnt/file", 9 * MIB + round, round).unwrap();
            sh(&format!(
                "{unmount} mnt; mount -t fuse.twillfs d0:d1:d2 mnt"
            ));
            assert_noise("mnt/file", 9 * MIB + round, round);
        }
        sh("twillfs status mnt");
    });
}

#[test]
fn a_mount_waits_for_late_disks_but_not_for_ever() {
    sandbox::run(|| {
        Volume::create(3, "");
        write_fstab("defaults");
        sh(
            "mv d0 late0; mv d1 late1; (sleep 1; mv late0 d0) & mount -T fstab -a; twillfs unmount mnt",
        );
        sh("(sleep 1; mv late1 d1) & twillfs mount -o wait=100 d0 d1 d2 mnt");
        assert_ne!(status()["members"][1]["state"], "missing");
        sh(
            "twillfs unmount mnt; rm -r d0; twillfs mount -o wait=0.5 d0 d1 d2 mnt; twillfs unmount mnt; rm -r d1",
        );
        refuses(1, "twillfs d0:d1:d2 mnt -o wait=0.5", &["d0", "d1"]);
    });
}

#[test]
fn systemd_hears_of_readiness_and_a_signal_commits_even_with_files_open() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        let systemd = UnixDatagram::bind("notify").unwrap();
        for signal in ["TERM", "INT"] {
            let script = "NOTIFY_SOCKET=$PWD/notify exec twillfs mount --foreground -o commit=1h d? mnt 2> stderr";
            let mut daemon = shell(script).spawn().unwrap();
            let mut message = [0; 100];
            systemd.recv(&mut message).unwrap();
            assert!(message.starts_with(b"READY=1\n"));
            let mut file = File::create("mnt/open").unwrap();
            sh(&format!("kill -HUP {}; twillfs status mnt", daemon.id()));
            file.write_all(signal.as_bytes()).unwrap();
            rustix::process::kill_process(
                rustix::process::Pid::from_child(&daemon),
                if signal == "INT" {
                    rustix::process::Signal::INT
                } else {
                    rustix::process::Signal::TERM
                },
            )
            .unwrap();
            assert!(daemon.wait().unwrap().success());
            systemd.recv(&mut message).unwrap();
            assert!(message.starts_with(b"STOPPING=1\n"));
            assert_eq!(mount_count(), 0);
            assert!(read("stderr").contains("unmounted"));
            volume.mount("");
            assert_eq!(read("mnt/open"), signal);
            volume.unmount();
        }
    });
}

#[test]
fn unmount_leaves_a_busy_mount_serving_and_returns_with_the_locks_released() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        let file = write_noise("mnt/file", 20 * MIB, 1).unwrap();
        refuses(1, "twillfs unmount mnt", &["busy", "fuser"]);
        drop(file);
        sh("mkdir bound; mount --bind mnt bound; twillfs status bound");
        refuses(1, "twillfs unmount bound", &["still in use", "/mnt"]);
        sh(
            "ln -s mnt alias; twillfs unmount alias/; mkdir copy; cp -a d? copy; twillfs mount copy/* mnt",
        );
        assert_noise("mnt/file", 20 * MIB, 1);
        volume.unmount();
    });
}

#[test]
fn the_fstab_lines_of_the_manual_require_no_disk_and_mount_without_the_first() {
    sandbox::run(|| {
        let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/install.md");
        let lines = sh(&format!("grep ' fuse.twillfs ' '{manual}'"));
        sh(r#"mount -t tmpfs none /mnt; mkdir /mnt/tank
            twillfs create --name tank /mnt/disk{1..3}/tank; rm -r /mnt/disk1
            echo 'members = ["/mnt/disk1/tank", "/mnt/disk2/tank", "/mnt/disk3/tank"]' > /mnt/tank.toml"#);
        assert_eq!(lines.lines().count(), 3);
        for line in lines.lines() {
            // systemd requires the filesystem that a source lies on, if that starts with a slash.
            assert!(!line.starts_with("/mnt/disk") && !line.contains("requires"));
            let line = line
                .replace("/etc/twillfs", "/mnt")
                .replace("wait=30", "wait=0");
            fs::write("fstab", line + "\n").unwrap();
            sh("mount -T fstab -a; mount -T fstab -a; touch /mnt/tank/file");
            assert_eq!(mount_count(), 1);
            sh("twillfs unmount /mnt/tank");
        }
    });
}

#[test]
fn the_journal_gets_a_lost_disk_as_a_warning_and_a_failure_as_an_error() {
    sandbox::run(|| {
        Volume::create(3, "");
        let in_journal = |command: &str| {
            format!("exec 2>> journal; JOURNAL_STREAM=$(stat -c %d:%i journal) exec {command}")
        };
        let has_line = |start: &str, word: &str| {
            (read("journal").lines()).any(|line| line.starts_with(start) && line.contains(word))
        };
        let mount = in_journal("twillfs mount --foreground d0 d1 d2 mnt");
        let mut daemon = shell(&mount).spawn().unwrap();
        eventually("it has mounted", || has_line("<6>", "mounted"));
        sh("rm -r d1");
        eventually("the journal has the loss", || has_line("<4>", "d1"));
        sh("twillfs unmount mnt; rm -r d2");
        assert!(daemon.wait().unwrap().success());
        exits(1, &mount);
        assert!(has_line("<3>", "d2"));

        let elsewhere = "JOURNAL_STREAM=$(stat -c %d:%i journal) twillfs unmount mnt";
        assert!(exits(1, elsewhere).stderr.starts_with("twillfs: "));
    });
}

#[test]
fn nosymfollow_is_enforced_beside_the_other_options() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        let listed = || sh("findmnt -nt fuse.twillfs -o SOURCE,OPTIONS");
        for options in ["noexec,noatime,sync,dirsync", "dev,suid,allow_other", "ro"] {
            volume.mount(options);
            let expected = listed();
            volume.unmount();
            volume.mount(&format!("{options},nosymfollow"));
            assert_eq!(listed().replace(",nosymfollow", ""), expected);
            volume.unmount();
        }
        write_fstab("nosymfollow");
        sh("mount -T fstab -a; echo kept > mnt/file; ln -s file mnt/link");
        refuses(1, "cat mnt/link", &["Too many levels"]);
        volume.remount();
        assert_eq!(read("mnt/link"), "kept\n");

        sh("install -d -o nobody home");
        let script = "mkdir mnt; twillfs create a b c; twillfs mount -o nosymfollow a b c mnt";
        let script = format!("cd home; {AS_NOBODY} bash -ec '{script}'");
        refuses(1, &script, &["only root", "nosymfollow"]);
    });
}

#[test]
fn selinux_contexts_are_accepted() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        for name in ["context", "fscontext", "rootcontext"] {
            volume.mount(&format!(
                r#"{name}="system_u:object_r:fusefs_t:s0:c1,c2",noexec"#
            ));
            sh("findmnt -t fuse.twillfs -O noexec");
            volume.unmount();
        }
    });
}

#[test]
fn every_command_raises_a_low_limit_on_descriptors() {
    sandbox::run(|| {
        sh("ulimit -Sn 16; twillfs create d{1..12}; twillfs status d*
            twillfs scrub d*; twillfs extract d* --to out");
    });
}

#[test]
fn a_dead_mount_is_explained_and_cleared() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        kill_daemon();
        refuses(1, "twillfs status mnt/", &["not running", "twillfs mount"]);
        volume.mount("");
        assert_eq!(mount_count(), 1);
        kill_daemon();
        volume.unmount();
        assert_eq!(mount_count(), 0);
    });
}

#[test]
fn a_daemon_logs_to_syslog_or_to_a_file_that_can_be_rotated() {
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        sh("mv d1 away");
        eventually("syslog has the loss", || {
            read("syslog")
                .lines()
                .any(|line| line.starts_with("<28>twillfs[") && line.contains("d1"))
        });
        volume.unmount();
        volume.mount("log=file.log");
        sh("mv file.log rotated; rm -r d2");
        eventually("the new file has the loss", || {
            read("file.log").contains("d2")
        });
        assert!(read("rotated").contains("mounted"));
    });
}

#[test]
fn an_ordinary_user_does_everything_through_fusermount() {
    sandbox::run(|| {
        sh("install -d -o nobody home");
        let as_user = |script: &str| {
            fs::write("script", script).unwrap();
            sh(&format!(
                "cd home; TMPDIR=$PWD {AS_NOBODY} bash -eu ../script"
            ))
        };
        as_user(
            "mkdir mnt; twillfs create a b c; twillfs mount a b c mnt; echo mine > mnt/file; sync mnt/file",
        );
        let pid = count(&json(0, "twillfs status --json home/mnt")["pid"]);
        sh(&format!("kill -9 {pid}"));
        await_exit(pid);
        let script = "rm -r a; twillfs mount a b c mnt; twillfs replace mnt a; cat mnt/file; twillfs unmount mnt";
        assert!(as_user(script).ends_with("mine"));
        as_user("twillfs demo");
        assert_eq!(mount_count(), 0);
    });
}

#[test]
fn another_user_can_neither_control_the_daemon_nor_read_the_members() {
    sandbox::run(|| {
        sh("mkdir -m 777 d0");
        Volume::create(3, "").mount("allow_other");
        store_noise("mnt/file", MIB, 1);
        for command in [
            "status mnt",
            "unmount mnt",
            "scrub mnt",
            "add mnt new",
            "remove mnt d0",
        ] {
            refuses(
                1,
                &format!("{AS_NOBODY} twillfs {command}"),
                &["belongs to user 0"],
            );
        }
        exits(
            1,
            &format!("{AS_NOBODY} twillfs extract d? --to /run/user/$(id -u nobody)/out"),
        );
        assert_eq!(sh("find d? /run/twillfs ! -type s -perm /077"), "");
        sh("twillfs status mnt");
    });
}

#[test]
fn a_volume_stays_its_owners_after_root_has_written_to_it() {
    sandbox::run(|| {
        sh(&format!(
            "install -d -o nobody home; cd home; {AS_NOBODY} twillfs create a b c; mkdir mnt
            rm a/meta; twillfs mount a b c mnt; head -c 1M /dev/urandom > mnt/file
            twillfs scrub mnt; twillfs unmount mnt"
        ));
        assert_eq!(sh("find home/[abc] ! -user nobody"), "");
    });
}

#[test]
fn rust_log_meant_for_another_program_silences_no_warning() {
    sandbox::run(|| {
        sh("mkdir mnt; twillfs create a b c; rm -r a");
        refuses(
            0,
            "RUST_LOG=other=debug twillfs mount a b c mnt",
            &["degraded"],
        );
    });
}
