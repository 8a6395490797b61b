//! The page table: what a mount reads of it, its slot map, and who is asked for a page.
//!
//! The tables are made large with ballast: pages far past the end of redb's file, one in each leaf.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::support::machine;
use crate::base::sync::{self, Instant, scheduler};
use crate::base::{Host, PAGE, record};
use crate::member::{Access, FileName, Intercepted, Label, Link, Member, MemberId, Members};
use crate::meta::{Error, Mirror, Root, Roots};
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::{Change, Page};
use crate::simulation::mount::Mount;

const FANOUT: u64 = 341;
const FIRST_MAP_PAGE: u64 = 340 * FANOUT.pow(3);

fn ballast_page(index: u64) -> u64 {
    (10 * FANOUT + index) * FANOUT
}

fn content(index: u64, version: u8) -> [u8; PAGE] {
    let mut page = [version; PAGE];
    page[..8].copy_from_slice(&(!index).to_le_bytes());
    page
}

fn put(mirror: &Mirror, index: u64, version: u8) -> Result<(), Error> {
    mirror.write_page(ballast_page(index), content(index, version))
}

/// The version that it holds.
fn get(mirror: &Mirror, index: u64) -> Result<u8, Error> {
    let page = mirror.read_page(ballast_page(index))?.1;
    assert!(*page == content(index, page[PAGE - 1]));
    Ok(page[PAGE - 1])
}

fn add_ballast(machine: &Machine, leaves: u64) {
    let mount = machine.mounted();
    (0..leaves).for_each(|index| put(&mount.volume.mirror, index, 1).unwrap());
    mount.volume.mirror.commit().unwrap();
    mount.unmount().unwrap();
}

fn with_ballast(members: usize, leaves: u64) -> Machine {
    let machine = machine(2, 1, members);
    add_ballast(&machine, leaves);
    machine
}

fn verify(mirror: &Mirror) -> Result<(), Error> {
    while mirror.verify_step()? {}
    mirror.commit().map(drop)
}

fn in_parallel(count: u64, work: impl Fn(u64) + Send + Sync + 'static) {
    let (work, (sender, done)) = (Arc::new(work), std::sync::mpsc::channel());
    for thread in 0..count {
        let (work, sender) = (Arc::clone(&work), sender.clone());
        let run = move || {
            work(thread);
            sender.send(()).unwrap();
        };
        sync::spawn("test", run).unwrap();
    }
    (0..count).for_each(|_| sync::receive(&done, Duration::from_secs(100_000)).unwrap());
}

/// One drive's `meta` file, read as docs/format.md says.
struct Stored<'a>(&'a Machine, usize);

fn pointer(node: &[u8], index: u64) -> (u32, u64) {
    let (slot, rest) = node[12 * index as usize..].split_first_chunk().unwrap();
    let checksum = *rest.first_chunk().unwrap();
    (u32::from_le_bytes(*slot), u64::from_le_bytes(checksum))
}

impl Stored<'_> {
    fn slot(&self, slot: u32) -> Vec<u8> {
        let drive = &self.0.hardware().drives[self.1];
        let file = drive.file(FileName::Meta).unwrap();
        file.page(slot as usize).bytes().to_vec()
    }

    fn put(&self, slot: u32, bytes: &[u8]) {
        let change = Change::Write(slot as usize, Page::of(bytes));
        (self.0.hardware().drives[self.1].medium).tamper(FileName::Meta, &change);
    }

    fn root(&self) -> Root {
        let roots = (0..2).filter_map(|slot| Root::parse(&self.slot(slot), None));
        roots.max_by_key(|root| root.id).unwrap()
    }

    /// The slots of the four nodes that lead to the page, and then its own.
    fn path(&self, page: u64) -> [u32; 5] {
        let mut path = [self.root().table.slot; 5];
        for depth in 0..4 {
            let index = page / FANOUT.pow(3 - depth as u32) % FANOUT;
            path[depth + 1] = pointer(&self.slot(path[depth]), index).0;
        }
        path
    }

    /// Changes a page, and every checksum above it.
    fn forge(&self, page: u64, change: impl FnOnce(&mut [u8])) {
        let (path, mut root) = (self.path(page), self.root());
        let mut bytes = self.slot(path[4]);
        change(&mut bytes);
        for depth in (0..4).rev() {
            self.put(path[depth + 1], &bytes);
            let checksum = record::checksum(&bytes).to_le_bytes();
            let index = page / FANOUT.pow(3 - depth as u32) % FANOUT;
            bytes = self.slot(path[depth]);
            bytes[12 * index as usize + 4..][..8].copy_from_slice(&checksum);
        }
        self.put(path[0], &bytes);
        root.table.checksum = record::checksum(&bytes);
        (0..2).for_each(|slot| self.put(slot, &record::seal(b"twillROT", &root)));
    }

    /// Checks that every page is there and that the map is right. Returns the slots in use.
    fn recount(&self) -> usize {
        let top = self.root().table;
        let (mut used, mut mapped, mut marked) = (0, BTreeSet::new(), BTreeSet::new());
        let mut unseen = vec![(4, 0, (top.slot, top.checksum))];
        while let Some((height, index, (slot, checksum))) = unseen.pop() {
            let bytes = self.slot(slot);
            assert_eq!(record::checksum(&bytes), checksum, "slot {slot} is wrong");
            used += 1;
            if height > 0 {
                let below = |it| (height - 1, index * FANOUT + it, pointer(&bytes, it));
                unseen.extend((0..FANOUT).map(below).filter(|(.., (slot, _))| *slot != 0));
            } else if let Some(page) = index.checked_sub(FIRST_MAP_PAGE) {
                let bits = (0..8 * PAGE).filter(|bit| bytes[bit / 8] >> (bit % 8) & 1 == 1);
                marked.extend(bits.map(|bit| (page as usize * 8 * PAGE + bit) as u32));
            } else {
                mapped.insert(slot);
            }
        }
        assert_eq!(marked, mapped);
        used
    }
}

fn assert_accounts_for_every_slot(machine: &Machine, mount: &Mount, drive: usize) {
    let used = Stored(machine, drive).recount();
    assert_eq!(mount.volume.mirror.used_bytes(), (used * PAGE) as u64);
}

/// The mirror alone, on drives that serve one request at a time in 10 ms, and count them.
fn open_on_slow_drives(machine: &Machine) -> (Arc<Mirror>, Vec<Arc<AtomicUsize>>) {
    let (host, members) = (Arc::new(Host::simulated(0)), Arc::new(Members::default()));
    let (mut found, mut counts) = (Vec::new(), Vec::new());
    for directory in machine.copy().directories() {
        let disk = directory.open(Access::Read).unwrap();
        let label = Label::read(&*disk).unwrap();
        let roots = Roots::read(&*disk, label.volume, None);
        let (arm, count) = (sync::Mutex::new(()), Arc::new(AtomicUsize::new(0)));
        counts.push(Arc::clone(&count));
        let before = move |_| {
            let _arm = arm.lock();
            count.fetch_add(1, Relaxed);
            sync::sleep(Duration::from_millis(10));
        };
        let disk = Arc::new(Intercepted { disk, before });
        let link = Link::new(disk, label, Default::default(), Arc::default(), &host);
        let member = Member::new(label.member, 0, directory.path().into());
        member.attach(Arc::clone(&link));
        members.insert(member);
        found.push((link, roots));
    }
    let mirror = Mirror::open(Stored(machine, 0).root(), members, host).unwrap();
    (found.into_iter()).for_each(|(link, roots)| mirror.enrol(link, &roots));
    (Arc::new(mirror), counts)
}

#[test]
fn opening_reads_as_few_pages_of_a_large_table_as_of_a_small_one() {
    let reads = [3, 300].map(|leaves| {
        let (mirror, counts) = open_on_slow_drives(&with_ballast(3, leaves));
        let reads: usize = counts.iter().map(|count| count.load(Relaxed)).sum();
        assert_eq!(get(&mirror, leaves - 1), Ok(1));
        reads
    });
    // The top; two nodes over redb's leaves and one over the ballast's; the map and its three nodes.
    assert_eq!(reads, [8, 8]);
}

#[test]
fn the_map_equals_a_recount_after_a_crash_at_any_write_of_a_commit() {
    let before = with_ballast(3, 12);
    let mut versions = BTreeSet::new();
    for seed in 0.. {
        let crashed = before.copy();
        let mount = crashed.mounted();
        let mirror = &mount.volume.mirror;
        (6..18).for_each(|index| put(mirror, index, 2).unwrap());
        assert_eq!(mirror.discard(&[ballast_page(0)], usize::MAX), Ok(1));
        mount.write_file("new").unwrap();
        crashed.hardware().random.seed(seed);
        crashed.hardware().crash_in = Some(seed as u32 / 2);
        let _ = mount.volume.committer.commit();
        if !crashed.has_crashed() {
            break;
        }
        crashed.restart(true);
        (0..3).for_each(|drive| _ = Stored(&crashed, drive).recount());
        let mount = crashed.mounted();
        verify(&mount.volume.mirror).unwrap();
        assert_accounts_for_every_slot(&crashed, &mount, 0);
        versions.insert(get(&mount.volume.mirror, 6).unwrap());
    }
    assert_eq!(versions, [1, 2].into());
}

#[test]
fn a_map_that_no_member_has_is_made_again_from_the_leaves() {
    let machine = with_ballast(3, 100);
    let slot = Stored(&machine, 0).path(FIRST_MAP_PAGE)[4];
    (0..3).for_each(|drive| Stored(&machine, drive).put(slot, &[0; PAGE]));
    assert_accounts_for_every_slot(&machine, &machine.mounted(), 0);
}

#[test]
fn nothing_is_written_once_a_leaf_names_a_slot_that_the_map_calls_free() {
    let machine = with_ballast(3, 300);
    let slot = Stored(&machine, 0).path(ballast_page(299))[4] as usize;
    for drive in 0..3 {
        Stored(&machine, drive).forge(FIRST_MAP_PAGE, |map| map[slot / 8] ^= 1 << (slot % 8));
    }
    let mount = machine.mounted();
    let mirror = &mount.volume.mirror;
    put(mirror, 0, 2).unwrap();
    assert!(matches!(get(mirror, 299), Err(Error::Invalid(_))));

    let trace = std::hash::Hasher::finish(&machine.hardware().trace);
    assert!(matches!(mirror.commit(), Err(Error::Invalid(_))));
    mirror.check_all();
    assert!(matches!(mirror.verify_step(), Err(Error::Invalid(_))));
    mirror.limit_slack(0);
    mirror.trim();
    assert_eq!(std::hash::Hasher::finish(&machine.hardware().trace), trace);
    assert_eq!(get(mirror, 1), Ok(1));
}

/// Drive 4 has missed all of the ballast, and only drive 0 has one of its leaves, in this slot.
fn with_a_scarce_leaf() -> (Machine, u32) {
    let machine = machine(2, 1, 5);
    machine.strike(&[4], Fault::Unplugged);
    add_ballast(&machine, 150);
    machine.cure();
    let slot = Stored(&machine, 0).path(ballast_page(140))[3];
    (1..4).for_each(|drive| Stored(&machine, drive).put(slot, &[0; PAGE]));
    (machine, slot)
}

#[test]
fn a_copy_is_not_complete_while_an_absent_member_may_have_a_leaf() {
    let (machine, _) = with_a_scarce_leaf();
    machine.strike(&[0], Fault::Unplugged);
    let mut mount = machine.mounted();
    let mirror = Arc::clone(&mount.volume.mirror);
    assert_eq!(get(&mirror, 140), Err(Error::Unreadable));
    assert_eq!(put(&mirror, 140, 2), Err(Error::Unreadable));
    assert_eq!(get(&mirror, 141), Ok(1));
    assert_eq!(verify(&mirror), Err(Error::Unreadable));
    mirror.commit().unwrap();
    assert!(!mirror.is_holder(MemberId(4)));
    assert_eq!(mirror.lost_pages.load(Relaxed), 0);

    machine.cure();
    mount.await_health();
    assert_accounts_for_every_slot(&machine, &mount, 4);
}

#[test]
fn the_pages_of_a_lost_leaf_are_kept_and_are_copied_when_it_turns_up() {
    for is_found_by_a_read in [false, true] {
        let (machine, slot) = with_a_scarce_leaf();
        let leaf = Stored(&machine, 0).slot(slot);
        Stored(&machine, 0).put(slot, &[0; PAGE]);
        let mount = machine.mounted();
        let mirror = &mount.volume.mirror;
        verify(mirror).unwrap();
        assert!(mirror.is_holder(MemberId(4)));
        assert_ne!(mirror.lost_pages.load(Relaxed), 0);
        mirror.trim();

        // Everywhere, so that no wrong answer starts a check.
        (0..5).for_each(|drive| Stored(&machine, drive).put(slot, &leaf));
        match is_found_by_a_read {
            true => _ = mirror.read_page(ballast_page(140) + 1).unwrap(),
            false => mirror.check_all(),
        }
        verify(mirror).unwrap();
        assert_accounts_for_every_slot(&machine, &mount, 4);
    }
}

#[test]
fn a_leaf_that_fails_only_at_the_start_of_a_check_has_its_pages_copied() {
    let (machine, slot) = with_a_scarce_leaf();
    let leaf = Stored(&machine, 0).slot(slot);
    Stored(&machine, 0).put(slot, &[0; PAGE]);
    let mount = machine.mounted();
    let mirror = &mount.volume.mirror;
    while mirror.lost_pages.load(Relaxed) == 0 {
        assert_eq!(mirror.verify_step(), Ok(true));
    }
    Stored(&machine, 0).put(slot, &leaf);
    verify(mirror).unwrap();
    assert_accounts_for_every_slot(&machine, &mount, 4);
}

#[test]
fn pages_move_down_from_leaves_that_have_not_been_read() {
    let machine = with_ballast(3, 300);
    let mount = machine.mounted();
    let discarded: Vec<_> = (0..280).map(ballast_page).collect();
    assert_eq!(mount.volume.mirror.discard(&discarded, usize::MAX), Ok(280));
    mount.volume.mirror.commit().unwrap();
    mount.unmount().unwrap();

    let mount = machine.mounted();
    let mirror = &mount.volume.mirror;
    while mirror.lower_slack(40) && mirror.move_pages_down(40, 8).unwrap() {
        mirror.commit().unwrap();
    }
    mirror.trim();
    let length = (machine.hardware().drives[0].file(FileName::Meta)).map(|it| it.pages().len());
    assert!(length.unwrap() < Stored(&machine, 0).recount() + 50);
    (280..300).for_each(|index| assert_eq!(get(mirror, index), Ok(1)));
}

#[test]
fn reads_and_trims_beside_commits_that_reuse_slots_lose_nothing_and_blame_nobody() {
    const LEAVES: u64 = 6;
    // Every other slot is a gap, so that a trim takes several batches.
    let before = with_ballast(3, 1200);
    let mount = before.mounted();
    let discarded: Vec<_> = (LEAVES..1200).step_by(2).map(ballast_page).collect();
    mount.volume.mirror.discard(&discarded, usize::MAX).unwrap();
    mount.volume.mirror.commit().unwrap();
    mount.unmount().unwrap();
    for seed in 0..30 {
        scheduler::interleave(seed, || {
            let machine = before.copy();
            let mount = machine.mounted();
            let mirror = Arc::clone(&mount.volume.mirror);
            assert_eq!(mirror.verify_step(), Ok(false));
            mirror.limit_slack(0);
            in_parallel(5, move |thread| match thread {
                0 => (2..20).for_each(|version| {
                    (0..LEAVES).for_each(|index| put(&mirror, index, version).unwrap());
                    mirror.commit().unwrap();
                }),
                1 => assert!(mirror.trim()),
                _ => (0..150).for_each(|turn| _ = get(&mirror, turn % LEAVES).unwrap()),
            });
            assert_eq!(mount.volume.mirror.verify_step(), Ok(false));
            assert_accounts_for_every_slot(&machine, &mount, seed as usize % 3);
        });
    }
}

#[test]
fn a_lone_reader_asks_one_member_for_a_region_and_many_readers_keep_all_members_busy() {
    let machine = with_ballast(6, 320);
    let time_with = |threads: u64| {
        let (mirror, _) = open_on_slow_drives(&machine);
        let began = Instant::now();
        in_parallel(threads, move |thread| {
            let share = (thread..320).step_by(threads as usize);
            share.for_each(|index| assert_eq!(get(&mirror, index), Ok(1)));
        });
        began.elapsed()
    };
    let (alone, together) = (time_with(1), time_with(8));
    assert!(alone >= 4 * together, "{alone:?} against {together:?}");

    let (mirror, counts) = open_on_slow_drives(&machine);
    (0..320).for_each(|index| _ = get(&mirror, index));
    for index in (0..320).step_by(7) {
        counts.iter().for_each(|count| count.store(0, Relaxed));
        let pointer = mirror.read_page(ballast_page(index)).unwrap().0.unwrap();
        let asked = counts.iter().position(|count| count.load(Relaxed) == 1);
        assert_eq!(asked, Some(pointer.slot as usize / 64 % 6));
    }
}
