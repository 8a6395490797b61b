//! `send` and `receive`, between volumes of different layouts.

use std::io::Write;
use std::process::Stdio;

use crate::sandbox::{self, *};
use crate::volume::*;

/// The source is at `mnt` and has the snapshot `one`. The other is at `copy`, and is empty.
fn two_volumes() -> Volume {
    let volume = Volume::mounted(6, "");
    sh("mkdir copy; twillfs create --code rdp -k 2 e{0..3}; twillfs mount e? copy");
    make_odd_files();
    sh("twillfs snapshot create mnt one");
    volume
}

#[track_caller]
fn assert_replica_of(name: &str) {
    let source = inventory(&format!("mnt/.twillfs/snapshots/{name}"));
    assert_eq!(inventory("copy"), source);
    assert_eq!(
        inventory(&format!("copy/.twillfs/snapshots/{name}")),
        source
    );
}

#[test]
fn a_replica_equals_its_source_and_a_rename_or_a_clone_sends_no_data() {
    sandbox::run(|| {
        let _volume = two_volumes();
        sh("twillfs send mnt one | tee whole | twillfs receive copy");
        assert_replica_of("one");
        assert!(number("stat -c %s whole") < 4 * MIB);
        let used = count(&json(0, "twillfs status --json copy")["used_bytes"]);
        assert!(used < 4 * MIB, "the clone takes room: {used}");

        // The kernel has all of the old files in its cache by now, and this absent name too.
        sh("test ! -e copy/odd/new; cd mnt/odd; mv plain shared/inner/renamed; cp clone new; rm clone; mv shared private
            echo changed > one; setfacl -b one; setfattr -x user.colour private/shared/inner/renamed; rm fifo; mkdir fifo
            twillfs snapshot create .. between; printf patch | dd of=new bs=1 seek=70000 conv=notrunc status=none
            fallocate -p -o 4k -l 8k new; truncate -s 5 sparse; chmod 750 ..; twillfs snapshot create .. two");
        sh("twillfs send mnt two --since one | tee changes | twillfs receive copy");
        assert_replica_of("two");
        assert!(number("stat -c %s changes") < 4096);
        let times = "--json | grep -A1 '\"two' | tail -1";
        assert_eq!(
            sh(&format!("twillfs snapshot list copy {times}")),
            sh(&format!("twillfs snapshot list mnt {times}"))
        );

        sh(
            "echo back > copy/odd/one; twillfs snapshot create copy three
            twillfs send copy three --since two | twillfs receive mnt",
        );
        assert_eq!(inventory("mnt"), inventory("copy"));
    });
}

#[test]
fn a_stream_that_is_bad_or_does_not_fit_is_refused_and_changes_nothing() {
    sandbox::run(|| {
        let _volume = two_volumes();
        write_noise("mnt/odd/plain", 2 * MIB, 9).unwrap();
        sh("rm mnt/odd/one; twillfs snapshot create mnt two; twillfs snapshot create mnt three
            twillfs send mnt one > whole; twillfs send mnt two --since one > changes; cp changes flipped");
        rot("flipped", MIB + MIB / 2, MIB);
        refuses(
            1,
            "twillfs receive copy < changes",
            &["has no snapshot", "without --since"],
        );
        refuses(
            1,
            "touch copy/mine; twillfs receive copy < whole",
            &["needs an empty volume"],
        );
        sh("rm copy/mine; twillfs receive copy < whole");
        for (input, word) in [
            ("true", "input is empty"),
            ("echo Welcome; cat changes", "not from `twillfs send`"),
            ("head -c 40 changes", "cut short"),
            ("head -c -1 changes", "cut short"),
            ("cat flipped", "corrupt"),
            ("cat changes changes", "one stream at a time"),
            (r"printf 'twillSND\2\0\0\0'", "upgrade twillfs"),
            (r"head -c 12 changes; printf '\377%.0s' {1..99}", "corrupt"),
            ("cat whole", "has received one already"),
            ("twillfs send mnt three", "this one has snapshots"),
            (
                "twillfs send mnt three --since two",
                "which this volume lacks",
            ),
        ] {
            refuses(1, &format!("twillfs receive copy < <({input})"), &[word]);
            assert_replica_of("one");
        }
        refuses(2, "twillfs send mnt one --since two", &["not older"]);
        refuses(
            2,
            "twillfs send mnt two --resume 1-0-0-0",
            &["not for this transfer"],
        );
        refuses(1, "twillfs send mnt four", &["no snapshot named four"]);
        refuses(1, "twillfs send mnt one > /dev/full", &["No space left"]);
        exits(2, "script -qec 'twillfs send mnt one' /dev/null");

        // A change gives up what has arrived.
        sh(
            "test -n \"$(twillfs receive --token copy)\"; echo mine > copy/mine; test -z \"$(twillfs receive --token copy)\"",
        );
        let changed = inventory("copy");
        refuses(
            1,
            "twillfs receive copy < changes",
            &["has changed since one", "snapshot rollback"],
        );
        assert_eq!(inventory("copy"), changed);
        sh(
            "twillfs unmount copy; twillfs snapshot rollback --yes e? one; twillfs mount e? copy; twillfs receive copy < changes",
        );
        assert_replica_of("two");
    });
}

#[test]
fn a_transfer_shows_the_old_files_until_its_end_and_resumes_after_a_crash() {
    sandbox::run(|| {
        let _volume = two_volumes();
        sh("twillfs send mnt one | twillfs receive copy; rm -r mnt/odd/shared");
        store_noise("mnt/large", 12 * MIB, 4);
        sh("twillfs snapshot create mnt two; twillfs send mnt two --since one > changes");

        let mut receiver = shell("exec twillfs receive copy")
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let mut input = receiver.stdin.take().unwrap();
        input
            .write_all(&std::fs::read("changes").unwrap()[..9 * MIB as usize])
            .unwrap();
        eventually("8 MiB have arrived", || {
            sh("twillfs receive --token copy").ends_with("-800000")
        });
        assert_replica_of("one");
        refuses(1, "touch copy/new", &["Read-only"]);
        refuses(
            1,
            "twillfs snapshot create copy two",
            &["is being received"],
        );
        refuses(1, "twillfs receive copy < changes", &["another `receive`"]);
        sh(
            "sync copy; kill -9 $(twillfs status --json copy | sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p')",
        );
        assert_eq!(receiver.wait().unwrap().code(), Some(1));

        sh("twillfs mount e? copy; twillfs status copy | grep 'transfer of two is unfinished'");
        assert_replica_of("one");
        sh(
            "twillfs send mnt two --since one --resume $(twillfs receive --token copy) > rest
            twillfs receive --abort copy | grep 'two is given up'",
        );
        assert!(number("stat -c %s rest") < 5 * MIB);
        refuses(1, "twillfs receive copy < rest", &["leaves out a part"]);
        refuses(
            1,
            "twillfs receive copy < <(head -c 10M changes)",
            &["--resume", "--abort"],
        );
        sh("twillfs receive copy < rest");
        assert_replica_of("two");
    });
}

#[test]
fn what_is_being_sent_cannot_be_deleted_until_the_sender_has_gone() {
    sandbox::run(|| {
        let _volume = Volume::mounted(3, "");
        store_noise("mnt/large", 24 * MIB, 4);
        sh("twillfs snapshot create mnt one");
        let mut sender = shell("exec twillfs send mnt one")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut output = sender.stdout.take().unwrap();
        std::io::Read::read_exact(&mut output, &mut [0; 8]).unwrap();
        refuses(
            1,
            "twillfs snapshot delete mnt one",
            &["in use by a `send`"],
        );
        drop(output);
        assert_eq!(sender.wait().unwrap().code(), Some(1));
        eventually("it is free", || {
            attempt("twillfs snapshot delete mnt one").code == 0
        });
    });
}

#[test]
fn a_receiver_may_have_an_empty_snapshot_and_no_change_that_is_only_mapped() {
    sandbox::run(|| {
        let _volume = two_volumes();
        sh("twillfs snapshot create copy empty; twillfs send mnt one | twillfs receive copy
            touch mnt/new; twillfs snapshot create mnt two; twillfs send mnt two --since one > changes");
        let nameless = tempfile::tempfile_in("copy").unwrap();
        refuses(
            1,
            "twillfs receive copy < changes",
            &["deleted and still open"],
        );
        drop(nameless);
        let mapping = Mapping::of("copy/odd/one");
        mapping.store(b'!');
        refuses(
            1,
            "twillfs receive copy < changes",
            &["has changed since one"],
        );
        assert_eq!(read("copy/odd/one"), "!inked\n");
    });
}

/// Each lookup holds the lock of its folder, which the daemon takes to update the kernel's caches.
#[test]
fn a_daemon_that_is_killed_at_the_end_of_a_transfer_leaves_no_hanging_mount() {
    sandbox::run(|| {
        let _volume = two_volumes();
        sh(
            "twillfs send mnt one | twillfs receive copy; (cd mnt/odd; seq 3000 | xargs touch); twillfs snapshot create mnt two",
        );
        let pid = count(&json(0, "twillfs status --json copy")["pid"]);
        let has_switched = || std::fs::exists("copy/.twillfs/snapshots/two").unwrap_or(true);
        let mut receiver = shell("twillfs send mnt two --since one | twillfs receive copy 2>&1")
            .spawn()
            .unwrap();
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    eventually("the files have changed", has_switched);
                    (0..20_000).all(|number| {
                        std::fs::exists(format!("copy/odd/{thread}-{number}")).is_ok()
                    })
                });
            }
            eventually("the files have changed", has_switched);
            sh(&format!("sleep 0.03; kill -9 {pid}"));
        });
        receiver.wait().unwrap();
        await_exit(pid);
        sh("twillfs mount e? copy; twillfs scrub copy");
    });
}
