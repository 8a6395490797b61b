//! Keys, and the ways of giving them.

use std::io::{Read, Write};
use std::process::Stdio;

use crate::manual;
use crate::sandbox::{self, AS_NOBODY, exits, json, refuses, sh, shell};
use crate::volume::{TREE_IS_INTACT, Volume, copy_tree, daemon_pid, fingerprint, kill_daemon};

const KEY: &str = "(umask 077; printf 'caf\\u00e9 au lait' > key; echo wrong > wrong)";

fn encrypted(flags: &str) -> Volume {
    sh(KEY);
    Volume::create(3, &format!("--name tank --encrypt --key-file key {flags}"))
}

/// Runs a command on a terminal, and types each answer once its prompt has come.
fn converse(command: &str, dialogue: &[(&str, &str)]) -> (i32, String) {
    let mut script = shell(&format!("exec script -qefc '{command}' /dev/null"));
    let mut child = script
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut input, mut output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let mut screen = Vec::new();
    for (prompt, answer) in dialogue {
        while !screen.ends_with(prompt.as_bytes()) {
            let mut byte = [0];
            output.read_exact(&mut byte).expect(prompt);
            screen.extend(byte);
        }
        screen.push(b'|');
        // The prompt comes just before the echo is turned off.
        std::thread::sleep(std::time::Duration::from_millis(200));
        writeln!(input, "{answer}").unwrap();
    }
    output.read_to_end(&mut screen).unwrap();
    (
        child.wait().unwrap().code().unwrap(),
        String::from_utf8(screen).unwrap(),
    )
}

#[test]
fn the_commands_in_the_manual_work() {
    sandbox::run(|| {
        sh("mkdir mnt old safe; twillfs create o1 o2; twillfs mount o? old; echo cat > old/pet");
        let printed = sh(&manual::all_blocks("docs/encryption.md", "sh").concat());
        assert!(printed.contains("A lost key is lost data"));
        assert_eq!(sh("cat safe/pet; twillfs unmount mnt"), "cat");
        refuses(
            5,
            "twillfs mount -o key_file=tank.key @tank mnt",
            &["key is wrong"],
        );
        let recovery_key = printed
            .lines()
            .find_map(|it| it.strip_prefix("Recovery key: "));
        let recovery_key = recovery_key.unwrap().to_lowercase();
        sh(&format!(
            "twillfs mount --key-file <(echo {recovery_key}) @tank mnt"
        ));
    });
}

#[test]
fn a_wrong_or_missing_key_exits_5_and_changes_nothing() {
    sandbox::run(|| {
        let _volume = encrypted("");
        let before = fingerprint("d?");
        for command in [
            "mount @tank mnt",
            "scrub d?",
            "extract d? --to out",
            "history d?",
            "set d? name=other",
            "clear d?",
            "snapshot list d?",
            "snapshot rollback --yes d? s",
            "key add --recovery-key d?",
            "key remove d?",
        ] {
            refuses(5, &format!("twillfs {command}"), &["--key-file"]);
            refuses(
                5,
                &format!("twillfs {command} --key-file wrong"),
                &["key is wrong"],
            );
        }
        sh("echo > empty");
        for (option, cause) in [
            ("key_file=empty", "is empty"),
            ("key_file=absent", "No such file"),
            ("key_file=/dev/zero", "longer than 1 MiB"),
            ("key_command=/bin/false", "ended with"),
            ("key_command=/usr/bin/yes", "longer than 1 MiB"),
        ] {
            refuses(5, &format!("twillfs mount -o {option} d? mnt"), &[cause]);
        }
        refuses(5, "twillfs status --key-file wrong d?", &["key is wrong"]);
        refuses(1, "twillfs key remove --key-file key d?", &["last key"]);
        refuses(
            1,
            "twillfs key remove --key-file key d? 5",
            &["holds no key"],
        );
        refuses(
            1,
            "twillfs key add --key-file key --new-key-file key d?",
            &["slot 0 already"],
        );
        assert_eq!(fingerprint("d?"), before);

        refuses(
            5,
            "twillfs create --encrypt --key-file empty a b",
            &["is empty"],
        );
        refuses(5, "twillfs create --encrypt a b", &["no terminal"]);
        refuses(2, "twillfs create --key-file key a b", &["--encrypt"]);
        sh("test ! -e a; test ! -e out; twillfs create a b");
        refuses(
            5,
            "twillfs mount -o key_file=key a b mnt",
            &["not encrypted"],
        );
    });
}

#[test]
fn no_slip_leaves_the_volume_with_only_a_key_that_no_one_has() {
    sandbox::run(|| {
        let volume = encrypted("");
        volume.mount("key_file=key");
        let add = "twillfs key add --key-file key mnt";
        refuses(
            2,
            &format!("cp wrong mnt; {add} --new-key-file mnt/wrong"),
            &["keep it elsewhere"],
        );
        refuses(
            1,
            &format!("{add} --recovery-key > /dev/full"),
            &["nothing has been changed"],
        );
        refuses(
            1,
            "twillfs create --encrypt --key-file key --recovery-key a b > /dev/full",
            &["nothing"],
        );
        assert_eq!(sh("test ! -e a; twillfs key list mnt | wc -l"), "2");
        sh(&format!(
            "{add} --recovery-key | sed -n 's/^Recovery key: //p' > recovery"
        ));
        refuses(1, "twillfs key remove --key-file key mnt", &["--slot 0"]);
        refuses(
            2,
            "cp recovery mnt; twillfs key remove --key-file mnt/recovery --slot 0 mnt",
            &["keep it elsewhere"],
        );
        refuses(
            2,
            "touch 0; twillfs key remove --key-file recovery mnt 0",
            &["--slot 0 or ./0"],
        );
        refuses(
            1,
            "twillfs create --encrypt --key-file key --recovery-key d?",
            &["Do not rely on the recovery key"],
        );
        sh("twillfs key remove --key-file recovery --slot 0 mnt");
    });
}

#[test]
fn a_mount_waits_for_members_that_know_a_new_key_and_a_stale_one_loses_the_old() {
    sandbox::run(|| {
        let volume = encrypted("");
        let add = "twillfs key add --key-file key --new-key-file wrong d0 d1";
        assert!(exits(0, add).stderr.contains("only the earlier keys"));
        sh(
            "mv d0 late0; mv d1 late1; (sleep 1; mv late0 d0; mv late1 d1) &
            twillfs mount -o key_file=wrong,wait=30s d0 d1 d2 mnt",
        );
        volume.unmount();
        sh(
            "twillfs mount -o key_file=wrong d0 d1 mnt; touch mnt/{1..3000}; twillfs unmount mnt
            twillfs key remove --key-file wrong --slot 0 d0 d1 d2",
        );
        refuses(
            5,
            "twillfs extract --key-file key d2 --to out",
            &["key is wrong"],
        );
    });
}

#[test]
fn repeating_a_key_change_that_some_members_lack_finishes_it() {
    sandbox::run(|| {
        encrypted("");
        let add = "twillfs key add --key-file key --new-key-file wrong d0 d1";
        sh(add);
        refuses(0, "twillfs key list d0 d1 d2", &["differ in their keys"]);
        refuses(1, &format!("{add} d2"), &["slot 1 already"]);
        sh("twillfs extract --key-file wrong d2 --to out");
    });
}

#[test]
fn too_little_memory_is_not_taken_for_a_wrong_key() {
    sandbox::run(|| {
        encrypted("");
        let status = "for kib in {240..360..20}000; do
            (ulimit -c 0 -d $kib; twillfs status --key-file key d0 d1 d2 || true); done";
        let errors = exits(0, status).stderr;
        assert!(
            errors.contains("too little memory") && !errors.contains("is wrong"),
            "{errors}"
        );
    });
}

#[test]
fn a_passphrase_is_the_same_typed_decomposed_or_printed_by_a_program() {
    sandbox::run(|| {
        let dialogue = [
            ("New passphrase: ", "cafe\u{301} au lait"),
            ("again: ", "caf\u{e9} au lait"),
            ("as well:", "no"),
        ];
        let (code, screen) = converse("twillfs create --encrypt a b", &dialogue);
        assert!(
            code == 0 && !screen.contains("au lait") && !screen.contains("Recovery key:"),
            "{screen}"
        );
        let dialogue = [(": ", "tea"), (": ", "caf\u{e9} au lait")];
        let (code, screen) = converse("mkdir mnt; twillfs mount a b mnt", &dialogue);
        assert!(code == 0 && screen.contains("That was wrong"), "{screen}");
        sh(&format!(
            "twillfs unmount mnt; {KEY}; chmod o+r key
            printf '#!/bin/sh\\necho cafe\\u0301 au lait' > print; chmod +x print
            twillfs mount -o key_command=print a b mnt; twillfs unmount mnt"
        ));
        refuses(
            0,
            "twillfs scrub --key-file key a b",
            &["others can read", "chmod 600"],
        );
        let dialogue = [("New passphrase: ", "one"), ("again: ", "two")];
        assert_eq!(converse("twillfs create --encrypt c d", &dialogue).0, 5);
    });
}

#[test]
fn systemd_gives_the_key_as_a_credential_or_asks_for_it() {
    sandbox::run(|| {
        let _volume = encrypted("");
        let unit = manual::file("packaging/twillfs@.service");
        let credential = unit
            .lines()
            .find_map(|it| it.strip_prefix("LoadCredential="));
        let (name, _) = credential.unwrap().split_once(':').unwrap();
        sh(&format!(
            "mkdir given; cp key given/{name}; CREDENTIALS_DIRECTORY=$PWD/given twillfs mount @tank mnt
             twillfs unmount mnt; mkdir -p /run/systemd/system
             printf '#!/bin/sh\\necho \"$1\" > %s/asked; cat %s/key; echo' $PWD $PWD > /usr/local/sbin/systemd-ask-password
             chmod +x /usr/local/sbin/systemd-ask-password; twillfs @tank mnt -o rw"
        ));
        assert_eq!(sh("cat asked"), "Passphrase for volume tank:");
    });
}

#[test]
fn members_are_listed_without_the_key_and_found_anywhere_with_it() {
    sandbox::run(|| {
        sh(&format!(
            "{KEY}; mkdir mnt; twillfs create --name tank --encrypt --key-file key d0 d1 very/deep/down/d2"
        ));
        let states = |code, source| {
            let status = json(code, &format!("twillfs status --json {source}"));
            let members = status["members"].as_array().unwrap().iter();
            assert_eq!(status["locked"], true);
            Vec::from_iter(members.map(|it| it["state"].as_str().unwrap().to_owned())).join(" ")
        };
        assert_eq!(states(0, "@tank"), "online online online");
        sh("twillfs list | grep very/deep/down/d2; twillfs key list @tank | grep ' 0  file'");
        // With no hints, only the encrypted metadata says where it is.
        sh("rm -r /var/lib/twillfs/*; mkdir /run/near; mv d0 /run/near");
        sh(
            "twillfs mount --key-file key /run/near/d0 d1 very/deep/down/d2 mnt; twillfs unmount mnt; rm -rf /var/lib/twillfs/*",
        );
        assert_eq!(states(4, "@tank"), "online missing missing");
        sh(
            "twillfs mount --key-file key @tank mnt; twillfs status mnt; twillfs unmount mnt; rm -r d1",
        );
        assert_eq!(
            states(3, "/run/near/d0 d1 very/deep/down/d2"),
            "online missing online"
        );
        assert!(
            exits(3, "twillfs status /run/near/d0 d1 very/deep/down/d2")
                .stdout
                .contains("/d1")
        );
        sh("twillfs destroy --yes @tank");
    });
}

#[test]
fn a_crashed_volume_shows_nothing_and_goes_through_every_job() {
    sandbox::run(|| {
        let volume = encrypted("--compression zstd --cipher chacha20-poly1305");
        volume.mount("key_file=key,log=log");
        copy_tree();
        sh(
            "twillfs snapshot create mnt planted-snapshot; echo planted-text > mnt/planted-name
            setfattr -n user.planted -v planted-value mnt/planted-name; sync mnt/planted-name",
        );
        kill_daemon();
        exits(1, "grep -rl -e planted -e 'au lait' d? log");
        volume.mount("key_file=key");
        sh("rm -r d1; twillfs replace mnt d1; twillfs add mnt d3; twillfs reshape -m 2 mnt; twillfs compact mnt
            twillfs key add --key-file key --new-key-file wrong mnt; twillfs unmount mnt; rm -r d0 d2
            twillfs mount -o ro,key_file=wrong d? mnt; grep -q planted-text mnt/planted-name");
        sh(TREE_IS_INTACT);
        exits(1, "grep -rl planted d?");
    });
}

#[test]
fn the_daemon_cannot_be_dumped_or_read_by_its_own_user() {
    sandbox::run(|| {
        sh(&format!(
            "mkdir home; chown nobody home; cd home; {AS_NOBODY} bash -ec 'echo x > key; mkdir mnt
             twillfs create --encrypt --key-file key a b; twillfs mount -o key_file=key,log=log a b mnt
             echo cat > mnt/pet; twillfs scrub mnt'; ln -s home/mnt ../mnt"
        ));
        refuses(
            1,
            &format!("{AS_NOBODY} cat /proc/{}/environ", daemon_pid()),
            &["Permission denied"],
        );
        sh(&format!("{AS_NOBODY} twillfs unmount home/mnt"));
    });
}

#[test]
fn a_reader_written_from_the_format_page_decrypts_and_expands_a_file() {
    sandbox::run(|| {
        let volume = encrypted("--compression zstd:3");
        volume.mount("key_file=key");
        sh("(seq 300000; head -c 300k /dev/urandom; head -c 300k /dev/zero) > file; seq 9 | dd of=file seek=9000 status=none
            mkdir mnt/in; touch mnt/in/{1..900}; cp file mnt/in");
        volume.unmount();
        sh(&format!(
            "python3 -B '{}/tests/reader/read_file.py' key in/file d? | cmp - file",
            manual::ROOT
        ));
    });
}
