//! The store on its own: encoding on a pool, mending many segments, and what it refuses.

use std::hash::Hasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use crate::base::sync::{self, Instant, scheduler};
use crate::codec::Family;
use crate::member::verdict::{Disposal, Trimming};
use crate::member::{FileName, Link, MemberId, Round, Traffic};
use crate::simulation::content::NOISE;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::{Change, Page};
use crate::simulation::mount::{Mount, layout};
use crate::store::{
    Address, Donor, Error, Layout, Mended, Mending, Piece, Purpose, Repair, Run, Segment, Store,
    Stretch, Writer,
};

/// Large enough for segments of several full runs.
const DRIVE_BYTES: usize = 512 << 20;
const RUN_BYTES: usize = 50_000;
/// Less than it takes for a member to count as slow.
const STALL: Duration = Duration::from_millis(400);

struct Bench {
    machine: Machine,
    mount: Mount,
    layout: Layout,
}

fn data_of(run: Run) -> &'static [u8] {
    &NOISE[run.page as usize..][..RUN_BYTES]
}

fn drive_of(segment: &Segment, shard: usize) -> usize {
    segment.members[shard].0 as usize
}

impl Bench {
    fn new(k: usize, m: usize, members: usize) -> Self {
        let layout = layout(Family::Cauchy, k, m, 16 << 10);
        let machine = Machine::formatted_on(
            0,
            (&layout, Default::default()),
            &vec![DRIVE_BYTES; members],
        );
        let mount = machine.mounted();
        Self {
            machine,
            mount,
            layout,
        }
    }

    fn store(&self) -> &Store {
        &self.mount.volume.store
    }

    fn link(&self, drive: usize) -> Arc<Link> {
        self.store()
            .members
            .sound_link(MemberId(drive as u32))
            .unwrap()
    }

    /// A new segment of short runs, with a repair of all its shards.
    fn segment(&self, run_count: usize) -> Repair {
        let (mut writer, mut runs, mut last) = (Writer::default(), Vec::new(), None::<Segment>);
        for _ in 0..run_count {
            let page = last.map_or(0, |segment| segment.end_page);
            let run = Run {
                page,
                bytes: RUN_BYTES as u32,
            };
            let pieces = [Bytes::from_static(data_of(run))];
            let appended = writer.append(
                self.store(),
                (&self.layout, Default::default()),
                &pieces,
                Purpose::Store,
            );
            last = appended.unwrap().segments.pop();
            runs.push(run);
        }
        let segment = Arc::new(last.unwrap());
        let mending = Mending::Repair(segment.all_shards());
        Repair {
            segment,
            runs,
            mending,
        }
    }

    /// A new segment that has lost a shard and owes it, with the repair of that shard.
    fn owing(&self, run_count: usize, shard: usize) -> Repair {
        let mut repair = self.segment(run_count);
        Arc::make_mut(&mut repair.segment).owed = 1 << shard;
        self.tamper(&repair.segment, shard, &Change::Remove);
        repair.mending = Mending::Repair(1 << shard);
        repair
    }

    fn tamper(&self, segment: &Segment, shard: usize, change: &Change) {
        let drive = &mut self.machine.hardware().drives[drive_of(segment, shard)];
        drive.medium.tamper(segment.id.file(), change);
    }

    fn mend_all(&self, repairs: &[Repair]) -> Vec<Mended> {
        self.store().mend_all(repairs, 8, &mut || {}).unwrap()
    }

    /// Keeps all of a member's threads for this traffic busy for a while.
    fn stall(&self, drive: usize, traffic: Traffic) {
        let mut round = Round::default();
        for _ in 0..4 {
            round.start(0, &self.link(drive), traffic, |_, _| {
                sync::sleep(STALL);
                Ok(())
            });
        }
    }

    fn trace(&self) -> u64 {
        self.machine.hardware().trace.finish()
    }
}

fn read(store: &Store, segment: &Arc<Segment>, address: Address, length: usize) -> Vec<u8> {
    let (segment, mut bytes) = (Arc::clone(segment), vec![0; length]);
    let out = &mut bytes;
    store
        .read(vec![Piece {
            segment,
            address,
            out,
        }])
        .unwrap();
    bytes
}

/// The bytes of every shard file that would outlast a power cut.
fn durable_shards(machine: &Machine) -> Vec<Vec<u8>> {
    let machine = machine.copy();
    machine.restart(true);
    let mut files = Vec::new();
    for drive in &machine.hardware().drives {
        for id in drive.medium.shards() {
            let pages = drive.file(FileName::Shard(id)).unwrap().pages();
            files.push(Vec::from_iter(pages.iter().map(Page::bytes)).concat());
        }
    }
    files
}

#[test]
fn runs_encoded_in_any_order_are_stored_in_theirs() {
    let append = || {
        let bench = Bench::new(2, 1, 3);
        let pieces = Vec::from_iter((0..6).map(|it| Bytes::from_static(&NOISE[it..][..3 << 20])));
        let appended = Writer::default().append(
            bench.store(),
            (&bench.layout, Default::default()),
            &pieces,
            Purpose::Store,
        );
        let (appended, data) = (appended.unwrap(), pieces.concat());
        assert_eq!(appended.segments.len(), 2);
        bench.machine.strike(&[0], Fault::Unplugged);
        let mut position = 0;
        while position < data.len() {
            let address = appended.locate(position).0;
            let segment = appended.segments.iter().find(|it| it.id == address.segment);
            let (segment, length) = (
                Arc::new(segment.unwrap().clone()),
                address.run.bytes as usize,
            );
            assert!(read(bench.store(), &segment, address, length) == data[position..][..length]);
            position += length;
        }
        bench.trace()
    };
    for seed in 0..3 {
        let traces = [(); 2].map(|()| scheduler::interleave(seed, append));
        assert_eq!(traces[0], traces[1], "seed {seed}");
    }
}

#[test]
fn an_append_that_fails_with_runs_encoded_ahead_leaves_nothing_behind() {
    let bench = Bench::new(2, 1, 3);
    bench.machine.hardware().drives[1].leave_free(400);
    let pieces = vec![Bytes::from_static(&NOISE); 3];
    let appended = Writer::default().append(
        bench.store(),
        (&bench.layout, Default::default()),
        &pieces,
        Purpose::Store,
    );
    assert_eq!(appended.err(), Some(Error::Full));
    sync::sleep(STALL);
    assert!((0..3).all(|drive| bench.machine.shard_files(drive).is_empty()));
}

#[test]
fn a_rebuild_reads_every_survivor_equally_with_few_decoders() {
    let bench = Bench::new(3, 3, 6);
    let repair = [bench.owing(10, 1)];
    let Repair { segment, runs, .. } = &repair[0];
    assert_eq!(bench.mend_all(&repair)[0].whole, 1 << 1);
    assert_eq!(bench.store().compiled_decoders(), 5);

    // A member counts the reads that meet a bad sector.
    for survivor in [0, 2, 3, 4, 5] {
        let bench = Bench::new(3, 3, 6);
        let repair = [bench.owing(10, 1)];
        for run in runs {
            bench.tamper(
                segment,
                survivor,
                &Change::Write(run.page as usize, Page::Unreadable),
            );
        }
        assert!(bench.mend_all(&repair)[0].lost.is_empty());
        let reads = bench
            .link(drive_of(segment, survivor))
            .counts
            .read_errors
            .load(Relaxed);
        assert_eq!(reads, 10 * 3 / 5, "shard {survivor}");
    }
}

#[test]
fn degraded_reads_keep_to_one_choice_of_shards() {
    let bench = Bench::new(3, 3, 6);
    let Repair { segment, runs, .. } = bench.owing(10, 1);
    for run in runs {
        let address = Address {
            segment: segment.id,
            run,
            offset: 0,
        };
        assert!(read(bench.store(), &segment, address, RUN_BYTES) == data_of(run));
    }
    assert_eq!(bench.store().compiled_decoders(), 1);
}

/// More segments than are mended at once, with every kind of mending and of outcome.
fn assorted_repairs(bench: &Bench) -> Vec<Repair> {
    let flip = |repair: &Repair, shard: usize| {
        let segment = &repair.segment;
        (bench.machine).flip_a_bit(drive_of(segment, shard), segment.id.file(), 0);
    };
    let mut repairs = Vec::from_iter((0..5).map(|it| bench.owing(1 + 2 * it, it % 4)));
    repairs.extend((0..5).map(|it| bench.segment(2 + it)));
    flip(&repairs[5], 0);
    (0..3).for_each(|shard| flip(&repairs[6], shard));
    flip(&repairs[7], 2);
    repairs[7].mending = Mending::Verify(0b1111);
    let is_outside = |&drive: &usize| {
        repairs[8]
            .segment
            .shard_on(MemberId(drive as u32))
            .is_none()
    };
    let to = bench.link((0..7).find(is_outside).unwrap());
    repairs[8].mending = Mending::Copy { shard: 3, to };
    repairs[9].runs.clear();
    repairs
}

#[test]
fn mending_together_equals_mending_one_at_a_time() {
    let mend = |at_once: usize| {
        let bench = Bench::new(2, 2, 7);
        let repairs = assorted_repairs(&bench);
        let mended = repairs.chunks(at_once).flat_map(|it| bench.mend_all(it));
        (Vec::from_iter(mended), durable_shards(&bench.machine))
    };
    let (singly, together) = (mend(1), mend(10));
    let wholes = Vec::from_iter(singly.0.iter().map(|it| it.whole));
    assert_eq!(wholes, [1, 2, 4, 8, 1, 15, 15, 0, 8, 15]);
    assert_eq!(singly.0[5].repaired_blocks, 1);
    assert_eq!((singly.0[6].lost.len(), singly.0[7].unrepaired), (1, 4));
    assert_eq!(singly.0, together.0);
    assert!(singly.1 == together.1);
}

#[test]
fn a_shard_that_is_reported_whole_outlasts_a_power_cut_however_the_threads_run() {
    for seed in 0..20 {
        scheduler::interleave(seed, || {
            let bench = Bench::new(2, 2, 7);
            let mut repairs = Vec::from_iter((0..4).map(|it| bench.segment(3 + it)));
            let before = durable_shards(&bench.machine);
            for (shard, repair) in repairs.iter_mut().enumerate() {
                bench.tamper(&repair.segment, shard, &Change::Remove);
                Arc::make_mut(&mut repair.segment).owed = 1 << shard;
                repair.mending = Mending::Repair(1 << shard);
            }
            let wholes = Vec::from_iter(bench.mend_all(&repairs).iter().map(|it| it.whole));
            assert_eq!(wholes, [1, 2, 4, 8], "seed {seed}");
            assert!(durable_shards(&bench.machine) == before, "seed {seed}");
        });
    }
}

/// Two segments that owe a shard each, on different members.
fn two_rebuilds(bench: &Bench) -> [Repair; 2] {
    let first = bench.owing(12, 0);
    let is_elsewhere = |it: &Repair| it.segment.members[0] != first.segment.members[0];
    let second = std::iter::repeat_with(|| bench.owing(12, 0)).find(is_elsewhere);
    [first, second.unwrap()]
}

#[test]
fn a_member_that_cannot_be_written_fails_its_own_repair_alone() {
    let bench = Bench::new(2, 1, 6);
    let repairs = two_rebuilds(&bench);
    (bench.machine).strike(&[drive_of(&repairs[0].segment, 0)], Fault::ReadOnly);
    let mended = bench.mend_all(&repairs);
    let outcomes = Vec::from_iter(mended.iter().map(|it| (it.whole, it.unrepaired)));
    assert_eq!(outcomes, [(0, 1), (1, 0)]);
}

#[test]
fn a_slow_create_holds_up_no_other_segment_and_piles_up_no_writes() {
    let bench = Bench::new(2, 1, 6);
    let repairs = two_rebuilds(&bench);
    bench.stall(drive_of(&repairs[0].segment, 0), Traffic::Append);
    let (began, mut prompt_runs) = (Instant::now(), 0);
    let pace = &mut || prompt_runs += usize::from(began.elapsed() < STALL);
    let mended = bench.store().mend_all(&repairs, 8, pace).unwrap();
    assert!(mended.iter().all(|it| it.whole == 1));
    assert_eq!(prompt_runs, 12 + 6);
}

#[test]
fn a_reader_who_waits_for_one_shard_holds_up_no_reader_of_another() {
    let bench = Bench::new(2, 1, 3);
    let Repair { segment, runs, .. } = bench.segment(1);
    let start = Address {
        segment: segment.id,
        run: runs[0],
        offset: 0,
    };
    bench.stall(drive_of(&segment, 0), Traffic::Read);
    bench.store().prefetch(vec![Stretch {
        segment: Arc::clone(&segment),
        address: start,
        length: runs[0].bytes,
    }]);
    let (volume, shared) = (Arc::clone(&bench.mount.volume), Arc::clone(&segment));
    let (sender, waited) = std::sync::mpsc::channel();
    let wait = move || {
        sender
            .send(read(&volume.store, &shared, start, 10))
            .unwrap()
    };
    sync::spawn("reader", wait).unwrap();

    let began = Instant::now();
    let found = read(bench.store(), &segment, start.advanced(16 << 10), 10);
    assert_eq!(found, data_of(runs[0])[16 << 10..][..10]);
    assert_eq!(began.elapsed(), Duration::ZERO);
    assert_eq!(
        sync::receive(&waited, 2 * STALL).unwrap(),
        data_of(runs[0])[..10]
    );
}

#[test]
fn a_mending_that_would_overwrite_other_data_is_refused() {
    let bench = Bench::new(2, 1, 4);
    let Repair { segment, runs, .. } = bench.segment(2);
    let outside = (0..4).find(|&it| segment.shard_on(MemberId(it as u32)).is_none());
    let outside = outside.unwrap();
    let copy = |shard, drive| Repair {
        segment: Arc::clone(&segment),
        runs: runs.clone(),
        mending: Mending::Copy {
            shard,
            to: bench.link(drive),
        },
    };
    let (mut onto_a_donor, mut overlapping) = (copy(0, outside), copy(0, outside));
    let member = MemberId(outside as u32);
    (Arc::make_mut(&mut onto_a_donor.segment).donors).push(Donor { shard: 1, member });
    overlapping.runs[0].bytes *= 2;
    let untouched = bench.trace();
    for repair in [copy(0, drive_of(&segment, 1)), onto_a_donor, overlapping] {
        assert_eq!(bench.mend_all(&[repair])[0].whole, 0);
        assert_eq!(bench.trace(), untouched);
    }
    let rivals = bench.mend_all(&[copy(0, outside), copy(1, outside)]);
    assert_eq!((rivals[0].whole, rivals[1].whole), (1, 0));
}

#[test]
fn freeing_the_wrong_file_is_refused() {
    let bench = Bench::new(2, 1, 3);
    let (one, other) = (bench.segment(1).segment, bench.segment(1).segment);
    let untouched = bench.trace();
    assert!(!(bench.store()).trim(&one, Trimming::of_failed_append(other.id.file(), 0)));
    let files = [FileName::Meta, bench.store().next_segment().file()];
    let disposals = files.map(|file| Disposal::of_failed_append(MemberId(0), file));
    bench
        .store()
        .remove_shards(&[bench.link(0)], disposals.into());
    assert_eq!(bench.trace(), untouched);
}
