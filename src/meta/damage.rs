//! The record of data that is beyond recovery. It is of addresses, so a file stops being listed once
//! it is deleted or rewritten.

use std::ops::Range;

use super::format::Damage;
use super::key::{Key, Kind};
use super::{Reference, Result, Tables};
use crate::store::{Run, SegmentId, merged};

#[derive(Clone)]
pub struct DamagedRun {
    pub segment: SegmentId,
    pub run: Run,
    /// Of the run's content.
    pub ranges: Vec<Range<u32>>,
}

fn key(segment: SegmentId, page: u64) -> Key {
    Key::of_segment(Kind::Damage, segment).number(page)
}

impl Tables {
    pub fn damaged_runs(
        &mut self,
        after: Option<&DamagedRun>,
        limit: usize,
    ) -> Result<Vec<DamagedRun>> {
        let prefix = Key::of(Kind::Damage);
        let start = after.map(|last| key(last.segment, u64::from(last.run.page) + 1));
        let records = self.records(&prefix, start.as_ref().unwrap_or(&prefix), limit)?;
        let described = |([segment, page], damage): ([u64; 2], Damage)| {
            let run = Run {
                page: page.try_into().ok()?,
                bytes: damage.run_bytes,
            };
            let (segment, ranges) = (SegmentId(segment), damage.ranges);
            Some(DamagedRun {
                segment,
                run,
                ranges,
            })
        };
        Ok(records.into_iter().filter_map(described).collect())
    }

    /// The extents that use the unreadable ranges.
    pub fn victims(&mut self, damaged: &DamagedRun) -> Result<Vec<Reference>> {
        let mut references = self.references(damaged.segment, damaged.run, usize::MAX)?;
        references.retain(|reference| {
            let data = reference.data();
            (damaged.ranges.iter()).any(|range| range.start < data.end && data.start < range.end)
        });
        Ok(references)
    }

    pub fn add_damage(
        &mut self,
        segment: SegmentId,
        run: Run,
        ranges: &[Range<u32>],
    ) -> Result<()> {
        let key = key(segment, run.page.into());
        let known = self.get::<Damage>(&key)?;
        let before = known.iter().flat_map(|known| &known.ranges);
        let damage = Damage {
            run_bytes: run.bytes,
            ranges: merged(before.chain(ranges).cloned().collect()),
        };
        if known.as_ref() != Some(&damage) {
            self.put(key, &damage);
        }
        Ok(())
    }

    pub fn clear_damage(&mut self, segment: SegmentId) -> Result<()> {
        let prefix = Key::of_segment(Kind::Damage, segment);
        for suffix in self.suffixes(&prefix, &prefix, usize::MAX)? {
            self.remove(prefix.clone().bytes(&suffix));
        }
        Ok(())
    }
}
