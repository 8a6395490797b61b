//! Compression, as its manual page describes it.

use crate::manual;
use crate::sandbox::{self, MIB, json, number, refuses, sh};
use crate::volume::{Volume, count, status};

const TEXT: &str = "seq 3000000";

#[test]
fn the_commands_in_the_manual_work_and_the_figures_count_what_it_says() {
    sandbox::run(|| {
        let commands = manual::all_blocks("docs/compression.md", "sh").concat();
        let (start, rest) = commands.split_at(commands.find("twillfs set").unwrap());
        sh(&format!(
            "mkdir mnt; {start} {TEXT} > mnt/text; head -c 200M /dev/zero > mnt/zeros; {rest}"
        ));
        let (status, length) = (status(), number("cat mnt/* | wc -c"));
        assert_eq!(status["compression"], "zstd:9");
        assert!(count(&status["used_bytes"]) < 4 * MIB);
        assert!(status["compression_ratio"].as_f64() > Some(50.0));
        assert!(count(&status["compression_saved_bytes"]).abs_diff(length) < 4 * MIB);
        assert!(number("du -scB1 mnt/* | tail -1 | cut -f1").abs_diff(length) < MIB);
        sh(&format!(
            "twillfs status mnt | grep 'Compression: zstd:9, ratio'
             twillfs metrics mnt | grep -E '^twillfs_compression_ratio.* [0-9]{{2,}}'
             twillfs unmount mnt; rm -r d1 d3; twillfs extract d? --to out
             {TEXT} | cmp - out/text; cmp -n 200M /dev/zero out/zeros"
        ));
    });
}

#[test]
fn small_files_are_compressed_together_and_a_snapshot_is_weighed_as_stored() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "--compression lz4");
        // No file has a repeat within itself.
        sh("head -c 1500 /dev/urandom | base64 > one; mkdir many; tee many/{1..900} < one > /dev/null
            cp -r many mnt; twillfs snapshot create mnt s; rm -r mnt/many");
        let freed =
            count(&json(0, "twillfs snapshot delete --dry-run --json mnt s")["freed_bytes"]);
        assert!((2000..900 * 2000 / 10).contains(&freed), "{freed}");
        volume.remount_degraded();
        sh("diff -r many mnt/.twillfs/snapshots/s/many");
    });
}

#[test]
fn a_setting_that_does_not_exist_is_refused_with_those_that_do() {
    sandbox::run(|| {
        for wrong in ["gzip", "zstd:0", "zstd:20", "zstd:", "lz4:3", "''"] {
            refuses(
                2,
                &format!("twillfs create --compression {wrong} a b"),
                &["off, lz4, zstd"],
            );
        }
        sh("twillfs create a b; twillfs set a b compression=ZSTD:3");
        refuses(2, "twillfs set a b compression=on", &["off, lz4, zstd"]);
        assert_eq!(
            json(0, "twillfs status --json a b")["compression"],
            "zstd:3"
        );
    });
}
