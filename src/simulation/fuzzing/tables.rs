//! The keys and records of the table. The edited ones get in through the journal.

use std::sync::LazyLock;

use bytes::Bytes;

use super::edits::Edits;
use super::specimen::{SPECIMEN, exercise, page, put_pages, resealed};
use crate::base::record;
use crate::member::FileName;
use crate::meta::key::Key;
use crate::simulation::mount::read_only;

const MOST_CHANGES: usize = 6;

/// The mark, the sequence number and the changes.
type JournalRecord = (u64, u32, Vec<(Bytes, Option<Bytes>)>);

static RECORDS: LazyLock<Vec<(Vec<u8>, Vec<u8>)>> = LazyLock::new(|| {
    let mount = SPECIMEN.copy().mount(read_only()).expect("mounting");
    let (everything, mut records) = (Key::default(), Vec::new());
    let scanned = mount.volume.catalog.read(|state| {
        records.clear();
        state.tables.scan(&everything, &everything, |key, value| {
            records.push((key.to_vec(), value.to_vec()));
            Ok(true)
        })
    });
    scanned.map(|()| records).expect("scanning")
});

/// Returns whether the volume still mounted.
pub fn tables(input: &[u8]) -> bool {
    let (machine, mut edits) = (SPECIMEN.copy(), Edits(input));
    let sealed = resealed(&page(&machine, 0, FileName::Journal, 0), |payload| {
        let mut journal: JournalRecord = record::decode(payload).expect("a record");
        let changes = std::iter::from_fn(|| (!edits.is_spent()).then(|| change(&mut edits)));
        journal.2.extend(changes.take(MOST_CHANGES));
        payload.clear();
        record::encode_into(&journal, payload);
    });
    put_pages(&machine, 0, FileName::Journal, 0, &sealed);
    exercise(&machine)
}

fn change(edits: &mut Edits<'_>) -> (Bytes, Option<Bytes>) {
    let (mut key, mut value) = RECORDS[edits.below(RECORDS.len())].clone();
    match edits.below(8) {
        0 => return (key.into(), None),
        1 => value.clone_from(&RECORDS[edits.below(RECORDS.len())].1),
        2 | 3 => edits.apply(&mut key),
        _ => edits.apply(&mut value),
    }
    (key.into(), Some(value.into()))
}
