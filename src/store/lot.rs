//! Data that lies close together in a run, and is read together: one request to each member.

use std::ops::Range;
use std::sync::Arc;

use super::coder::Coder;
use super::fetch::{Fetch, Origin, Way};
use super::reader::Reader;
use super::shards::has_shard;
use super::{Address, Error, Run, Segment, SegmentId};

/// Reading this much in vain costs less than another request.
const WIDEST_GAP_BYTES: u32 = 32 << 10;

/// Bytes that follow each other in a run.
#[derive(Clone)]
pub struct Stretch {
    pub segment: Arc<Segment>,
    pub address: Address,
    pub length: u32,
}

pub struct Lot {
    pub stretch: Stretch,
    /// Each with the data shards that it is for.
    fetches: Vec<(u64, Fetch)>,
}

impl Stretch {
    /// Within its run's data.
    pub fn data(&self) -> Range<u32> {
        self.address.offset..self.address.offset + self.length
    }

    pub(super) fn place(&self) -> (SegmentId, Run, u32) {
        (self.segment.id, self.address.run, self.address.offset)
    }

    /// Grows to include a later one, if that is near.
    pub(super) fn absorb(&mut self, next: &Self) -> bool {
        let is_near = (self.segment.id, self.address.run) == (next.segment.id, next.address.run)
            && next.address.offset <= self.data().end + WIDEST_GAP_BYTES;
        if is_near {
            self.length = self.length.max(next.data().end - self.address.offset);
        }
        is_near
    }
}

impl Lot {
    /// Chooses what to read, and reads nothing yet.
    pub fn plan(origin: &Arc<Origin>, coder: &Arc<Coder>, stretch: Stretch, way: Way) -> Self {
        let (segment, run) = (&stretch.segment, stretch.address.run);
        let mut parts: Vec<(u64, Range<usize>)> = Vec::new();
        for span in coder
            .geometry
            .spans(run.bytes as usize, wide(stretch.data()))
        {
            match parts.iter_mut().find(|part| part.0 == 1 << span.shard) {
                Some((_, range)) => range.end = span.range.end,
                None => parts.push((1 << span.shard, span.range)),
            }
        }
        let fetch = |(shards, range): &(u64, Range<usize>)| {
            let (coder, rows) = (Arc::clone(coder), Some(coder.geometry.rows_of(range)));
            let fetch = Fetch::new(origin, coder, segment, run, rows, way);
            (*shards, fetch)
        };
        let mut fetches: Vec<_> = parts.iter().map(fetch).collect();
        // Decoding takes the same rows of the other shards, which need not be read twice.
        if stretch.length as usize >= coder.geometry.stripe().min(run.bytes as usize)
            && !(fetches.iter()).all(|(shards, fetch)| fetch.should_answer(*shards))
        {
            let join = |all: (u64, Range<usize>), (shard, range): (u64, Range<usize>)| {
                let (start, end) = (all.1.start.min(range.start), all.1.end.max(range.end));
                (all.0 | shard, start..end)
            };
            fetches = parts.into_iter().reduce(join).iter().map(fetch).collect();
        }
        (fetches.iter()).for_each(|(shards, fetch)| fetch.ask_for(*shards));
        Self { stretch, fetches }
    }

    pub fn start(&self) {
        self.fetches.iter().for_each(|(_, fetch)| fetch.start());
    }

    pub fn has_reads_queued(&self) -> bool {
        self.fetches.iter().any(|it| it.1.has_reads_queued())
    }

    /// What it takes in memory.
    pub fn bytes(&self) -> usize {
        self.fetches.iter().map(|(_, fetch)| fetch.bytes()).sum()
    }

    /// Fills `out` with the verified data from this offset of the run on, all of which it covers.
    pub fn copy(&self, offset: u32, mut out: &mut [u8], on_damage: impl Fn()) -> Result<(), Error> {
        let (segment, run) = (&self.stretch.segment, self.stretch.address.run);
        let data = offset as usize..offset as usize + out.len();
        let mut frames = None;
        for span in segment.geometry().spans(run.bytes as usize, data) {
            let mut fetches = self.fetches.iter();
            let (_, fetch) = fetches
                .find(|(shards, _)| has_shard(*shards, span.shard))
                .ok_or(Error::Lost)?;
            let (now, later) = out.split_at_mut(span.range.len());
            let mut reader = match frames {
                Some(frames) => Reader::with_frames(fetch, frames),
                None => Reader::new(fetch),
            };
            let outcome = reader.copy(span.shard, span.range, now);
            if outcome.is_err() || reader.bad & !segment.owed != 0 {
                on_damage();
            }
            outcome?;
            (out, frames) = (later, Some(reader.frames));
        }
        Ok(())
    }
}

fn wide(range: Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}
