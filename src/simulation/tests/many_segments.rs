//! A volume with more segments than one step of the worker may look at.

use std::sync::LazyLock;

use crate::codec::Family;
use crate::fs::Origin;
use crate::jobs::{MemberState, Request};
use crate::member::FileName;
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::Change;
use crate::simulation::mount::{Mount, layout};
use crate::simulation::operation::read;

const SEGMENT_COUNT: usize = 4200;
const PIECE_BYTES: usize = 100;
const FILE: InodeId = InodeId(2);

/// One file, with a segment for each piece.
static MACHINE: LazyLock<Machine> = LazyLock::new(|| {
    let machine = Machine::formatted_on(
        0,
        (&layout(Family::Cauchy, 1, 1, 4096), Default::default()),
        &[64 << 20; 3],
    );
    let mount = machine.mounted();
    let ledger = &mount.volume.ledger;
    assert_eq!(mount.write_file("file"), Ok(FILE));
    for (index, piece) in NOISE.chunks(PIECE_BYTES).take(SEGMENT_COUNT).enumerate() {
        let offset = (index * PIECE_BYTES) as u64;
        (mount.fs.write(FILE, offset, piece, Origin::EarlierMapping)).unwrap();
        mount.volume.buffer.flush().unwrap();
        for id in ledger.take_touched(usize::MAX) {
            let mut segment = (*ledger.seal_segment(id).unwrap().unwrap()).clone();
            segment.trimmed = true;
            ledger.save_surveyed(&segment, u64::MAX).unwrap();
        }
    }
    mount.unmount().unwrap();
    machine
});

fn tamper(machine: &Machine, file: FileName, change: Change) {
    machine.hardware().drives[0].medium.tamper(file, &change);
}

fn owed_shards(mount: &Mount) -> u64 {
    let members = mount.jobs.status().members;
    members.iter().map(|member| member.owed_shards).sum()
}

fn check(machine: &Machine, lost_drive: usize) {
    let mount = machine.without(&[lost_drive]).mounted();
    let bytes = SEGMENT_COUNT * PIECE_BYTES;
    assert!(read(&mount.fs, (FILE, 0), bytes).unwrap() == NOISE[..bytes]);
    mount.check_totals();
}

#[test]
fn a_mount_finds_lost_and_stray_files_by_their_names() {
    let machine = MACHINE.copy();
    let files = machine.shard_files(0);
    tamper(&machine, files[1], Change::Remove);
    tamper(&machine, files[files.len() - 1], Change::Remove);
    tamper(
        &machine,
        FileName::Shard(1 << 32 | 1 << 31 | 0xfe00),
        Change::Create,
    );
    assert!(
        machine
            .mounted()
            .settle_until(|mount| owed_shards(mount) == 0)
    );
    assert_eq!(machine.shard_files(0), files);
}

#[test]
fn a_mount_reads_no_length_of_an_old_shard_and_a_scrub_reads_all() {
    let machine = MACHINE.copy();
    let file = machine.shard_files(0)[1000];
    tamper(&machine, file, Change::Truncate(0));
    let pages = || {
        machine.hardware().drives[0]
            .file(file)
            .unwrap()
            .pages()
            .len()
    };
    let mut mount = machine.mounted();
    assert!(mount.settle_until(|_| true));
    assert_eq!(pages(), 0);
    mount.jobs.submit(Request::Scrub).unwrap();
    (0..50).for_each(|_| _ = mount.worker.step());
    assert_eq!(pages(), 1);
}

#[test]
fn a_member_that_returns_has_every_length_checked_before_it_counts_as_online() {
    let machine = MACHINE.copy();
    let files = machine.shard_files(0);
    machine.strike(&[0], Fault::Unplugged);
    let mut mount = machine.mounted();
    for &file in files.iter().step_by(100) {
        tamper(&machine, file, Change::Truncate(0));
    }
    machine.cure();
    let is_online = |mount: &Mount| mount.jobs.status().members[0].state == MemberState::Online;
    let has_healed = (0..500).any(|_| {
        mount.volume.check_members();
        mount.worker.step();
        is_online(&mount)
    });
    assert!(has_healed);
    check(&machine, 1);
    check(&machine, 2);
}

#[test]
fn a_scrub_ends_although_the_audit_of_one_member_keeps_failing() {
    let machine = MACHINE.copy();
    let mut mount = machine.mounted();
    assert!(mount.settle_until(|_| true));
    // With no room for it, its label cannot be put back.
    tamper(&machine, FileName::Label(1), Change::Remove);
    machine.lose_reserves();
    machine.hardware().drives[0].set_greedy_neighbour(true);
    assert_eq!(mount.run(Request::Scrub).unwrap().damaged_files, [""; 0]);
    let has_label = || {
        machine.hardware().drives[0]
            .file(FileName::Label(1))
            .is_ok_and(|it| !it.pages().is_empty())
    };
    assert!(!has_label());
    machine.cure();
    assert!(mount.settle_until(|_| has_label()));
}
