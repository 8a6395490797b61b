//! Several programs at work while members come and go. The simulator has one thread, so only this
//! can meet a race between the daemon's.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use rustix::fs::{Advice, FallocateFlags};

use crate::sandbox::{self, *};
use crate::volume::*;

const FILES_PER_USER: usize = 6;

/// Changes its own files at random, and knows what each must hold.
struct User {
    folder: String,
    largest_offset: usize,
    random: Rng,
    contents: [Vec<u8>; FILES_PER_USER],
}

fn put(contents: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    contents.resize(contents.len().max(offset + bytes.len()), 0);
    contents[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn assert_holds(file: &File, contents: &[u8]) {
    rustix::fs::fadvise(file, 0, None, Advice::DontNeed).unwrap();
    assert_eq!(file.metadata().unwrap().len(), contents.len() as u64);
    let mut found = vec![0; contents.len()];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == contents, "{file:?} has wrong bytes");
}

impl User {
    fn new(largest_offset: usize) -> Self {
        let folder = format!("mnt/user{largest_offset}");
        sh(&format!(
            "mkdir {folder}; cd {folder}; touch $(seq 0 {})",
            FILES_PER_USER - 1
        ));
        Self {
            folder,
            largest_offset,
            random: Rng::with_seed(largest_offset as u64),
            contents: Default::default(),
        }
    }

    fn path(&self, index: usize) -> String {
        format!("{}/{index}", self.folder)
    }

    fn act(&mut self) {
        let index = self.random.usize(..FILES_PER_USER);
        let next = (index + 1) % FILES_PER_USER;
        let (path, next_path) = (self.path(index), self.path(next));
        let file = File::options().read(true).write(true).open(&path).unwrap();
        let offset = self.random.usize(..self.largest_offset);
        let longest = self.largest_offset >> self.random.u32(..8);
        let length = self.random.usize(1..longest);
        let [contents, other] = self.contents.get_disjoint_mut([index, next]).unwrap();
        match self.random.u32(..20) {
            0 => file.sync_all().unwrap(),
            1 => {
                file.set_len(offset as u64).unwrap();
                contents.resize(offset, 0);
            }
            2 => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                rustix::fs::fallocate(&file, punch, offset as u64, length as u64).unwrap();
                let hole = contents.iter_mut().skip(offset).take(length);
                hole.for_each(|byte| *byte = 0);
            }
            3 | 4 if !other.is_empty() => {
                let (source, to) = (File::open(next_path).unwrap(), &mut (offset as u64));
                let cloned = rustix::fs::copy_file_range(source, None, &file, Some(to), length);
                put(contents, offset, &other[..cloned.unwrap()]);
            }
            5 => {
                fs::rename(&next_path, path).unwrap();
                File::create(next_path).unwrap();
                assert_holds(&file, contents);
                *contents = std::mem::take(other);
            }
            6..12 => assert_holds(&file, contents),
            _ => {
                let bytes = noise(length, self.random.u64(..));
                file.write_all_at(&bytes, offset as u64).unwrap();
                put(contents, offset, &bytes);
            }
        }
    }

    fn assert_intact(&self) {
        for (index, contents) in self.contents.iter().enumerate() {
            assert_holds(&File::open(self.path(index)).unwrap(), contents);
        }
    }
}

/// Each leaves the same six members, and loses at most two at a time.
const UPHEAVALS: [&str; 6] = [
    "rm -rf d0 d3; twillfs replace mnt d0; twillfs replace mnt d3",
    "mv d1 away1; mv d4 away4; sleep 1; twillfs compact mnt; mv away1 d1; mv away4 d4",
    "twillfs reshape -k 3 -m 2 --code rdp mnt",
    "twillfs add mnt spare; twillfs remove mnt d2; twillfs replace mnt spare d2",
    "twillfs reshape -k 4 -m 2 --code cauchy mnt",
    "rm -rf d5; twillfs replace mnt d1 spare; twillfs replace mnt d5; twillfs replace mnt spare d1",
];

#[test]
fn busy_programs_notice_nothing_while_members_are_lost_replaced_and_reshaped() {
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        let is_over = Arc::new(AtomicBool::new(false));
        let users = [20_000, 300_000, 1 << 20, 3 << 20].map(|largest_offset| {
            let (mut user, is_over) = (User::new(largest_offset), Arc::clone(&is_over));
            thread::spawn(move || {
                while !is_over.load(Relaxed) {
                    user.act();
                }
                user
            })
        });
        for upheaval in UPHEAVALS.repeat(sized(1, 20)) {
            sh(upheaval);
            await_healthy();
        }
        is_over.store(true, Relaxed);
        let users = users.map(|user| user.join().unwrap());
        let scrub = json(0, "twillfs scrub --json mnt");
        assert_eq!(scrub["repaired_blocks"], 0);
        volume.remount_degraded();
        users.iter().for_each(User::assert_intact);
    });
}
