//! A volume that is full, however it got so, still commits what it accepted and can be emptied.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::sandbox::{self, *};
use crate::volume::*;

fn long_name(index: usize) -> String {
    format!("mnt/{:x}-{index:_<200}", index * 7919 % 4096)
}

/// Returns how many of them were made before the volume was full.
fn repeat_until_full(mut make: impl FnMut(usize) -> std::io::Result<()>) -> usize {
    let refusal = (0..).find_map(|index| Some((index, make(index).err()?)));
    let (count, error) = refusal.unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    count
}

fn metadata_bytes() -> u64 {
    status()["metadata_bytes"].as_u64().unwrap()
}

/// Every second block lies elsewhere.
fn store_fragmented(path: &str, blocks: u64) {
    store_noise(path, blocks * 512, 1);
    let (file, data) = (File::options().write(true).open(path), fs::read(path));
    let (file, data) = (file.unwrap(), data.unwrap());
    for offset in (0..data.len()).step_by(1024) {
        (file.write_all_at(&data[offset..offset + 512], offset as u64)).unwrap();
    }
    file.sync_all().unwrap();
}

#[test]
fn scattered_deletes_commit_on_a_volume_full_of_small_files() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[sized(20, 48); 3], "");
        let start = free_bytes("mnt");
        let count = repeat_until_full(|index| fs::write(long_name(index), [7; 300]));
        for first in 0..5 {
            for index in (first..count).step_by(5) {
                fs::remove_file(long_name(index)).unwrap();
            }
            sh("sync mnt; twillfs status mnt");
        }
        eventually("the space is back", || free_bytes("mnt") > start / 10 * 9);
        volume.remount();
        assert!(number("ls mnt | wc -l") <= 1);
    });
}

#[test]
fn reads_never_show_a_write_that_was_refused() {
    sandbox::run(|| {
        let _volume = Volume::on_disks(&[12; 3], "");
        let file = File::create_new("mnt/sparse").unwrap();
        file.set_len(16 << 20).unwrap();
        let mut filler = File::create("mnt/filler").unwrap();
        repeat_until_full(|_| filler.write_all(&[7; 4096]));
        let refused = repeat_until_full(|page| file.write_all_at(&[7; 4096], page as u64 * 4096));
        eventually("the page is a hole again", || {
            let mut page = [1; 4096];
            file.read_exact_at(&mut page, refused as u64 * 4096)
                .unwrap();
            page == [0; 4096]
        });
    });
}

#[test]
fn clones_count_as_used_space_and_stay_deleted() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[12; 3], "");
        store_fragmented("mnt/image", 4000);
        let (start, before) = (free_bytes("mnt"), metadata_bytes());
        let count = repeat_until_full(|index| fs::copy("mnt/image", long_name(index)).map(drop));
        assert!(count > 3 && metadata_bytes() > before + start / 3);
        assert!(sh("twillfs status mnt").contains("of it metadata"));
        sh("rm mnt/*_; sync mnt");
        eventually("the space is back", || free_bytes("mnt") > start / 10 * 9);
        kill_daemon();
        volume.mount("");
        assert_eq!(sh("ls mnt"), "image");
        assert_noise("mnt/image", 4000 * 512, 1);
    });
}

#[test]
fn a_program_that_takes_every_free_block_stops_no_commit_and_no_delete() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[64; 3], "");
        volume.unmount();
        volume.mount("commit=1h");
        store_noise("mnt/big", 40 * MIB, 1);
        sh("mkdir mnt/many; cd mnt/many; seq -f %0200g 2000 | xargs touch");
        write_noise("mnt/accepted", MIB, 2).unwrap();
        let is_done = AtomicBool::new(false);
        let outcome = std::thread::scope(|scope| {
            sh("for disk in d?; do cat /dev/zero > $disk/runaway || true; done");
            scope.spawn(|| {
                let open = |disk| {
                    File::options()
                        .append(true)
                        .open(format!("d{disk}/runaway"))
                };
                let mut logs = [0, 1, 2].map(|disk| open(disk).unwrap());
                while !is_done.load(Relaxed) {
                    logs.iter_mut()
                        .for_each(|log| drop(log.write(&[0; 64 << 10])));
                }
            });
            let script = "sync mnt; rm -r mnt/big mnt/many; sync mnt; twillfs unmount mnt";
            let outcome = std::panic::catch_unwind(|| sh(script));
            is_done.store(true, Relaxed);
            outcome
        });
        outcome.unwrap();
        sh("rm -r d0/*");
        volume.mount("");
        assert_eq!(sh("ls mnt"), "accepted");
        assert_noise("mnt/accepted", MIB, 2);
    });
}

#[test]
fn an_image_that_fills_the_volume_can_be_overwritten_for_ever() {
    sandbox::run(|| {
        let volume = Volume::on_disks(&[sized(16, 200); 6], "");
        let blocks = free_bytes("mnt") / 100 * 97 / 4096;
        store_noise("mnt/image", blocks * 4096, 1);
        let mut expected = fs::read("mnt/image").unwrap();
        let image = File::options().write(true).open("mnt/image").unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..sized(blocks / 2, 2 * blocks) {
            let offset = random.u64(..blocks) * 4096;
            let block = &mut expected[offset as usize..][..4096];
            block.fill(random.u8(..));
            image.write_all_at(block, offset).unwrap();
        }
        drop(image);
        sh("twillfs status mnt");
        volume.unmount();
        sh("rm -r d0/* d1/*");
        volume.mount("");
        assert!(fs::read("mnt/image").unwrap() == expected);
    });
}

#[test]
fn a_store_through_a_mapping_fails_at_msync_on_a_full_volume() {
    sandbox::run(|| {
        let _volume = Volume::on_disks(&[16; 3], "");
        sh("truncate -s 8M mnt/sparse");
        fill("mnt/filler");
        let file = File::options().read(true).write(true).open("mnt/sparse");
        let (file, length) = (file.unwrap(), 8 * MIB as usize);
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&file);
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the mapping is new, within the file, and used by nothing else.
        let synced = unsafe {
            let at = std::ptr::null_mut();
            let at = libc::mmap(at, length, protection, libc::MAP_SHARED, descriptor, 0);
            assert_ne!(at, libc::MAP_FAILED);
            at.write_bytes(1, length);
            let synced = libc::msync(at, length, libc::MS_SYNC);
            let error = std::io::Error::last_os_error();
            libc::munmap(at, length);
            (synced, error.kind())
        };
        assert_eq!(synced, (-1, ErrorKind::StorageFull));
    });
}
