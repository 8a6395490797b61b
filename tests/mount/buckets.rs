//! Members on real S3 servers. Each test has a network of its own, with nothing but loopback.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use serde_json::Value;

use crate::manual::ROOT;
use crate::sandbox::{
    self, MIB, attempt, eventually, exits, json, number, read, refuses, sh, sized,
};
use crate::volume::{
    TREE_IS_INTACT, await_healthy, copy_tree, count, kill_daemon, status, store_noise,
};

pub const KEYS: &str = "export AWS_ACCESS_KEY_ID=twill AWS_SECRET_ACCESS_KEY=not-a-secret";
const CURL: &str = "curl -sf --user twill:not-a-secret --aws-sigv4 aws:amz:us-east-1:s3 \
    -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' -H 'content-type: binary/octet-stream'";
/// Its process ids mean nothing to the others, so they cannot tell whether it still runs.
pub const ELSEWHERE: &str = "unshare --pid --fork --mount-proc";
pub const PROXY: u16 = 8000;

/// No two tests have the same, since SeaweedFS names sockets in /tmp after its ports.
pub fn port_of(server: u16) -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(9000);
    thread_local!(static FIRST: u16 = NEXT.fetch_add(40, Relaxed));
    FIRST.with(|first| first + 10 * server)
}

pub fn url(port: u16, prefix: &str) -> String {
    format!("s3+http://127.0.0.1:{port}/tank/{prefix}")
}

/// Three members behind one port.
pub fn three_at(port: u16) -> String {
    ["a", "b", "c"].map(|prefix| url(port, prefix)).join(" ")
}

pub fn start_servers(count: u16) {
    sandbox::isolate_network();
    for server in 0..count {
        let port = port_of(server);
        sh(&format!(
            "'{ROOT}/scripts/s3-server' server{server} {port} &> server{server}.log &"
        ));
    }
    sh("mkdir mnt");
    eventually("the servers take puts", || {
        (0..count).all(|it| !read(&format!("server{it}/pid")).is_empty())
    });
}

pub fn start_proxy(port: u16, flags: &str) {
    let server = port_of(0);
    sh(&format!(
        "'{ROOT}/scripts/s3-proxy.py' {port} {server} {flags} &> proxy{port}.log &"
    ));
    eventually("the proxy listens", || {
        attempt(&format!(": > /dev/tcp/127.0.0.1/{port}")).code == 0
    });
}

/// Changes a setting, and gives the counts.
pub fn proxy(setting: &str) -> Value {
    json(0, &format!("curl -sf http://127.0.0.1:{PROXY}/-/{setting}"))
}

#[track_caller]
pub fn with_keys(script: &str) -> String {
    sh(&format!("{KEYS}; {script}"))
}

/// The names and sizes of the first server's objects under a prefix.
pub fn objects(prefix: &str) -> Vec<(String, u64)> {
    let port = port_of(0);
    let listing = sh(&format!(
        "{CURL} 'http://127.0.0.1:{port}/tank?list-type=2&prefix={prefix}'"
    ));
    let field = |entry: &str, name: &str| {
        let rest = entry.split_once(&format!("<{name}>")).unwrap().1;
        rest.split_once('<').unwrap().0.to_owned()
    };
    let entries = listing.split("<Contents>").skip(1);
    (entries.map(|it| (field(it, "Key"), field(it, "Size").parse().unwrap()))).collect()
}

fn bytes_under(prefix: &str) -> u64 {
    objects(prefix).iter().map(|it| it.1).sum()
}

fn delete(names: impl IntoIterator<Item = String>) {
    let urls = names
        .into_iter()
        .map(|it| format!(" http://127.0.0.1:{}/tank/{it}", port_of(0)));
    sh(&format!("{CURL} -X DELETE {}", String::from_iter(urls)));
}

#[test]
fn two_servers_of_three_give_every_synced_byte_to_a_new_machine_and_a_fourth_heals_it() {
    sandbox::run(|| {
        start_servers(4);
        let [first, second, third, fourth] = [0, 1, 2, 3].map(|it| url(port_of(it), "v"));
        let source = format!("{first}:{second}:{third}");
        store_noise("noise", sized(3, 64) * MIB, 1);
        with_keys(&format!(
            "(umask 077; echo hush > key); twillfs create --name tank --encrypt --key-file key {source}
            twillfs mount -o key_file=key @tank mnt
            for i in {{1..1000}}; do cp noise mnt/$i && sync mnt/$i && echo $i >> synced || break; done &> /dev/null &"
        ));
        let await_copies = |more: usize| {
            let wanted = read("synced").lines().count() + more;
            eventually("the copy goes on", || {
                read("synced").lines().count() >= wanted
            })
        };
        await_copies(3);
        sh("kill -9 $(cat server1/pid)");
        await_copies(3);
        kill_daemon();

        // No hint of where the members are survives, and nothing else is kept outside them.
        let check = "for i in $(cat synced); do cmp noise mnt/$i; done";
        with_keys(&format!(
            "rm -r /var/lib/twillfs/*; mkdir home; HOME=$PWD/home twillfs mount -o key_file=key {source} mnt; {check}"
        ));
        let degraded = exits(3, "twillfs status mnt").stdout;
        assert!(degraded.contains("cannot reach the server"), "{degraded}");
        with_keys(&format!("twillfs replace mnt {second} {fourth}"));
        await_healthy();
        sh("kill -9 $(cat server0/pid)");
        eventually("a status shows the loss", || {
            attempt("twillfs status mnt").code == 3
        });
        with_keys(&format!(
            "twillfs unmount mnt; twillfs mount -o key_file=key @tank mnt; {check}"
        ));
        let shown = sh(
            "twillfs status --json mnt || true; twillfs metrics mnt; cat /proc/self/mounts syslog",
        );
        assert!(!shown.contains("not-a-secret"));
    });
}

#[test]
fn a_volume_moves_into_buckets_and_back_while_requests_fail_and_reads_prefer_disks() {
    sandbox::run(|| {
        start_servers(1);
        start_proxy(PROXY, "");
        sh("twillfs create d0 d1 d2; twillfs mount d0 d1 d2 mnt");
        copy_tree();
        let [a, b, c] = ["a", "b", "c"].map(|it| url(PROXY, it));
        // The daemon has no credentials of its own.
        let replace = format!("{KEYS}; twillfs replace --bucket-size 2G mnt d0 {a}");
        refuses(0, &replace, &["not encrypted"]);
        with_keys(&format!("twillfs unmount mnt; twillfs mount {a} d1 d2 mnt"));
        let received = || count(&status()["members"][2]["requests"]["received_bytes"]);
        let before = received();
        sh(TREE_IS_INTACT);
        // A status gets the marker, and an audit a few pages. The member has megabytes of the tree.
        assert!(received() - before < MIB / 4);
        assert!(count(&status()["members"][2]["free_bytes"]) < 2 << 30);

        proxy("fault_share=0.15");
        with_keys(&format!(
            "twillfs replace mnt d1 {b}; twillfs add mnt {c}; twillfs remove mnt d2
            twillfs snapshot create mnt old; for i in {{1..20}}; do echo $i > mnt/$i; sync mnt/$i; done
            twillfs unmount mnt; twillfs mount {a} {b} {c} mnt; {TREE_IS_INTACT}; twillfs scrub mnt"
        ));
        let metrics = sh("twillfs metrics mnt | tee metrics; promtool check metrics < metrics");
        assert!(
            metrics.contains(&format!(r#"path="{a}",kind="put"}}"#)),
            "{metrics}"
        );
        assert!(
            number("awk '/^twillfs_member_failed_requests/ {n += $2} END {print n}' metrics") > 0
        );
        sh(&format!(
            "twillfs replace mnt {a} e0; twillfs replace mnt {b} e1"
        ));
        with_keys(&format!(
            "twillfs unmount mnt; twillfs extract e0 {c} --to out; diff -r --no-dereference tree out/tree"
        ));
        proxy("refuse_only=POST");
        proxy("refuse_with=AccessDenied");
        refuses(
            1,
            &format!("{KEYS}; twillfs destroy --yes e0 e1 {c}"),
            &["repeat the command"],
        );
        proxy("refuse_with=");
        with_keys(&format!("twillfs destroy --yes {c}"));
        assert_eq!(["a", "b", "c"].map(objects).concat(), []);
    });
}

#[test]
fn space_comes_back_orphans_go_and_deleted_objects_are_made_again() {
    sandbox::run(|| {
        start_servers(1);
        let (source, port) = (three_at(port_of(0)), port_of(0));
        with_keys(&format!(
            "twillfs create {source}; twillfs mount {source} mnt"
        ));
        copy_tree();
        sh("sync mnt");
        let with_tree = bytes_under("a");
        store_noise("mnt/large", 24 * MIB, 1);
        assert!(bytes_under("a") > with_tree + 8 * MIB);
        sh("rm mnt/large; sync mnt");
        eventually("the space is back", || {
            bytes_under("a") < with_tree + 3 * MIB
        });

        // What a crash leaves, and more of it than one page lists.
        kill_daemon();
        let folder = objects("a")[0].0.split('/').nth(1).unwrap().to_owned();
        let orphans = format!("{folder}/data/0000000000000000-000000000000[1000-2010]");
        sh(&format!(
            "{CURL} -Z -X PUT --data x 'http://127.0.0.1:{port}/tank/a/{orphans}' 2> /dev/null"
        ));
        let is_data = |it: &(String, u64)| it.0.contains("/data/");
        let largest = objects("b")
            .into_iter()
            .filter(is_data)
            .max_by_key(|it| it.1);
        delete(largest.map(|it| it.0));
        with_keys(&format!("twillfs mount {source} mnt"));
        eventually("the orphans are gone", || {
            objects("a").iter().all(|it| it.1 > 1)
        });
        eventually("the loss is noticed", || {
            read("syslog").contains("has lost all or part")
        });
        await_healthy();

        let first_record = objects("a").into_iter().find(|it| it.0.contains("/log/"));
        let records = objects("c").into_iter().filter(|it| it.0.contains("/log/"));
        delete(
            records
                .rev()
                .nth(1)
                .map(|it| it.0)
                .into_iter()
                .chain(["c/twillfs".into()]),
        );
        delete([first_record.unwrap().0, "b/twillfs".into()]);
        sh("sleep 1; twillfs status mnt");
        assert_eq!(objects("b").last().unwrap().0, "b/twillfs");
        sh("twillfs unmount mnt");
        delete(["a/twillfs".into()]);
        with_keys(&format!("twillfs mount {source} mnt; twillfs status mnt"));

        delete(objects("c").into_iter().map(|it| it.0));
        sh("echo unaware > mnt/file; sync mnt/file");
        eventually("a status shows the loss", || {
            attempt("twillfs status mnt").code == 3
        });
        with_keys(&format!(
            "twillfs replace mnt {0}; twillfs unmount mnt; twillfs mount -o ro {1} {0} mnt; {TREE_IS_INTACT}",
            url(port, "c"),
            url(port, "b")
        ));
    });
}

/// The archive has the objects of a volume whose daemon was killed. It is never replaced.
#[test]
fn the_frozen_volume_opens_whole() {
    sandbox::run(|| {
        start_servers(1);
        let (port, source) = (port_of(0), three_at(port_of(0)));
        with_keys(&format!(
            "mkdir frozen; tar -xzf '{ROOT}/tests/volumes/format-2-buckets.tar.gz' -C frozen
            (cd frozen; find * -type f -printf '-T %p http://127.0.0.1:{port}/tank/%p ' | xargs {CURL})
            twillfs mount -o takeover {source} mnt; twillfs scrub mnt
            seq 200000 | cmp - mnt/committed; seq 10 | cmp - mnt/synced; test ! -e mnt/deleted"
        ));
    });
}

#[test]
fn a_bad_url_server_or_key_is_refused_by_its_cause_and_nothing_is_left() {
    sandbox::run(|| {
        start_servers(1);
        start_proxy(PROXY, "");
        sh(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout pem -out authority \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false 2> /dev/null; cat authority >> pem",
        );
        start_proxy(PROXY + 1, "--certificate pem");
        let (good, secure) = (
            url(PROXY, "a"),
            format!("s3+https://127.0.0.1:{}/tank/a", PROXY + 1),
        );
        let refuse = |code, setup: &str, member: &str, cause: &str| {
            let message = exits(
                code,
                &format!("{KEYS}; {setup}\n twillfs create d0 {member}"),
            )
            .stderr;
            assert!(message.contains(cause), "{member}: {message}");
            assert!(
                !message.contains("hush") && !message.contains("twill/"),
                "{message}"
            );
            assert_eq!(objects("").len(), 1);
            sh("test ! -e d0");
        };
        refuse(
            2,
            "",
            "s3://key:hush@tank/a",
            "Credentials never go in the URL",
        );
        for misplaced in ["", "unmount mnt", "create -k", "create --code"] {
            let message = exits(2, &format!("twillfs {misplaced} s3://key:hush@tank/a")).stderr;
            assert!(!message.contains("hush"), "{message}");
        }
        let secret = "s3+http://key:hush@127.0.0.1:1/tank/a";
        for slip in [
            format!("mount -o {secret} d1 mnt"),
            format!("mount -o credentials={secret} d1 mnt"),
            format!("unmount mnt {}", secret.replace("//", "/")),
            format!("status d1,{secret}"),
            format!("status ' {secret}'"),
            "mount -o AWS_SECRET_ACCESS_KEY=hush d1 mnt".into(),
            "mount -o secret=hush d1 mnt".into(),
            "status slip.toml".into(),
        ] {
            let said = attempt(&format!(
                "echo AWS_SECRET_ACCESS_KEY=hush > slip.toml; twillfs {slip} 2>&1"
            ));
            assert!(
                said.code != 0 && !said.stdout.contains("hush"),
                "{}",
                said.stdout
            );
        }
        refuse(2, "", "s3+http://127.0.0.1:hush/tank", "port");
        refuse(2, "", "s3+http://127.0.0.1", "no bucket");
        refuse(
            1,
            "",
            &good.replace("tank", "absent"),
            "bucket does not exist",
        );
        refuse(
            1,
            "unset AWS_SECRET_ACCESS_KEY",
            &good,
            "AWS_SECRET_ACCESS_KEY is not set",
        );
        refuse(1, "AWS_ACCESS_KEY_ID=hush", &good, "check the credentials");
        refuse(1, "", &url(PROXY, ""), "not empty");
        refuse(1, "", &url(1, "a"), "cannot reach the server");
        refuse(1, "", &secure, "certificate");
        refuse(1, "", &format!("{good} {good}/b"), "nested");
        proxy("refuse_with=RequestTimeTooSkewed");
        refuse(1, "", &good, "clock");
        assert_eq!(proxy("refuse_with=")["PUT"], Value::Null);
        proxy("ignore_conditions=yes");
        refuse(1, "", &good, "conditional puts");
        proxy("ignore_conditions=");

        sh(&format!(
            r#"(umask 077; printf '%s\n' '{}' AWS_CA_BUNDLE=authority > keys)
            printf '%s\n' 'members = ["d0", "d1", "{secure}"]' '[credentials]' '"{secure}" = "keys"' > tank.toml
            twillfs create tank.toml; twillfs mount tank.toml mnt; twillfs status mnt"#,
            KEYS.replace(" AWS_SECRET", "\nAWS_SECRET")
        ));
    });
}
