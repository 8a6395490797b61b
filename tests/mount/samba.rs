//! A real smbd, sharing a mount as docs/samba.md says.

use std::fs;
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process_group};

use crate::manual;
use crate::sandbox::{self, *};
use crate::volume::*;

/// Any port is free, in a network that has only this test in it.
const PORT: u16 = 4455;
const MEMBER_UID: u64 = 61_001;

/// Gives this thread a network with nothing but loopback, and two users who exist nowhere else.
fn isolate() {
    sandbox::isolate_network();
    sh(&format!(
        "mount -t tmpfs none /mnt; mount -t tmpfs none /var/log; mkdir /mnt/tank state
         {{ cat /etc/passwd; echo member:x:{MEMBER_UID}:$(getent group users | cut -d: -f3)::/:/bin/false
           echo outsider:x:61002:65534::/:/bin/false; }} > passwd
         chmod 644 passwd; mount --bind passwd /etc/passwd"
    ));
}

fn configure(share: &str) {
    let state = sh("realpath state");
    let folders = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let folders = folders.map(|key| format!("{key} = {state}\n")).concat();
    let config = format!(
        "[global]
         server role = standalone server
         netbios name = test
         interfaces = 127.0.0.1
         bind interfaces only = yes
         smb ports = {PORT}
         disable netbios = yes
         multicast dns register = no
         load printers = no
         disable spoolss = yes
         log file = {state}/log.smbd
         {folders}{share}"
    );
    fs::write("smb.conf", config).unwrap();
    sh(
        "for user in member outsider; do printf 'secret\\nsecret\\n' | smbpasswd -c smb.conf -sa $user; done",
    );
}

struct Server(Child);

impl Server {
    fn start() -> Self {
        let mut command =
            shell("exec smbd --foreground --no-process-group -s $PWD/smb.conf -l $PWD/state");
        let mut server = Self(command.process_group(0).spawn().unwrap());
        eventually("smbd listens", || {
            assert_eq!(
                server.0.try_wait().unwrap(),
                None,
                "{}",
                read("state/log.smbd")
            );
            TcpStream::connect(("127.0.0.1", PORT)).is_ok()
        });
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

fn client(user: &str, commands: &str) -> String {
    format!(
        "smbclient -s smb.conf -p {PORT} -U {user}%secret //127.0.0.1/tank -c '{commands}' 2>&1"
    )
}

/// The exit code of smbclient reflects only some of its errors.
#[track_caller]
fn smb(commands: &str) -> String {
    let said = sh(&client("member", commands));
    assert!(!said.contains("NT_STATUS"), "{commands}\n{said}");
    said
}

#[track_caller]
fn assert_refused(user: &str, why: &str) {
    let said = exits(1, &client(user, "ls")).stdout;
    assert!(said.contains(why), "{said}");
}

fn mount(options: &str) {
    sh(&format!("twillfs mount -o '{options}' d? /mnt/tank"));
}

fn unmount() {
    eventually("smbd has left the share", || {
        attempt("twillfs unmount /mnt/tank").code == 0
    });
}

fn used_bytes() -> u64 {
    count(&json(0, "sync /mnt/tank; twillfs status --json /mnt/tank")["used_bytes"])
}

/// From the end of a listing: "N blocks of size N. N blocks available".
fn free_bytes_on_share() -> u64 {
    let listing = smb("ls");
    let words = listing.lines().last().unwrap().split([' ', '\t', '.']);
    let numbers: Vec<u64> = words.filter_map(|word| word.parse().ok()).collect();
    numbers[1] * numbers[2]
}

#[test]
fn samba_shares_a_volume_as_the_manual_says() {
    sandbox::run(|| {
        let block = |language| manual::blocks("docs/samba.md", "Set up a share", language).concat();
        let length = 8 * MIB + 123;
        isolate();
        configure(&block("ini"));
        sh(
            "for disk in d{0..5}; do mkdir $disk; mount -t tmpfs -o size=64m none $disk; done; twillfs create d?",
        );
        let _server = Server::start();
        let listeners = sh("ss -Hlntu | awk '{ print $5 }'");
        assert_eq!(listeners, format!("127.0.0.1:{PORT}"));

        assert_refused("member", "NT_STATUS_BAD_NETWORK_NAME");
        mount("");
        sh(&block("sh"));
        assert_refused("member", "NT_STATUS_ACCESS_DENIED");
        unmount();
        mount("allow_other");
        assert_refused("outsider", "NT_STATUS_ACCESS_DENIED");

        write_noise("noise", length, 1).unwrap();
        smb(
            "mkdir folder; put noise first; put smb.conf doomed; rename first folder/Größe; del doomed",
        );
        assert_eq!(
            sh("cd /mnt/tank/shared; find * -printf '%p %U %g %m\\n'"),
            format!("folder {MEMBER_UID} users 2775\nfolder/Größe {MEMBER_UID} users 664")
        );
        assert_noise("/mnt/tank/shared/folder/Größe", length, 1);

        let before = used_bytes();
        smb("scopy folder/Größe copy; setea copy colour green; setmode copy +hs");
        assert!(used_bytes() < before + MIB, "the copy is no clone");
        sh("getfattr -n user.DOSATTRIB /mnt/tank/shared/copy");
        sh("getfattr --only-values -n user.colour /mnt/tank/shared/copy | grep -x green");
        eventually("the share and df agree on the free space", || {
            free_bytes_on_share().abs_diff(free_bytes("/mnt/tank")) < 1024
        });

        unmount();
        sh("umount d0 d2");
        mount("allow_other");
        assert_eq!(json(3, "twillfs status --json /mnt/tank")["tolerance"], 0);
        smb("get FOLDER/größe original; get copy copy");
        assert_noise("original", length, 1);
        assert_noise("copy", length, 1);
        let listing = smb("ls");
        let entries = listing.lines().filter(|line| line.starts_with("  "));
        let mut entries: Vec<String> = entries
            .map(|line| {
                line.split_whitespace()
                    .take(3)
                    .collect::<Vec<_>>()
                    .join(" ")
            })
            .collect();
        entries.sort();
        let copy = format!("copy AHS {length}");
        assert_eq!(entries, [". D 0", ".. D 0", &copy, "folder D 0"]);
        assert!(smb("geteas copy").contains("green"));
        unmount();
    });
}

#[test]
fn previous_versions_are_the_snapshots_that_are_named_after_their_time() {
    sandbox::run(|| {
        let block = |heading, language| manual::blocks("docs/samba.md", heading, language).concat();
        isolate();
        // The module may only have been unpacked, beside smbd.
        sh("system=$(echo /usr/lib/*/samba); unpacked=$(dirname $(command -v smbd))/../samba
            test -e $system/vfs/shadow_copy2.so || mount -t overlay -o lowerdir=$unpacked$system:$system none $system");
        configure(&(block("Set up a share", "ini") + &block("Previous versions", "ini")));
        sh("twillfs create d{0..2}");
        mount("allow_other");
        sh(&block("Set up a share", "sh"));
        let _server = Server::start();
        sh("echo old > old; echo new > new");
        smb("mkdir folder; put old folder/letter");
        let name = sh(
            "basename $(twillfs snapshot create /mnt/tank); twillfs snapshot create /mnt/tank named >&2",
        );
        smb("put new folder/letter");

        let version = name.replace('-', ".").replace('T', "-").replace('Z', "");
        let listed = smb("allinfo folder/letter");
        let versions = Vec::from_iter(listed.lines().filter(|line| line.starts_with("@GMT-")));
        assert_eq!(versions, [format!("@GMT-{version}")], "{listed}");
        smb(&format!(
            "get @GMT-{version}/folder/letter then; get folder/letter now"
        ));
        assert_eq!(sh("cat then now"), "old\nnew");
        unmount();
    });
}
