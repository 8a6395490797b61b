//! Tells whether an extent has its bytes to itself.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::Result;
use crate::meta::Reference;
use crate::store::{SegmentId, merged};
use crate::volume::Ledger;

/// By segment and page, the parts of a run that more than one extent used when it was first asked about.
#[derive(Default)]
pub struct Sharing(BTreeMap<(SegmentId, u32), Vec<Range<u32>>>);

impl Sharing {
    pub fn is_shared(&mut self, ledger: &Ledger, extent: &Reference) -> Result<bool> {
        let (address, data) = (extent.address, extent.data());
        let shared = match self.0.entry((address.segment, address.run.page)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                unknown.insert(overlaps(&ledger.references(address.segment, address.run)?))
            }
        };
        let next = shared.get(shared.partition_point(|it| it.end <= data.start));
        Ok(next.is_some_and(|it| it.start < data.end))
    }
}

fn overlaps(in_order: &[Reference]) -> Vec<Range<u32>> {
    let (mut found, mut reached) = (Vec::new(), 0);
    for data in in_order.iter().map(Reference::data) {
        found.extend((data.start < reached).then_some(data.start..data.end.min(reached)));
        reached = reached.max(data.end);
    }
    merged(found)
}
