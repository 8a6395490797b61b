//! `kill -9` under concurrent writers loses nothing that was synced.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use crate::sandbox::{self, *};
use crate::volume::*;

const SLOT_COUNT: usize = 8;
const BLOCK_BYTES: usize = 4096;

/// Puts ever newer versions into slots, and knows which of them must have survived.
struct Writer {
    name: &'static str,
    /// Whether a slot is a block of one file, or a file that is replaced by renaming.
    in_place: bool,
    synced: [u64; SLOT_COUNT],
    latest: u64,
}

impl Writer {
    fn contents(&self, version: u64) -> Vec<u8> {
        let length = if self.in_place {
            BLOCK_BYTES
        } else {
            fastrand::Rng::with_seed(version).usize(8..900_000)
        };
        noise(length, version)
    }

    fn path(&self, slot: usize) -> String {
        format!("mnt/{}{}", self.name, if self.in_place { 0 } else { slot })
    }

    fn write_next(&mut self) -> io::Result<()> {
        self.latest += 1;
        let slot = self.latest as usize % SLOT_COUNT;
        let contents = self.contents(self.latest);
        if self.in_place {
            let file = File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.path(slot))?;
            file.write_all_at(&contents, (slot * BLOCK_BYTES) as u64)?;
            file.sync_data()?;
        } else {
            let draft = format!("mnt/{}.draft", self.name);
            fs::write(&draft, contents)?;
            File::open(&draft)?.sync_all()?;
            fs::rename(draft, self.path(slot))?;
            File::open("mnt")?.sync_all()?;
        }
        self.synced[slot] = self.latest;
        Ok(())
    }

    fn verify(&mut self) {
        for slot in 0..SLOT_COUNT {
            let mut found = fs::read(self.path(slot)).unwrap();
            if self.in_place {
                found = found[slot * BLOCK_BYTES..][..BLOCK_BYTES].to_vec();
            }
            let allowed = [self.synced[slot], self.latest];
            let version = allowed
                .into_iter()
                .find(|&version| found == self.contents(version));
            self.synced[slot] = version
                .unwrap_or_else(|| panic!("{} slot {slot} is none of {allowed:?}", self.name));
        }
    }
}

#[test]
fn killing_the_daemon_loses_no_synced_byte_even_with_m_members_lost() {
    sandbox::run(|| {
        let volume = Volume::mounted(6, "");
        let mut writers =
            [("a", false), ("b", false), ("c", true), ("d", true)].map(|(name, in_place)| Writer {
                name,
                in_place,
                synced: [0; SLOT_COUNT],
                latest: 0,
            });
        for writer in &mut writers {
            (0..SLOT_COUNT).for_each(|_| writer.write_next().unwrap());
        }
        let round_count = sized(8, 200);
        for round in 0..round_count {
            let pid = daemon_pid();
            let lost = if round % 2 == 1 {
                fastrand::choose_multiple(volume.members.clone(), 2)
            } else {
                vec![]
            };
            let lose = format!("until rm -rf {}; do :; done", lost.join(" "));
            thread::scope(|scope| {
                for writer in &mut writers {
                    scope.spawn(|| while writer.write_next().is_ok() {});
                }
                scope.spawn(|| while write_noise("mnt/unsynced", 30 * MIB, 1).is_ok() {});
                thread::sleep(Duration::from_millis(fastrand::u64(20..600)));
                let kill = format!("kill -9 {pid}");
                attempt(&if round % 4 == 1 {
                    format!("{lose}; {kill}")
                } else {
                    format!("{kill}; {lose}")
                });
            });
            volume.mount("");
            writers.iter_mut().for_each(Writer::verify);
            sh("cat mnt/* > /dev/null");
            for member in &lost {
                sh(&format!("twillfs replace mnt {member}"));
            }
            await_healthy();
        }
        assert_eq!(
            json(0, "twillfs scrub --json mnt")["damaged_files"],
            serde_json::json!([])
        );
        let write_count: u64 = writers.iter().map(|writer| writer.latest).sum();
        figure(format!(
            "{round_count} kills over {write_count} synced writes lost nothing"
        ));
    });
}

#[test]
fn a_change_becomes_durable_without_fsync() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        write_noise("mnt/file", MIB, 1).unwrap();
        // The promise is 5 s; the rest is for a noisy machine.
        thread::sleep(Duration::from_secs(sized(8, 5)));
        kill_daemon();
        volume.mount("");
        assert_noise("mnt/file", MIB, 1);
    });
}

#[test]
fn a_file_unlinked_while_open_is_reclaimed_after_a_crash() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        let empty = volume.bytes_on_members();
        let file = write_noise("mnt/file", 64 * MIB, 1).unwrap();
        fs::remove_file("mnt/file").unwrap();
        file.sync_all().unwrap();
        assert!(volume.bytes_on_members() > empty + 64 * MIB);
        kill_daemon();
        drop(file);
        volume.mount("");
        eventually("the space is back", || {
            volume.bytes_on_members() < empty + 24 * MIB
        });
    });
}

#[test]
fn synchronous_writes_and_mounts_need_no_fsync() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        for (name, options, write) in [
            ("a", "direct_io", "echo a | dd of=mnt/a oflag=dsync"),
            ("b", "direct_io,sync", "echo b > mnt/b"),
            ("c", "", "echo c | dd of=mnt/c oflag=sync"),
            ("d", "dirsync", "echo d > mnt/draft; mv mnt/draft mnt/d"),
            ("e", "sync", "echo e > mnt/draft; cp mnt/draft mnt/e"),
        ] {
            volume.mount(&format!("commit=60min,{options}"));
            sh(write);
            kill_daemon();
            volume.mount("");
            assert_eq!(sh(&format!("cat mnt/{name}")), name, "{write}");
            volume.unmount();
        }
    });
}

#[test]
fn a_mount_follows_a_kill_without_a_pause() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        for _ in 0..10 {
            // Threads that are in a sync outlive the first, which shows as a zombie meanwhile.
            sh(&format!(
                "head -c 40M /dev/zero > mnt/file; kill -9 {}; twillfs mount {} mnt",
                daemon_pid(),
                volume.source()
            ));
        }
        assert_eq!(mount_count(), 1);
    });
}
