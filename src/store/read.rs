//! Reads file data by address, and reads ahead.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::fetch::Fetch;
use super::geometry::{Geometry, Span};
use super::reader::Reader;
use super::{Address, Error, Run, Segment, Store};
use crate::member::Caching;

/// Smaller reads go through the kernel's cache, whose readahead serves runs of small files.
const DIRECT_FROM_BYTES: usize = 64 << 10;
/// Bounds the memory of a read that is scattered over many places.
const FETCHES_IN_FLIGHT: usize = 64;

/// Stored bytes, and where they go.
pub struct Piece<'a> {
    pub segment: Arc<Segment>,
    pub address: Address,
    pub out: &'a mut [u8],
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
        if self.prefetched.find(segment.id, run).is_some() {
            return;
        }
        let Ok(coder) = self.coder(&segment.layout) else {
            return;
        };
        let fetch = Arc::new(Fetch::new(
            &self.origin,
            coder,
            segment,
            run,
            None,
            Caching::Direct,
        ));
        // Before anyone can find it, or a reader would take its shards for lost.
        fetch.ask_for((1 << segment.layout.k()) - 1);
        if self.prefetched.insert(&fetch) {
            fetch.start();
        }
    }

    /// Drops what was read ahead.
    pub fn forget_prefetched(&self) {
        self.prefetched.clear();
    }

    /// One fetch for all the spans, if the run is prefetched or they cover whole stripes.
    fn shared_fetch(
        &self,
        segment: &Arc<Segment>,
        run: Run,
        spans: &[Span],
    ) -> Result<Option<Arc<Fetch>>, Error> {
        if let Some(fetch) = self.prefetched.find(segment.id, run) {
            return Ok(Some(fetch));
        }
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
        let coder = self.coder(&segment.layout)?;
        let rows = coder.geometry.rows_of(&range);
        let fetch = Fetch::new(&self.origin, coder, segment, run, Some(rows), caching);
        fetch.ask_for(wanted);
        fetch.start();
        Ok(Arc::new(fetch))
    }

    fn finish(&self, (fetch, span, out): (Arc<Fetch>, Span, &mut [u8])) -> Result<(), Error> {
        let mut reader = Reader::new(&fetch);
        let outcome = reader.copy(span.shard, span.range, out);
        if outcome.is_err() || reader.bad & !fetch.segment.owed != 0 {
            self.suspect(fetch.segment.id);
        }
        if outcome.is_err() {
            // Its members may come back, and the next read should ask them again.
            self.prefetched.remove(&fetch);
        }
        outcome
    }
}
