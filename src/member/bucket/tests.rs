use std::collections::BTreeSet;

use bytes::Bytes;
use fastrand::Rng;

use super::claim::claim_after;
use super::directory::BucketDirectory;
use super::format::{Change, Extent, Folder, MARKER, ObjectId, Record};
use super::index::Index;
use super::load::{read_contents, read_marker, read_tip};
use super::tenancy::{Sizes, Tenancy};
use crate::base::{PAGE, Pool, record};
use crate::member::FileName;

const FILE: FileName = FileName::Meta;
const LENGTH: u64 = 200;

impl BucketDirectory {
    /// The objects that its log does not need, and the dead and the live bytes of the others.
    pub fn waste(&self) -> (Vec<String>, u64, u64) {
        let client = &self.client;
        let folder = read_marker(client).unwrap().unwrap();
        let tip = read_tip(client, folder).unwrap().unwrap();
        let contents = read_contents(client, &Pool::new("fetch", 4), tip).unwrap();
        let (header, mut objects) = (contents.header.unwrap(), contents.index.objects);
        objects.retain(|id, _| !contents.inline.contains_key(id));
        let records = (header.base..=header.number).chain(header.fences);
        let mut needed = BTreeSet::from_iter(records.map(|it| folder.record(it)));
        needed.extend(objects.keys().map(|&id| folder.object(id)));
        needed.insert(MARKER.into());
        let present = BTreeSet::from_iter(client.list("", None).unwrap());
        assert!(needed.is_subset(&present), "an object has been deleted");
        let live: u64 = objects.values().map(|it| it.live_bytes).sum();
        let all: u64 = objects.values().map(|it| u64::from(it.bytes)).sum();
        let orphans = present.difference(&needed).cloned().collect();
        (orphans, all - live, live)
    }
}

/// For each byte of the file, its object and its place in that.
fn places(index: &Index) -> Vec<Option<(u64, u32)>> {
    let mut places = vec![None; 2 * LENGTH as usize];
    for (_, offset, it) in index.extents() {
        for step in 0..it.length {
            places[offset as usize + step as usize] = Some((it.object.number, it.at + step));
        }
    }
    places
}

#[test]
fn the_index_has_each_byte_where_it_was_last_written_and_counts_what_is_live() {
    let (mut random, mut index) = (Rng::with_seed(1), Index::default());
    let (mut model, mut at, mut end) = (places(&index), 0, 0);
    for round in 0..3000 {
        let start = if random.bool() { end } else { random.u64(..) } % LENGTH;
        let (length, number) = (random.u32(1..30), round / 5);
        end = start + u64::from(length);
        let part = &mut model[start as usize..];
        index.apply(match random.u32(..8) {
            0 => {
                part.fill(None);
                Change::Resize(FILE, start)
            }
            1 => {
                part[..length as usize].fill(None);
                Change::Punch(FILE, start, end)
            }
            _ => {
                (0..length).for_each(|step| part[step as usize] = Some((number, at + step)));
                let object = ObjectId { session: 0, number };
                at += length;
                let at = at - length;
                Change::Write(FILE, start, Extent { object, at, length })
            }
        });
        index.take_dead();
        assert_eq!(places(&index), model);
        let used = BTreeSet::from_iter(model.iter().flatten().map(|it| it.0));
        assert!(index.objects.keys().map(|it| it.number).eq(used));
        assert_eq!(index.live_bytes, model.iter().flatten().count() as u64);
    }
    let mut copy = Index::default();
    (index.everything().into_iter()).for_each(|change| copy.apply(change));
    assert_eq!(places(&copy), model);
}

#[test]
fn a_record_with_any_bytes_under_good_checksums_is_refused_or_applied() {
    let tenancy = Tenancy::simulated(1, 1, Sizes::USUAL);
    let mut sample = claim_after((Folder(7), None), &tenancy, 1 << 30, 9);
    let (session, number, at, length) = (1 << 40, 3, 1 << 20, 1 << 20);
    let object = ObjectId { session, number };
    let write = Change::Write(FILE, 1 << 50, Extent { object, at, length });
    let punch = Change::Punch(FILE, 1 << 50, (1 << 50) + 9);
    sample.changes = vec![write, punch, write, Change::Resize(FILE, 1 << 50)];
    sample.inline = Some((object, Bytes::from_static(b"inline")));
    let (sample, mut random, mut applied) = (sample.encode(), Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let mut bytes = sample.to_vec();
        let page = &mut bytes[random.usize(..2) * PAGE..][..PAGE];
        let magic = *page.first_chunk().unwrap();
        let mut payload = record::unseal(&magic, page).unwrap().to_vec();
        for _ in 0..random.u32(1..6) {
            let place = random.usize(..payload.len());
            payload[place] = [0, 253, 255, random.u8(..)][random.usize(..4)];
        }
        page.copy_from_slice(&record::seal_bytes(&magic, &payload));
        if let Ok(found) = Record::decode(bytes.into()) {
            let mut index = Index::default();
            found.changes.into_iter().for_each(|it| index.apply(it));
            let lengths = index.extents().map(|it| u64::from(it.2.length));
            assert_eq!(lengths.sum::<u64>(), index.live_bytes);
            applied += 1;
        }
    }
    assert!((1000..19_000).contains(&applied), "{applied}");
}
