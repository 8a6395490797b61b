//! Stored layouts, and the frames of shard files.

use std::sync::Arc;

use bytes::Bytes;

use super::edits::Edits;
use super::specimen::{page, put_pages};
use crate::base::{Host, record};
use crate::member::verdict::{Erasure, Ruling};
use crate::member::{Access, Label, Link, Member, MemberId, Members, VolumeId};
use crate::simulation::content::NOISE;
use crate::simulation::machine::Machine;
use crate::simulation::mount::{DRIVE_BYTES, layout};
use crate::simulation::simulator::SHAPES;
use crate::store::{Address, Layout, Mending, Piece, Purpose, Repair, Segment, Store, Writer};

const VOLUME: VolumeId = VolumeId([1, 2]);
const LONGEST_DATA_BYTES: usize = 40_000;

/// Returns whether the layout was accepted and its data read back.
pub fn shards(input: &[u8]) -> bool {
    let mut edits = Edits(input);
    let Some(layout) = edited_layout(&mut edits) else {
        return false;
    };
    let (machine, store) = store_on(layout.width());
    let data = &NOISE[..=edits.below(LONGEST_DATA_BYTES)];
    let pieces = [Bytes::from_static(data)];
    let Ok(appended) = Writer::default().append(
        &store,
        (&layout, Default::default()),
        &pieces,
        Purpose::Store,
    ) else {
        return false;
    };
    let (segment, address) = (Arc::new(appended.segments[0].clone()), appended.locate(0).0);

    let file = segment.id.file();
    for _ in 0..edits.below(layout.m() + 3) {
        let drive = edits.below(layout.width());
        let index = edits.below(segment.pages as usize);
        let mut bytes = page(&machine, drive, file, index);
        let length = bytes.len();
        edits.apply(&mut bytes);
        bytes.resize(length, 0);
        put_pages(&machine, drive, file, index, &bytes);
    }
    let found = read(&store, &segment, address, data.len());
    assert!(found.as_ref().is_none_or(|found| found == data));

    // An extent that lies about its run makes the frames be cut up in the wrong places.
    let mut encoded = Vec::new();
    record::encode_into(&address, &mut encoded);
    edits.apply(&mut encoded);
    let is_plausible = |other: &Address| other.holds(1) && other.run.bytes < 1 << 20;
    let other = record::decode(&encoded).filter(is_plausible);
    let other = other.unwrap_or(address);
    read(&store, &segment, other, 1);
    let repair = Repair {
        mending: Mending::Repair(segment.all_shards()),
        runs: vec![other.run],
        segment,
    };
    let _ = store.mend_all(&[repair], 1, &mut || {});
    found.is_some()
}

fn edited_layout(edits: &mut Edits<'_>) -> Option<Layout> {
    let (family, k, m) = SHAPES[edits.below(SHAPES.len())];
    let mut encoded = Vec::new();
    record::encode_into(&layout(family, k, m, 4096), &mut encoded);
    if edits.below(2) == 1 {
        edits.apply(&mut encoded);
    }
    record::decode(&encoded).filter(Layout::is_bounded)
}

pub fn store_on(drives: usize) -> (Machine, Store) {
    let (machine, host) = (Machine::new(0), Arc::new(Host::simulated(0)));
    let members = Arc::new(Members::default());
    for id in (0..drives as u32).map(MemberId) {
        let directory = machine.directory(machine.add_drive(DRIVE_BYTES));
        let disk = directory.open(Access::Write).expect("a new drive");
        let label = Label::new(VOLUME, id, 0, 1);
        let ruling = Ruling::of_newcomer(Erasure::of_empty_directory(true).expect("a new drive"));
        label.write(&*disk, ruling).expect("a new drive");
        let presence = disk.check().expect("a new drive");
        let member = Member::new(id, 0, directory.path().into());
        let link = Link::new(disk, label, presence, Arc::default(), &host);
        link.rule(ruling);
        member.attach(link);
        members.insert(member);
    }
    (machine, Store::new(VOLUME, 1, members, host))
}

pub fn read(
    store: &Store,
    segment: &Arc<Segment>,
    address: Address,
    length: usize,
) -> Option<Vec<u8>> {
    let mut bytes = vec![0; length];
    let piece = Piece {
        segment: Arc::clone(segment),
        address,
        out: &mut bytes,
    };
    store.read(vec![piece]).ok().map(|()| bytes)
}
