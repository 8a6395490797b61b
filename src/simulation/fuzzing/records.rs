//! The lengths of compressed records, and what they hold.

use std::sync::Arc;

use bytes::Bytes;

use super::edits::Edits;
use super::shards::{read, store_on};
use crate::base::record;
use crate::codec::Family;
use crate::simulation::features::COMPRESSIONS;
use crate::simulation::mount::layout;
use crate::store::{Compression, Mending, Purpose, Repair, Segment, Stretch, Writer};

const CONTENT_BYTES: usize = 270_000;

/// Returns whether a part of the content could still be read.
pub fn records(input: &[u8]) -> bool {
    let (mut edits, (_machine, store)) = (Edits(input), store_on(3));
    let append = |compression, data: Vec<u8>| {
        let how = (&layout(Family::Cauchy, 2, 1, 4096), compression);
        let appended = Writer::default().append(&store, how, &[Bytes::from(data)], Purpose::Store);
        let mut appended = appended.expect("appending");
        (appended.locate(0).0, appended.segments.remove(0))
    };
    let content = (0..CONTENT_BYTES).map(|index| (index / 999 * index % 7) as u8);
    let (mut address, mut segment) = append(COMPRESSIONS[edits.below(2)], content.collect());
    if edits.below(2) == 0 {
        let mut encoded = Vec::new();
        record::encode_into(&(segment.compression, &segment.packed), &mut encoded);
        edits.apply(&mut encoded);
        let Some(edited) = record::decode(&encoded) else {
            return false;
        };
        (segment.compression, segment.packed) = edited;
    } else {
        // The stored bytes are changed and stored again, so their checksums are right.
        let (packed, length) = (
            std::mem::take(&mut segment.packed),
            address.run.bytes as usize,
        );
        let mut stored =
            read(&store, &Arc::new(segment.clone()), address, length).expect("reading");
        edits.apply(&mut stored);
        stored.resize(length, 0);
        let compression = segment.compression;
        (address, segment) = append(Compression::Off, stored);
        segment = Segment {
            compression,
            packed,
            ..segment
        };
    }
    if !segment.is_well_formed() {
        return false;
    }
    let (segment, length) = (Arc::new(segment), CONTENT_BYTES as u32);
    segment.stored_bytes(address.run, 9..length);
    store.prefetch(vec![Stretch {
        segment: Arc::clone(&segment),
        address,
        length,
    }]);
    read(&store, &segment, address, CONTENT_BYTES);
    let mut parts = [9, 131_000, 269_000].into_iter();
    let is_read =
        parts.any(|offset| read(&store, &segment, address.advanced(offset), 99).is_some());
    // With the wrong salt all is lost, and is mapped back to its content.
    let repair = Repair {
        segment: Arc::new(Segment {
            salt: 0,
            ..(*segment).clone()
        }),
        runs: vec![address.run],
        mending: Mending::Verify(1),
    };
    let _ = store.mend_all(&[repair], 1, &mut || {});
    is_read
}
