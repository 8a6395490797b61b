//! Reads file data by address, and reads ahead.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::fetch::Fetch;
use super::geometry::{Geometry, Span};
use super::{Address, Error, Run, Segment, Store};
use crate::member::Caching;

/// Smaller reads go through the kernel's cache, whose readahead serves runs of small files.
const DIRECT_FROM_BYTES: usize = 64 << 10;
const PREFETCHED_BYTES: usize = 40 << 20;
/// Bounds the memory of a read that is scattered over many places.
const FETCHES_IN_FLIGHT: usize = 64;

/// Stored bytes, and where they go.
pub struct Piece<'a> {
    pub segment: Arc<Segment>,
    pub address: Address,
    pub out: &'a mut [u8],
}

/// Whole runs read ahead, oldest first. An address never changes its content, so none goes stale.
#[derive(Default)]
pub struct Prefetched(VecDeque<Arc<Fetch>>);

impl Prefetched {
    fn find(&self, segment: &Segment, run: Run) -> Option<usize> {
        self.0
            .iter()
            .position(|fetch| fetch.segment.id == segment.id && fetch.run == run)
    }
}

impl Store {
    /// Fills every piece with verified bytes. The members are read in parallel.
    pub fn read(&self, pieces: Vec<Piece<'_>>) -> Result<(), Error> {
        let mut started = VecDeque::new();
        for Piece {
            segment,
            address,
            mut out,
        } in pieces
        {
            let data = address.offset as usize..address.offset as usize + out.len();
            let spans: Vec<_> = Geometry::of(&segment.layout)
                .spans(address.run.bytes as usize, data)
                .collect();
            let shared = self.shared_fetch(&segment, address.run, &spans)?;
            for span in spans {
                let fetch = match &shared {
                    Some(fetch) => Arc::clone(fetch),
                    None => self.start_fetch(
                        &segment,
                        address.run,
                        span.range.clone(),
                        1 << span.shard,
                    )?,
                };
                let (now, later) = out.split_at_mut(span.range.len());
                started.push_back((fetch, span, now));
                out = later;
                if started.len() > FETCHES_IN_FLIGHT {
                    started
                        .pop_front()
                        .map_or(Ok(()), |oldest| self.finish(oldest))?;
                }
            }
        }
        started.into_iter().try_for_each(|span| self.finish(span))
    }

    /// Starts reading a whole run that a sequential reader will soon want.
    pub fn prefetch(&self, segment: &Arc<Segment>, run: Run) {
        let mut prefetched = self.prefetched.lock();
        if prefetched.find(segment, run).is_some() {
            return;
        }
        let Ok(fetch) = Fetch::new(self, segment, run, None, Caching::Direct) else {
            return;
        };
        fetch.start(self, (1 << segment.layout.k()) - 1);
        prefetched.0.push_back(Arc::new(fetch));
        while prefetched
            .0
            .iter()
            .map(|fetch| fetch.run.bytes as usize)
            .sum::<usize>()
            > PREFETCHED_BYTES
        {
            prefetched.0.pop_front();
        }
    }

    /// Drops what was read ahead.
    pub fn forget_prefetched(&self) {
        self.prefetched.lock().0.clear();
    }

    /// One fetch for all the spans, if the run is prefetched or they cover whole stripes.
    fn shared_fetch(
        &self,
        segment: &Arc<Segment>,
        run: Run,
        spans: &[Span],
    ) -> Result<Option<Arc<Fetch>>, Error> {
        let prefetched = self.prefetched.lock();
        if let Some(index) = prefetched.find(segment, run) {
            return Ok(Some(Arc::clone(&prefetched.0[index])));
        }
        drop(prefetched);
        let k = segment.layout.k();
        if spans.len() < 2 * k {
            return Ok(None);
        }
        let start = spans.iter().map(|span| span.range.start).min().unwrap_or(0);
        let end = spans.iter().map(|span| span.range.end).max().unwrap_or(0);
        self.start_fetch(segment, run, start..end, (1 << k) - 1)
            .map(Some)
    }

    fn start_fetch(
        &self,
        segment: &Arc<Segment>,
        run: Run,
        range: Range<usize>,
        wanted: u64,
    ) -> Result<Arc<Fetch>, Error> {
        let caching = if range.len() < DIRECT_FROM_BYTES {
            Caching::Cached
        } else {
            Caching::Direct
        };
        let rows = Geometry::of(&segment.layout).rows_of(&range);
        let fetch = Fetch::new(self, segment, run, Some(rows), caching)?;
        fetch.start(self, wanted);
        Ok(Arc::new(fetch))
    }

    fn finish(&self, (fetch, span, out): (Arc<Fetch>, Span, &mut [u8])) -> Result<(), Error> {
        let mut reader = fetch.reader(self);
        let outcome = reader.copy(span.shard, span.range, out);
        if outcome.is_err() || reader.bad & !fetch.segment.owed != 0 {
            self.suspect(fetch.segment.id);
        }
        if outcome.is_err() {
            // Its members may come back, and the next read should ask them again.
            self.prefetched
                .lock()
                .0
                .retain(|other| !Arc::ptr_eq(other, &fetch));
        }
        outcome
    }
}
