//! Two daemons that want the same buckets.

use crate::buckets::{
    ELSEWHERE, KEYS, PROXY, objects, port_of, proxy, start_proxy, start_servers, three_at, url,
    with_keys,
};
use crate::sandbox::{self, attempt, eventually, exits, read, refuses, sh, sized};
use crate::volume::{TREE_IS_INTACT, copy_tree, daemon_pid, kill_daemon};

#[test]
fn a_second_daemon_is_refused_and_one_that_is_taken_over_commits_and_deletes_nothing() {
    sandbox::run(|| {
        start_servers(1);
        start_proxy(PROXY, "");
        let (through_proxy, direct) = (three_at(PROXY), three_at(port_of(0)));
        with_keys(&format!(
            "twillfs create {through_proxy}; twillfs mount {through_proxy} mnt"
        ));
        copy_tree();
        sh("sync mnt; mkdir other");
        let first = daemon_pid();
        let second = format!("{KEYS}; {ELSEWHERE} twillfs mount {direct} other");
        refuses(
            1,
            &second,
            &[
                &format!("process {first} on {}", sh("uname -n")),
                "takeover",
            ],
        );

        with_keys(&format!(
            "echo lost > mnt/late; kill -STOP {first}; twillfs mount -o takeover {direct} other
            for i in {{1..{}}}; do echo $i > other/new; sync other/new; done; twillfs unmount other",
            sized(20, 600)
        ));
        let before = objects("");
        sh(&format!("kill -CONT {first}"));
        exits(1, "rm -rf mnt/tree; echo more > mnt/late; sync mnt/late");
        let told = || {
            let shown = attempt("twillfs status mnt").stdout;
            shown.contains("has taken it over") && shown.contains("--accept-loss")
        };
        eventually("the first says why it has stopped", told);
        eventually("it has tried each member again", || {
            read("syslog").matches("writes to no bucket again").count() >= 3
        });
        let shown = attempt("twillfs status mnt").stdout;
        assert!(
            shown.contains(&format!("extract {through_proxy} --to")),
            "{shown}"
        );
        kill_daemon();
        assert_eq!(objects(""), before);
        with_keys(&format!(
            "twillfs mount {direct} mnt; {TREE_IS_INTACT}; grep -q . mnt/new; twillfs scrub mnt"
        ));
    });
}

#[test]
fn a_superseded_daemon_syncs_nothing_even_when_its_members_have_been_emptied() {
    sandbox::run(|| {
        start_servers(1);
        let source = three_at(port_of(0));
        let [a, b, d, e] = ["a", "b", "d", "e"].map(|it| url(port_of(0), it));
        with_keys(&format!(
            "mkdir other; twillfs create {source}; twillfs mount {source} mnt; echo kept > mnt/file; sync mnt/file"
        ));
        let first = daemon_pid();
        // With something to sync as it wakes, it puts before it looks.
        with_keys(&format!(
            "sleep 4; echo late > mnt/late; kill -STOP {first}; twillfs mount -o takeover {source} other
            twillfs replace other {a} {d}; twillfs replace other {b} {e}; kill -CONT {first}"
        ));
        exits(1, "sync mnt/late");
        exits(1, "head -c 2M /dev/urandom > mnt/large; sync mnt/large");
        sh(
            "twillfs unmount --accept-loss mnt; grep kept other/file; twillfs scrub other; twillfs unmount other",
        );
        assert!(objects("").iter().all(|it| it.0 != "a/twillfs"));
    });
}

#[test]
fn force_does_not_outlast_a_takeover() {
    sandbox::run(|| {
        start_servers(1);
        let [a, b, c] = ["a", "b", "c"].map(|it| url(port_of(0), it));
        for (layout, third) in [("-m 2", "d1"), ("-m 1", &c[..])] {
            let all = format!("{a} {b} {third}");
            with_keys(&format!(
                "mkdir -p other; twillfs create {layout} {all}; twillfs mount -o force {all} mnt
                echo kept > mnt/file; sync mnt/file; twillfs mount -o takeover {a} {b} other"
            ));
            exits(1, "echo lost > mnt/late; sync mnt/late");
            with_keys(&format!(
                "twillfs unmount --accept-loss mnt; twillfs unmount other
                twillfs mount {all} mnt; grep kept mnt/file; twillfs unmount mnt; twillfs destroy --yes {all}"
            ));
        }
    });
}

#[test]
fn force_ends_when_a_lost_bucket_comes_back_with_another_daemon() {
    sandbox::run(|| {
        start_servers(1);
        start_proxy(PROXY, "");
        let both = |port| ["a", "b"].map(|it| url(port, it)).join(" ");
        let (through_proxy, direct) = (both(PROXY), both(port_of(0)));
        with_keys(&format!(
            "mkdir other; twillfs create -m 2 {through_proxy} d1; twillfs mount -o force {through_proxy} d1 mnt"
        ));
        proxy("refuse_with=AccessDenied");
        with_keys(&format!(
            "echo alone > mnt/file; sync mnt/file; twillfs mount -o takeover {direct} other"
        ));
        proxy("refuse_with=");
        eventually("the first has stopped", || {
            attempt("echo lost > mnt/late && sync mnt/late").code != 0
        });
        sh("twillfs unmount --accept-loss mnt; twillfs unmount other");
    });
}

#[test]
fn a_takeover_fences_a_late_member_only_if_it_is_of_this_volume() {
    sandbox::run(|| {
        start_servers(1);
        let [a, b, c, x, y, z] = ["a", "b", "c", "x", "y", "z"].map(|it| url(port_of(0), it));
        let [late, foreign] = ["c", "x"].map(|it| url(PROXY, it));
        with_keys(&format!(
            "mkdir old other; twillfs create {x} {y} {z}; twillfs mount {x} {y} {z} other
            twillfs create {a} {b} {c}; twillfs mount {a} {b} {c} old
            twillfs mount -o takeover {a} {b} {late} {foreign} mnt"
        ));
        start_proxy(PROXY, "");
        eventually("both have been looked at", || {
            read("syslog").contains("it belongs to another volume")
                && attempt("twillfs status mnt").code == 0
        });
        // Now it is out of reach only for the trial put.
        proxy("refuse_only=PUT");
        proxy("refuse_with=AccessDenied");
        with_keys(&format!(
            "twillfs unmount --accept-loss old; twillfs mount -o takeover {a} {b} {c} {foreign} old
            for it in old other; do echo kept > $it/file; sync $it/file; twillfs status $it; twillfs unmount $it; done
            twillfs unmount --accept-loss mnt"
        ));
    });
}

#[test]
fn a_takeover_that_is_refused_fences_nobody() {
    sandbox::run(|| {
        start_servers(1);
        start_proxy(PROXY, "");
        let refuse = |members: &str, cause: &str| {
            let takeover = format!("{KEYS}; twillfs mount -o takeover {members} other");
            refuses(1, &takeover, &[cause]);
            sh("echo kept >> mnt/file; sync mnt/file");
        };
        // Three of five are a majority, and too few for 4+1.
        let five = ["p", "q", "r", "s", "t"].map(|it| url(port_of(0), it));
        let (all, most) = (five.join(" "), five[..3].join(" "));
        with_keys(&format!(
            "mkdir other; twillfs create -m 1 {all}; twillfs mount {all} mnt"
        ));
        refuse(&most, "were not named");
        proxy("refuse_only=PUT");
        proxy("refuse_with=AccessDenied");
        let [s, t] = ["s", "t"].map(|it| url(PROXY, it));
        refuse(&format!("{most} {s} {t}"), "access is denied");
        sh("twillfs status mnt; twillfs unmount mnt");

        let [a, b, c] = ["a", "b", "c"].map(|it| url(port_of(0), it));
        with_keys(&format!(
            "twillfs create -m 2 {a} {b} {c}; twillfs mount -o force {c} mnt; echo one > mnt/file
            twillfs unmount mnt; twillfs mount {a} {b} mnt; echo other > mnt/file; sync mnt/file"
        ));
        refuse(&format!("{a} {b} {c}"), "have diverged");
    });
}
