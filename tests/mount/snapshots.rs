//! Taking, reading, comparing and deleting snapshots, and going back to one.

use serde_json::{Value, json};

use crate::manual;
use crate::sandbox::{self, *};
use crate::volume::*;

const OLD: &str = "mnt/.twillfs/snapshots/old";

fn listed() -> Vec<Value> {
    let list = json(0, "twillfs snapshot list --json mnt");
    list["snapshots"].as_array().unwrap().clone()
}

fn data_bytes() -> u64 {
    let status = status();
    count(&status["used_bytes"]) - count(&status["metadata_bytes"])
}

#[test]
fn a_snapshot_stays_as_it_was_through_changes_jobs_a_crash_and_losses() {
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        make_odd_files();
        let before = inventory("mnt");
        sh("test ! -e mnt/.twillfs; twillfs snapshot create mnt old");
        kill_daemon();
        volume.mount("allow_other");
        assert_eq!(
            (inventory(OLD), sh("ls -A mnt")),
            (before.clone(), "odd".into())
        );
        sh(&format!(
            "test $(stat -c %i {OLD}/odd/plain) != $(stat -c %i mnt/odd/plain)"
        ));

        sh("cd mnt/odd; chmod 777 private; setfacl -b one; echo more >> one; mv shared moved; rm clone fifo
            dd if=/dev/zero of=plain bs=5k seek=7 count=9 conv=notrunc status=none; truncate -s 9 sparse");
        for file in ["private/letter", "one"] {
            sh(&format!(
                "{AS_NOBODY} cat mnt/odd/{file} {OLD}/odd/plain > /dev/null"
            ));
            refuses(
                1,
                &format!("{AS_NOBODY} cat {OLD}/odd/{file}"),
                &["Permission denied"],
            );
        }
        sh(
            "twillfs compact mnt; twillfs reshape -k 3 -m 2 mnt; twillfs remove mnt d5; twillfs scrub mnt",
        );
        assert!(data_bytes() < 4 * MIB, "they are no longer shared");
        volume.unmount();
        sh("rm -r d0 d3; twillfs extract d{1,2,4} --snapshot old --to rescued; cmp noise rescued/odd/clone
            twillfs mount d{1,2,4} mnt");
        assert_eq!(inventory(OLD), before);
    });
}

#[test]
fn nothing_changes_a_snapshot_and_a_copy_out_of_it_is_a_clone() {
    sandbox::run(|| {
        let _volume = Volume::mounted(3, "");
        make_odd_files();
        sh("twillfs snapshot create mnt old");
        let before = inventory(OLD);
        for change in [
            "echo x > one",
            "echo x >> one",
            "dd if=/dev/zero of=plain bs=5k count=3 conv=notrunc",
            "rm one",
            "mkdir new",
            "mv one two",
            "chmod 0 one",
            "touch one",
            "setfattr -n user.a -v b one",
            "ln one $OLDPWD/mnt/link",
            "fallocate -pl 4k plain",
            "cp plain clone",
            "mkdir ../../new",
            "rmdir ../../old",
            "mv $OLDPWD/mnt/.twillfs $OLDPWD/mnt/x",
        ] {
            refuses(
                1,
                &format!("cd {OLD}/odd; {change}"),
                &["Read-only file system"],
            );
        }
        let mapping = Mapping::of(&format!("{OLD}/odd/one"));
        mapping.store(b'!');
        assert!(!mapping.is_synced());
        drop(mapping);
        eventually("the kernel has dropped what was refused", || {
            inventory(OLD) == before
        });

        sh("rm -r mnt/odd; sync mnt");
        eventually("the snapshot holds the data", || {
            status()["snapshot_bytes"].as_u64() > Some(3 * MIB)
        });
        let written = counter("shard_bytes_written");
        sh(&format!(
            "cp -a {OLD}/odd mnt; sync mnt; cmp noise mnt/odd/plain"
        ));
        assert_eq!(counter("shard_bytes_written"), written);
        // Some versions of `cp` read and write a sparse file.
        assert!(count(&listed()[0]["exclusive_bytes"]) <= 64 << 10);

        sh(&format!("twillfs snapshot delete mnt old; test ! -e {OLD}; test ! -e mnt/.twillfs
                     mkdir mnt/.twillfs; twillfs snapshot create mnt old 2>&1 | grep hides; test ! -e {OLD}
                     rmdir mnt/.twillfs; cmp noise {OLD}/odd/plain"));
    });
}

#[test]
fn the_folder_of_snapshots_lists_each_change_at_once() {
    sandbox::run(|| {
        let _volume = Volume::mounted(3, "");
        let listed = sh(
            "change() { twillfs snapshot $1 $OLDPWD/mnt $2 > /dev/null; echo *; }
            twillfs snapshot create mnt a > /dev/null; cd mnt/.twillfs/snapshots; echo *
            change create b; change create c; change delete a",
        );
        assert_eq!(listed, "a\na b\na b c\nb c");
    });
}

#[test]
fn diff_names_what_was_added_removed_changed_and_renamed() {
    sandbox::run(|| {
        let _volume = Volume::mounted(3, "");
        sh("cd mnt; mkdir -p folder/inner gone; for name in a b c d e folder/inner/f gone/g; do echo $name > $name; done
            twillfs snapshot create . old
            mv folder moved; rm -r gone; mv a moved/a; echo more >> b; chmod 600 c; echo saved > new; mv new d
            touch temporary; twillfs snapshot create . between; rm temporary; mkdir made; ln e made/e; echo x > moved/inner/f
            twillfs snapshot create . new");
        let expected = "changed  b\nchanged  c\nchanged  d\nremoved  gone\nremoved  gone/g\nadded    made\nadded    made/e
renamed  folder -> moved\nrenamed  a -> moved/a\nchanged  moved/inner/f";
        assert_eq!(sh("twillfs snapshot diff mnt old new"), expected);
        assert_eq!(
            sh("twillfs snapshot delete mnt between >&2; twillfs snapshot diff mnt old"),
            expected
        );
        assert_eq!(
            json(0, "mv mnt/b mnt/z; twillfs snapshot diff --json mnt new"),
            json!({"differences": [{"path": "z", "change": "renamed", "from": "b"}]})
        );
    });
}

#[test]
fn a_volume_that_snapshots_fill_says_what_to_delete_and_the_dry_run_is_right() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[32; 3], "");
        volume.unmount();
        volume.mount("log=log");
        store_noise("mnt/both", 16 * MIB, 1);
        store_noise("mnt/first", 4 * MIB, 2);
        sh(
            "twillfs snapshot create mnt one; rm mnt/first; twillfs snapshot create mnt two; rm mnt/both",
        );
        fill("mnt/filler");
        let exclusive = listed().into_iter().map(|it| count(&it["exclusive_bytes"]));
        assert_eq!(Vec::from_iter(exclusive), [4 * MIB, 0]);
        let dry_run = json(0, "twillfs snapshot delete --dry-run --json mnt one two");
        assert_eq!(
            dry_run,
            json!({"snapshot_count": 2, "freed_bytes": 20 * MIB})
        );
        sh(
            "grep 'is full: snapshots hold 20 MiB' log; twillfs metrics mnt | grep '^twillfs_snapshot_bytes.* 20971520$'",
        );

        let (used, advice) = (data_bytes(), offered(&sh("twillfs status mnt")));
        assert!(advice[0].ends_with("mnt one..two"), "{advice:?}");
        sh(&advice[0]);
        eventually("the space is back", || {
            used.saturating_sub(data_bytes()).abs_diff(20 * MIB) < MIB
        });
        store_noise("mnt/again", 18 * MIB, 3);
    });
}

#[test]
fn the_daemon_takes_a_scheduled_snapshot_and_remembers_the_schedule() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        sh("twillfs set d? snapshots=2m,9w");
        assert_eq!(sh("twillfs snapshot list d?"), "There are no snapshots.");
        volume.mount("");
        eventually("it is taken", || listed().len() == 1);
        assert_eq!(
            (&listed()[0]["scheduled"], &status()["snapshots"]),
            (&json!(true), &json!("9w,2m"))
        );
        sh(
            "twillfs set mnt snapshots=off; twillfs status mnt | grep -x 'Snapshots: 1, holding 0 B'",
        );
    });
}

#[test]
fn slips_are_refused_by_their_cause_and_a_rollback_says_what_it_discards() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        sh("echo kept > mnt/file; twillfs snapshot create mnt old; mv mnt/file mnt/moved; twillfs snapshot create mnt later
            twillfs snapshot create mnt; twillfs snapshot create mnt");
        for (code, command, word) in [
            (1, "snapshot create mnt old", "named old already"),
            (2, "snapshot create mnt a/b", "slash"),
            (2, "snapshot create mnt ..", "name of a folder"),
            (2, "snapshot create mnt ''", "name of a folder"),
            (2, "snapshot create mnt $'a\\nb'", "control character"),
            (2, "snapshot create mnt $(printf %0256d 1)", "255 bytes"),
            (1, "snapshot create d0", "not mounted"),
            (1, "snapshot delete mnt old olde", "no snapshot named olde"),
            (2, "snapshot delete mnt later..old", "backwards"),
            (2, "snapshot diff mnt later old", "older snapshot first"),
            (1, "snapshot rollback --yes d? old", "twillfs unmount"),
            (2, "set mnt snapshots=1y", "24h,30d"),
        ] {
            refuses(code, &format!("twillfs {command}"), &[word]);
        }
        assert_eq!(listed().len(), 4);
        volume.unmount();
        let before = fingerprint("d?");
        let losses = [
            "3 later snapshots and 1 change",
            "snapshot later",
            "file -> moved",
            "--yes",
        ];
        refuses(2, "twillfs snapshot rollback d? old", &losses);
        exits(
            1,
            "echo no | script -qec 'twillfs snapshot rollback d? old' /dev/null",
        );
        refuses(
            1,
            "twillfs extract d? --snapshot olde --to out",
            &["no snapshot named olde"],
        );
        assert_eq!(fingerprint("d?"), before);
        sh("echo yes | script -qec 'twillfs snapshot rollback d? old' /dev/null");
        volume.mount("ro");
        assert_eq!(
            sh("ls mnt; cat mnt/file; ls mnt/.twillfs/snapshots"),
            "file\nkept\nold"
        );
        refuses(1, "twillfs snapshot create mnt", &["read-only"]);
    });
}

#[test]
fn the_commands_in_the_manual_work() {
    sandbox::run(|| {
        sh("mount -t tmpfs none /mnt; mkdir /mnt/{tank,copy}; twillfs create --name tank /mnt/d{0..3}; twillfs create /mnt/e{0,1}
            twillfs mount @tank /mnt/tank; twillfs mount /mnt/e? /mnt/copy; mkdir /mnt/tank/photos; echo cat > /mnt/tank/photos/cat");
        let commands = manual::all_blocks("docs/snapshots.md", "sh").concat();
        sh(&format!("ssh() {{ \"${{@:2}}\"; }}\n{commands}"));
        assert_eq!(
            sh("cat /mnt/copy/.twillfs/snapshots/wednesday/photos/cat"),
            "cat"
        );
        sh("twillfs snapshot list @tank | tail -1 | grep monday");
    });
}
