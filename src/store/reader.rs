//! Gets verified blocks out of a fetch, from their own shard or by decoding.
//!
//! Each row is judged alone, so damage on many members is fine unless it lines up.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Error;
use super::fetch::{Arrived, Fetch};
use super::frames::Frames;
use super::shards::{has_shard, shards_in};
use crate::base::PAGE;
use crate::codec::Decoder;
use crate::member::Unverified;

/// One thread's view of a fetch, so that verifying and decoding need no lock.
pub struct Reader<'a> {
    fetch: &'a Fetch,
    pub frames: Frames,
    arrived: Arrived,
    /// What the segment's donors have of each shard. They are asked only for a row that is lost.
    donated: Option<Vec<(usize, Unverified)>>,
    decoder: Option<(u64, usize, Arc<Decoder>)>,
    /// Shards in which a bad block has been met.
    pub bad: u64,
}

impl<'a> Reader<'a> {
    pub fn new(fetch: &'a Fetch) -> Self {
        Self::with_frames(fetch, fetch.origin.frames(&fetch.segment, fetch.run))
    }

    /// Takes those of an earlier reader of the run, which have derived its key already.
    pub fn with_frames(fetch: &'a Fetch, frames: Frames) -> Self {
        Self {
            fetch,
            frames,
            arrived: fetch.arrived(),
            donated: None,
            decoder: None,
            bad: 0,
        }
    }

    /// Copies a range of one shard's bytes.
    pub fn copy(
        &mut self,
        shard: usize,
        range: Range<usize>,
        mut out: &mut [u8],
    ) -> Result<(), Error> {
        let geometry = self.fetch.coder.geometry;
        self.await_shard(shard, true);
        for row in geometry.rows_of(&range) {
            let length = geometry.row_bytes(self.fetch.run.bytes as usize, row);
            let skip = range.start.saturating_sub(row * geometry.block);
            let (now, later) = out.split_at_mut((length - skip).min(out.len()));
            let frame = self.arrived[shard].as_ref().map(|it| self.frame(it, row));
            if !frame.is_some_and(|it| self.frames.copy((shard, row), it, skip, now)) {
                now.fill(0);
                if now.len() == length {
                    self.recover(shard, row, now)?;
                } else {
                    let mut block = [0; PAGE];
                    self.recover(shard, row, &mut block[..length])?;
                    now.copy_from_slice(&block[skip..skip + now.len()]);
                }
            }
            out = later;
        }
        Ok(())
    }

    /// Waits for a shard that has been asked for: to the end, or only until it is late.
    pub fn await_shard(&mut self, shard: usize, impatient: bool) -> Option<Arc<Unverified>> {
        if self.arrived[shard].is_none() {
            self.arrived = self.fetch.await_shard(shard, impatient);
        }
        self.arrived[shard].clone()
    }

    /// The block, if it has arrived from the shard's member and is good.
    pub fn verified(&self, shard: usize, row: usize) -> Option<Cow<'_, [u8]>> {
        self.verified_in(self.arrived[shard].as_ref()?, shard, row)
    }

    /// The shards of which some rows may exist and have not been seen.
    pub fn unanswered(&self) -> u64 {
        let is_silent =
            |&shard: &usize| self.arrived[shard].as_ref().is_none_or(|it| it.had_errors);
        let silent = (0..self.arrived.len()).filter(is_silent);
        silent.map(|shard| 1 << shard).sum()
    }

    fn verified_in<'b>(
        &self,
        found: &'b Unverified,
        shard: usize,
        row: usize,
    ) -> Option<Cow<'b, [u8]>> {
        self.frames.open(shard, row, self.frame(found, row))
    }

    fn donated(&self, shard: usize, row: usize) -> Option<Cow<'_, [u8]>> {
        let mut copies = self.donated.iter().flatten().filter(|copy| copy.0 == shard);
        copies.find_map(|(_, found)| self.verified_in(found, shard, row))
    }

    fn frame<'b>(&self, found: &'b Unverified, row: usize) -> &'b [u8] {
        let geometry = self.fetch.coder.geometry;
        let start = row * geometry.frame() - self.fetch.pages.start;
        let length = geometry.row_bytes(self.fetch.run.bytes as usize, row) + geometry.trailer;
        &found.bytes[start..start + length]
    }

    /// Gets a block that its own shard has not supplied, from whichever shards can.
    pub fn recover(&mut self, shard: usize, row: usize, out: &mut [u8]) -> Result<(), Error> {
        let k = self.fetch.coder.geometry.k;
        let (mut good, mut judged, mut copies) = (0u64, 0u64, Vec::new());
        loop {
            // The shard itself comes first, since it may have arrived late.
            for other in std::iter::once(shard).chain(0..self.arrived.len()) {
                if has_shard(judged, other) {
                    continue;
                }
                // `None` for a block that can be used where it has arrived.
                let own = self.verified(other, row).map(|block| match block {
                    Cow::Borrowed(_) if other != shard => None,
                    block => Some(block.into_owned()),
                });
                let block = own.or_else(|| Some(Some(self.donated(other, row)?.into_owned())));
                if block.is_none() && self.arrived[other].is_none() {
                    continue;
                }
                judged |= 1 << other;
                match block {
                    Some(Some(block)) if other == shard => {
                        out.copy_from_slice(&block);
                        return Ok(());
                    }
                    Some(copy) => {
                        good |= 1 << other;
                        copies.extend(copy.map(|copy| (other, copy)));
                    }
                    None => self.bad |= 1 << other,
                }
                if good.count_ones() as usize == k {
                    return self.decode((good, &copies), shard, row, out);
                }
            }
            let needed = k - good.count_ones() as usize;
            if let Some(more) = self.fetch.widen(&self.arrived, needed, shard) {
                self.arrived = more;
                continue;
            }
            if self.donated.is_some() {
                return Err(Error::Lost);
            }
            (self.donated, judged) = (Some(self.fetch.read_donors()), good);
        }
    }

    /// `copies` has those of the good blocks that had to be decrypted, or have come from a donor.
    fn decode(
        &mut self,
        (good, copies): (u64, &[(usize, Vec<u8>)]),
        shard: usize,
        row: usize,
        out: &mut [u8],
    ) -> Result<(), Error> {
        let invalid = |error: crate::codec::Error| Error::Layout(error.to_string());
        let decoder = match self.decoder.take() {
            Some((sources, wanted, decoder)) if (sources, wanted) == (good, shard) => decoder,
            _ => self
                .fetch
                .coder
                .codec
                .decoder(good, 1 << shard)
                .map_err(invalid)?,
        };
        let block = |source: usize| {
            let own = || Some(&self.frame(self.arrived[source].as_ref()?, row)[..out.len()]);
            let copy = copies.iter().find(|copy| copy.0 == source);
            copy.map(|copy| &copy.1[..]).or_else(own)
        };
        let sources: Vec<_> = shards_in(decoder.sources()).filter_map(block).collect();
        decoder.decode(&sources, &mut [out]).map_err(invalid)?;
        self.decoder = Some((good, shard, decoder));
        let counters = &self.fetch.origin.counters;
        counters.decoded_blocks.fetch_add(1, Relaxed);
        Ok(())
    }
}
