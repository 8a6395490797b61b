//! Any m members may go, before the mount or during it.

use crate::sandbox::{self, *};
use crate::volume::*;

fn survives_m_deleted_members(k: usize, m: usize, code: &'static str) {
    sandbox::run(move || {
        let volume = Volume::mounted(k + m, &format!("-k {k} -m {m} --code {code}"));
        assert_eq!(status()["code"], code);
        copy_tree();
        if sized(true, false) {
            volume.assert_survives_any(m, TREE_IS_INTACT);
        }
        volume.remount_degraded();
        sh(TREE_IS_INTACT);
        let status = json(3, "twillfs status --json mnt");
        assert_eq!(
            (&status["state"], &status["tolerance"]),
            (&"degraded".into(), &0.into())
        );
    });
    sandbox::run(move || {
        let volume = Volume::mounted(k + m, &format!("-k {k} -m {m} --code {code}"));
        make_tree();
        // The copy stalls half way until the members have gone.
        let half = sized(12, 512) * MIB;
        let gate = format!(
            "dd bs=1M count={half} iflag=count_bytes,fullblock; touch half; until [ -e gone ]; do sleep 0.01; done; cat"
        );
        let mut copy = shell(&format!(
            "tar -c tree | {{ {gate}; }} 2>/dev/null | tar -xC mnt"
        ))
        .spawn()
        .unwrap();
        eventually("half is copied", || std::fs::exists("half").unwrap());
        let lost = &volume.members[1..=m];
        sh(&format!(
            "mv {} moved; touch gone; until rm -rf {}; do :; done",
            lost[0],
            lost.join(" ")
        ));
        let noticed = eventually("status names the lost members", || {
            members_in_trouble() == lost
        });
        figure(format!(
            "{code}: status named the lost members after {noticed:.2?}"
        ));
        exits(3, "twillfs status mnt");
        assert!(copy.wait().unwrap().success());

        sh("sync mnt/tree/large mnt");
        store_noise("mnt/late", 3 * MIB + 1, 5);
        kill_daemon();
        volume.mount("");
        sh(TREE_IS_INTACT);
        assert_noise("mnt/late", 3 * MIB + 1, 5);
    });
}

#[test]
fn rdp_survives_two_lost_members() {
    survives_m_deleted_members(4, 2, "rdp");
}

#[test]
fn evenodd_survives_two_lost_members() {
    survives_m_deleted_members(5, 2, "evenodd");
}

#[test]
fn liberation_survives_two_lost_members() {
    survives_m_deleted_members(3, 2, "liberation");
}

#[test]
fn blaum_roth_survives_two_lost_members() {
    survives_m_deleted_members(4, 2, "blaum-roth");
}

#[test]
fn star_survives_three_lost_members() {
    survives_m_deleted_members(4, 3, "star");
}

#[test]
fn cauchy_survives_four_lost_members() {
    survives_m_deleted_members(6, 4, "cauchy");
}

#[test]
fn a_healthy_read_touches_no_parity_and_decodes_nothing() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        volume.unmount();
        // A read that is merely slow would go to parity too.
        volume.mount("slow_deadline=60,fail_deadline=120");
        sh(TREE_IS_INTACT);
        assert!(counter("data_bytes_read") >= 20 * MIB);
        assert_eq!(
            (counter("parity_bytes_read"), counter("decoded_blocks")),
            (0, 0)
        );
    });
}

#[test]
fn repeated_degraded_reads_compile_each_schedule_once() {
    sandbox::run(|| {
        Volume::with_tree().remount_degraded();
        let read_again = || {
            sh("dd if=mnt/tree/large iflag=direct bs=1M | cmp - tree/large");
            (counter("decoded_blocks"), counter("compiled_schedules"))
        };
        let (decoded, compiled) = read_again();
        assert!(decoded > 0 && compiled > 0);
        let (decoded_later, compiled_later) = read_again();
        assert!(decoded_later > decoded);
        assert_eq!(compiled_later, compiled);
        figure(format!(
            "two degraded reads decoded {decoded_later} blocks with {compiled} schedules"
        ));
    });
}

#[test]
fn copying_a_large_file_keeps_the_daemon_under_256_mib() {
    sandbox::run(|| {
        let _volume = Volume::mounted(6, "");
        let length = sized(400, 10 << 10) * MIB;
        store_noise("mnt/large", length, 1);
        sh("dd if=mnt/large iflag=nocache count=0");
        assert_noise("mnt/large", length, 1);
        let peak_mib = number(&format!(
            "awk '/VmHWM/ {{print $2}}' /proc/{}/status",
            daemon_pid()
        )) >> 10;
        figure(format!(
            "writing and reading {} MiB: the daemon peaked at {peak_mib} MiB",
            length / MIB
        ));
        assert!(peak_mib < 256);
    });
}

#[test]
fn members_are_known_by_label_and_not_by_path_or_order() {
    sandbox::run(|| {
        Volume::with_tree().unmount();
        sh("mv d0 x; mv d1 d0; mv x d1; mv d5 'new: name'");
        sh("twillfs mount d4 'new: name' d0/ ./d3 d2 d1 mnt; twillfs status mnt");
        sh(TREE_IS_INTACT);
    });
}

#[test]
fn a_copy_of_a_volume_never_writes_to_the_original() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        volume.unmount();
        let before = fingerprint(&volume.source());
        sh("mkdir copy; cp -a d0 d1 d2 d3 copy; twillfs mount copy/* mnt");
        store_noise("mnt/new", MIB, 1);
        exits(3, "twillfs scrub mnt");
        volume.unmount();
        assert_eq!(fingerprint(&volume.source()), before);
    });
}

#[test]
fn a_read_only_mount_and_offline_commands_write_nothing() {
    sandbox::run(|| {
        let volume = Volume::with_tree();
        kill_daemon();
        rot(&shard_files("d1"), 5000, 100_000);
        let before = fingerprint(&volume.source());
        volume.mount("ro");
        sh(TREE_IS_INTACT);
        refuses(1, "touch mnt/new", &["Read-only"]);
        refuses(1, "twillfs compact mnt", &["read-only"]);
        volume.unmount();
        attempt("twillfs status d?");
        sh("twillfs extract d? --to out; diff -r --no-dereference tree out/tree");
        assert_eq!(fingerprint(&volume.source()), before);
    });
}

#[test]
fn the_bare_mountpoint_of_an_absent_disk_is_left_empty() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        sh("rm -r d1; mkdir d1");
        let warning = exits(0, "twillfs mount d0:d1:d2 mnt").stderr;
        assert!(
            warning.contains("warning") && warning.contains("d1"),
            "{warning}"
        );
        store_noise("mnt/file", MIB, 1);
        exits(3, "twillfs scrub mnt");
        volume.unmount();
        assert_eq!(sh("ls -A d1"), "");
    });
}

#[test]
fn without_a_majority_the_mount_is_read_only_unless_forced() {
    sandbox::run(|| {
        let volume = Volume::mounted(2, "");
        store_noise("mnt/file", MIB, 1);
        volume.unmount();
        sh("mv d1 away");
        volume.mount("");
        assert_noise("mnt/file", MIB, 1);
        refuses(1, "touch mnt/new", &["Read-only"]);
        volume.unmount();
        sh("twillfs mount -o force d0 mnt; echo left > mnt/new; twillfs unmount mnt");

        sh("twillfs mount -o force away mnt; echo right > mnt/new; twillfs unmount mnt");
        let before = fingerprint("d0 away");
        refuses(1, "twillfs mount d0 away mnt", &["d0", "away"]);
        assert_eq!(fingerprint("d0 away"), before);
    });
}
