//! Many readers at once, and files that were written out of order.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::sandbox::{self, *};
use crate::volume::*;

#[test]
fn more_readers_than_request_threads_get_their_bytes_and_fetch_them_once() {
    const READERS: u64 = 20;
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        (0..READERS).for_each(|seed| store_noise(&format!("mnt/{seed}"), 6 * MIB, seed));
        volume.unmount();
        sh("TWILLFS_MEMBER_DELAY_MS=5 twillfs mount -o slow_deadline=20s d? mnt");
        std::thread::scope(|scope| {
            for seed in 0..READERS {
                scope.spawn(move || assert_noise(&format!("mnt/{seed}"), 6 * MIB, seed));
            }
        });
        let fetched = counter("data_bytes_read");
        assert!(fetched < READERS * 6 * MIB * 5 / 4, "{fetched}");
    });
}

#[test]
fn a_download_is_put_in_order_unasked_and_keeps_its_bytes_and_times() {
    const PIECE_BYTES: usize = 16 << 10;
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        let (data, file) = (
            noise(256 * PIECE_BYTES, 1),
            File::create("mnt/file").unwrap(),
        );
        for round in 0..4 {
            for (index, piece) in data.chunks(PIECE_BYTES).enumerate().skip(round).step_by(4) {
                file.write_all_at(piece, (index * PIECE_BYTES) as u64)
                    .unwrap();
            }
            file.sync_all().unwrap();
        }
        drop(file);
        let times = sh("stat -c '%y %z' mnt/file");
        eventually("it is defragmented", || counter("defragmented_bytes") > 0);
        volume.remount_degraded();
        assert!(std::fs::read("mnt/file").unwrap() == data);
        assert_eq!(sh("stat -c '%y %z' mnt/file"), times);
    });
}
