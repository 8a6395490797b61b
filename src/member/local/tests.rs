use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::thread::sleep;
use std::time::Duration;

use tempfile::TempDir;

use super::*;
use crate::base::{Buffer, PAGE};
use crate::member::label::erase_member;

const FLAT: u64 = 0x7_0000_ab01;
const FLAT_PATH: &str = "shards/000000070000ab01";
const FANNED: u64 = 0x7_8000_ab01;
const FANNED_PATH: &str = "shards/ab/000000078000ab01";
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

fn in_bucket(bucket: u8) -> u64 {
    1 << 31 | u64::from(bucket) << 8
}

struct Member {
    disk: LocalDisk,
    home: TempDir,
}

impl Member {
    fn with_shards(segments: impl IntoIterator<Item = u64>) -> Self {
        let home = TempDir::new().unwrap();
        let path = home.path().join("member");
        fs::create_dir(&path).unwrap();
        let disk = LocalDisk::open(&path, Access::Write).unwrap();
        disk.create(FileName::Label(0)).unwrap();
        for segment in segments {
            disk.create(FileName::Shard(segment)).unwrap();
        }
        let_the_clock_tick();
        Self { disk, home }
    }

    fn with_every_bucket() -> Self {
        Self::with_shards((0..=u8::MAX).map(in_bucket))
    }

    fn path(&self, inside: &str) -> PathBuf {
        self.disk.path.join(inside)
    }

    fn reopen(&mut self) {
        self.disk.release();
        self.disk = LocalDisk::open(&self.disk.path, Access::Write).unwrap();
    }

    fn shards(&self) -> Vec<u64> {
        let mut shards = self.disk.list_shards(crate::member::ALL_GROUPS).unwrap();
        shards.sort_unstable();
        shards
    }

    /// Whether the checks of one second see a disturbance, which a later one then reports.
    fn is_found_disturbed(&self) -> bool {
        let check_after = |pause| {
            sleep(pause);
            self.disk.check().unwrap().disturbed
        };
        let pauses = [CHECK_INTERVAL; 4].into_iter().chain([QUIET]);
        pauses.filter(|&pause| check_after(pause)).count() > 0
    }

    /// Creates and syncs a shard, and gives the folders that the sync had to cover.
    fn folders_synced_for(&self, segment: u64) -> Vec<Folder> {
        let unsynced = || Vec::from_iter(self.disk.entries.lock().unsynced.folders.clone());
        self.disk.create(FileName::Shard(segment)).unwrap();
        let folders = unsynced();
        self.disk.sync(FileName::Shard(segment)).unwrap();
        assert_eq!(unsynced(), []);
        folders
    }

    fn read(&self, segment: u64) -> io::Result<usize> {
        let mut page = Buffer::zeroed(PAGE);
        self.disk
            .read(FileName::Shard(segment), 0, &mut page, Caching::Cached)
    }
}

/// Filesystems take their times from a clock that moves in steps of up to 10 ms.
fn let_the_clock_tick() {
    sleep(Duration::from_millis(20));
}

#[test]
fn bit_31_of_its_id_puts_a_shard_in_a_bucket() {
    let member = Member::with_shards([FLAT, FANNED]);
    for (segment, path) in [(FLAT, FLAT_PATH), (FANNED, FANNED_PATH)] {
        let file = FileName::Shard(segment);
        member
            .disk
            .write(file, 0, &[7; PAGE], Caching::Cached)
            .unwrap();
        member.disk.sync(file).unwrap();
        assert_eq!(fs::read(member.path(path)).unwrap(), [7; PAGE]);
        assert_eq!(member.disk.length(file).unwrap(), PAGE as u64);
        member.disk.remove(file).unwrap();
        assert!(!member.path(path).exists());
    }
}

#[test]
fn removing_a_shard_whose_bucket_is_gone_succeeds() {
    let member = Member::with_shards([FLAT]);
    member.disk.remove(FileName::Shard(FANNED)).unwrap();
    assert_eq!(member.shards(), [FLAT]);
}

#[test]
fn a_file_is_listed_only_at_the_place_where_its_id_belongs() {
    let member = Member::with_shards([FLAT, FANNED]);
    fs::create_dir(member.path("shards/AB")).unwrap();
    for misplaced in [
        "shards/000000078000ab02",
        "shards/ab/000000070000ab03",
        "shards/ab/000000078000ac04",
        "shards/ab/000000078000AB05",
        "shards/ab/78000ab06",
        "shards/AB/000000078000ab07",
        "shards/cd",
    ] {
        fs::write(member.path(misplaced), "").unwrap();
    }
    assert_eq!(member.shards(), [FLAT, FANNED]);
}

#[test]
fn a_sync_covers_the_folders_that_gained_an_entry_and_no_others() {
    use Folder::{Bucket, Root, Shards};
    let member = Member::with_shards([]);
    assert_eq!(
        member.folders_synced_for(FANNED),
        [Root, Shards, Bucket(0xab)]
    );
    assert_eq!(member.folders_synced_for(FANNED + 1), [Bucket(0xab)]);
    assert_eq!(
        member.folders_synced_for(FANNED + 256),
        [Shards, Bucket(0xac)]
    );
    assert_eq!(member.folders_synced_for(FLAT), [Shards]);
}

#[test]
fn folders_that_someone_else_made_are_synced_at_their_first_use() {
    let whole_path = Folder::Bucket(0xab).path();
    let mut member = Member::with_shards([FANNED]);
    member.reopen();
    assert_eq!(member.folders_synced_for(FANNED + 1), whole_path);

    fs::remove_dir_all(member.path("shards")).unwrap();
    fs::create_dir_all(member.path("shards/ab")).unwrap();
    assert_eq!(member.folders_synced_for(FANNED + 2), whole_path);
}

#[test]
fn the_reserve_becomes_a_shard_with_its_space_and_disturbs_nothing() {
    let member = Member::with_shards([]);
    let (disk, shard) = (&member.disk, FileName::Shard(FANNED));
    disk.create(FileName::Reserve).unwrap();
    disk.allocate(FileName::Reserve, 0..1 << 20).unwrap();
    disk.prepare(shard).unwrap();
    assert!(member.path("shards/ab").is_dir());
    assert!(member.shards().is_empty());
    disk.sync(FileName::Reserve).unwrap();

    disk.rename(FileName::Reserve, shard).unwrap();
    let unsynced = Vec::from_iter(disk.entries.lock().unsynced.folders.clone());
    assert!(unsynced.contains(&Folder::Root) && unsynced.contains(&Folder::Bucket(0xab)));
    disk.write(shard, 0, &[7; PAGE], Caching::Cached).unwrap();
    disk.sync(shard).unwrap();
    assert_eq!(disk.length(shard).unwrap(), 1 << 20);
    assert_eq!(disk.check().unwrap().reserve_bytes, 0);
    // The descriptor of the old name must not lead to the shard.
    let error = disk.truncate(FileName::Reserve, 0).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::NotFound);
    assert!(!member.is_found_disturbed());
}

#[test]
fn a_lost_bucket_fails_the_sync_of_its_own_shards_alone() {
    let member = Member::with_shards([FLAT, FANNED]);
    fs::remove_dir_all(member.path("shards/ab")).unwrap();
    member.disk.sync(FileName::Shard(FLAT)).unwrap();
    let error = member.disk.sync(FileName::Shard(FANNED)).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::NotFound);
}

#[test]
fn erasing_leaves_nothing_but_what_others_put_there() {
    let erasure = crate::member::verdict::Erasure::of_empty_directory(true).unwrap();
    let member = Member::with_shards([FLAT, FANNED, in_bucket(0), in_bucket(255)]);
    erase_member(&member.disk, erasure).unwrap();
    assert!(member.disk.is_empty().unwrap());

    let member = Member::with_shards([FANNED, in_bucket(0)]);
    fs::write(member.path("shards/ab/notes"), "").unwrap();
    erase_member(&member.disk, erasure).unwrap();
    assert!(member.path("shards/ab/notes").exists());
    assert!(!member.path("shards/00").exists());
}

#[test]
fn a_symlink_in_place_of_a_folder_is_not_followed() {
    for folder in ["shards", "shards/ab"] {
        let mut member = Member::with_shards([FANNED]);
        let outside = member.home.path().join("outside");
        fs::rename(member.path(folder), &outside).unwrap();
        symlink(&outside, member.path(folder)).unwrap();
        member.reopen();

        let (disk, file) = (&member.disk, FileName::Shard(FANNED));
        assert!(member.read(FANNED).is_err());
        assert!(disk.length(file).is_err());
        assert!(disk.create(FileName::Shard(FANNED + 1)).is_err());
        assert!(disk.remove(file).is_err());
        assert!(
            !disk
                .list_shards(crate::member::ALL_GROUPS)
                .is_ok_and(|shards| shards.contains(&FANNED))
        );
        disk.remove(FileName::Label(0)).unwrap();
        let through_the_link = fs::read_dir(member.path("shards/ab")).unwrap();
        assert_eq!(through_the_link.count(), 1);
    }
}

#[test]
fn our_own_creates_and_removes_are_no_disturbance() {
    let member = Member::with_every_bucket();
    member.disk.create(FileName::Shard(FLAT)).unwrap();
    member.disk.create(FileName::Reserve).unwrap();
    for bucket in [0, 100, 255] {
        member
            .disk
            .remove(FileName::Shard(in_bucket(bucket)))
            .unwrap();
    }
    assert!(!member.is_found_disturbed());
}

#[test]
fn a_change_in_any_folder_is_noticed_by_the_checks_of_one_second() {
    let mut member = Member::with_every_bucket();
    member.reopen();
    for folder in ["", "shards", "shards/00", "shards/ff"] {
        fs::write(member.path(folder).join("stray"), "").unwrap();
        assert!(member.is_found_disturbed(), "{folder}");
    }
    assert!(!member.is_found_disturbed());
}

#[test]
fn the_checks_of_one_second_share_out_the_buckets_that_exist() {
    let due_for_check = |member: &Member, now| member.disk.entries.lock().watch.due_for_check(now);
    let (member, start) = (Member::with_every_bucket(), Instant::now());
    let mut seen = BTreeSet::new();
    for now in (0..4).map(|index| start + CHECK_INTERVAL * index) {
        let folders = due_for_check(&member, now);
        assert_eq!(folders.len(), 2 + 64);
        seen.extend(folders);
        assert_eq!(due_for_check(&member, now), Folder::Shards.path());
    }
    assert_eq!(Vec::from_iter(seen), Folder::all());

    let small = Member::with_shards([FANNED]);
    assert_eq!(due_for_check(&small, start), Folder::Bucket(0xab).path());
}

#[test]
fn a_bucket_that_another_program_made_is_watched_too() {
    let member = Member::with_shards([FLAT]);
    fs::create_dir(member.path("shards/ab")).unwrap();
    assert!(member.is_found_disturbed());
    fs::write(member.path(FANNED_PATH), "").unwrap();
    assert!(member.is_found_disturbed());
}

#[test]
fn a_change_of_ours_does_not_hide_one_of_another_program() {
    let member = Member::with_shards([FANNED, FANNED + 1, FANNED + 2]);
    fs::remove_file(member.path(FANNED_PATH)).unwrap();
    member.disk.remove(FileName::Shard(FANNED + 1)).unwrap();
    assert!(member.is_found_disturbed());

    fs::write(member.path(FANNED_PATH), "").unwrap();
    member.disk.create(FileName::Shard(FANNED + 3)).unwrap();
    assert!(member.is_found_disturbed());
}

#[test]
fn a_member_is_not_settled_while_a_bucket_is_being_filled() {
    let member = Member::with_shards([FANNED]);
    sleep(QUIET);
    assert!(member.disk.is_settled());
    fs::write(member.path("shards/ab/restored"), "").unwrap();
    assert!(!member.disk.is_settled());
}

#[test]
fn a_released_disk_reads_only_the_directory_that_it_opened() {
    let member = Member::with_shards([FANNED]);
    let assert_vanished = || {
        assert_eq!(member.read(FANNED).unwrap_err().kind(), vanished().kind());
        assert_eq!(
            member
                .disk
                .list_shards(crate::member::ALL_GROUPS)
                .unwrap_err()
                .kind(),
            vanished().kind()
        );
    };
    let put_another_there = || {
        fs::create_dir_all(member.path("shards/ab")).unwrap();
        fs::write(member.path(FANNED_PATH), [1; PAGE]).unwrap();
    };
    let (path, away) = (&member.disk.path, member.home.path().join("away"));
    member.disk.release();
    assert_eq!(member.read(FANNED).unwrap(), 0);

    fs::rename(path, &away).unwrap();
    assert_vanished();
    put_another_there();
    assert_vanished();

    fs::remove_dir_all(path).unwrap();
    fs::rename(&away, path).unwrap();
    assert_eq!(member.read(FANNED).unwrap(), 0);

    // On ext4 the new directory gets the inode number of the old.
    fs::remove_dir_all(path).unwrap();
    put_another_there();
    assert_vanished();
}
