//! Reads content: finds the stored bytes that hold it, and expands those that are compressed.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::lot::Stretch;
use super::read::{Piece, Want};
use super::records::Record;
use super::{Address, Error, Run, Segment, Store};
use crate::base::Buffer;

/// Bounds the memory of a read that is scattered over many records.
const RECORDS_AT_ONCE: usize = 32;

/// A part of a compressed record, and where it goes.
struct Slice<'a> {
    stored: Stretch,
    content_bytes: usize,
    skip: usize,
    out: &'a mut [u8],
}

/// What has to be fetched for a part of a record.
fn stored_for(segment: &Arc<Segment>, run: Run, record: &Record, part: &Range<u32>) -> Stretch {
    let (offset, length) = match record.is_verbatim() {
        true => (
            record.stored.start + (part.start - record.content.start),
            part.len(),
        ),
        false => (record.stored.start, record.stored.len()),
    };
    Stretch {
        segment: Arc::clone(segment),
        address: Address {
            segment: segment.id,
            run,
            offset,
        },
        length: length as u32,
    }
}

impl Slice<'_> {
    fn fill(&mut self, content: &[u8]) {
        (self.out).copy_from_slice(&content[self.skip..self.skip + self.out.len()]);
    }
}

impl Store {
    /// Fills every piece with verified content. The members are read in parallel.
    pub fn read(&self, pieces: Vec<Piece<'_>>) -> Result<(), Error> {
        let (mut verbatim, mut slices) = (Vec::new(), Vec::new());
        for Piece {
            segment,
            address,
            mut out,
        } in pieces
        {
            let content = address.offset..address.offset + out.len() as u32;
            for (record, part) in segment.records_of(address.run, content) {
                let (now, later) = out.split_at_mut(part.len());
                let stored = stored_for(&segment, address.run, &record, &part);
                if record.is_verbatim() {
                    verbatim.push(Want::Bytes(stored, now));
                } else if record.stored.is_empty() {
                    now.fill(0);
                } else {
                    slices.push(Slice {
                        stored,
                        content_bytes: record.content.len(),
                        skip: (part.start - record.content.start) as usize,
                        out: now,
                    });
                }
                out = later;
            }
            if !out.is_empty() {
                return Err(Error::Layout("an extent reaches past its run".into()));
            }
        }
        slices.retain_mut(|slice| !self.fill_from_recent(slice));
        slices.sort_by_key(|slice| slice.stored.place());
        let by_record =
            slices.chunk_by_mut(|left, right| left.stored.place() == right.stored.place());
        for records in Vec::from_iter(by_record).chunks_mut(RECORDS_AT_ONCE) {
            self.read_records(records, std::mem::take(&mut verbatim))?;
        }
        self.read_stored(verbatim)
    }

    /// Starts reading content that will soon be wanted.
    pub fn prefetch(&self, content: Vec<Stretch>) {
        let mut stored = Vec::new();
        for stretch in &content {
            let (segment, run) = (&stretch.segment, stretch.address.run);
            let records = segment.records_of(run, stretch.data());
            stored.extend(records.map(|(record, part)| stored_for(segment, run, &record, &part)));
        }
        stored.retain(|stretch| stretch.length > 0);
        stored.sort_by_key(Stretch::place);
        stored.dedup_by_key(|it| (it.place(), it.length));
        self.prefetch_stored(stored);
    }

    fn fill_from_recent(&self, slice: &mut Slice<'_>) -> bool {
        let recent = self.recent.get(&slice.stored);
        let Some(content) = recent.filter(|it| it.len() == slice.content_bytes) else {
            return false;
        };
        slice.fill(&content);
        // Or a lot that has it would stay, waiting for it to be read.
        self.prefetched.take_record(&slice.stored);
        true
    }

    /// Takes the slices of each record, and other reads to make beside them.
    fn read_records(
        &self,
        records: &mut [&mut [Slice<'_>]],
        others: Vec<Want<'_>>,
    ) -> Result<(), Error> {
        let lengths = Vec::from_iter(records.iter().map(|it| it[0].stored.length as usize));
        let mut stored = Buffer::dirty(lengths.iter().sum());
        let (mut wants, mut rest) = (others, &mut stored[..]);
        for (slices, &length) in records.iter().zip(&lengths) {
            let (now, later) = rest.split_at_mut(length);
            wants.push(Want::Record(slices[0].stored.clone(), now));
            rest = later;
        }
        self.read_stored(wants)?;
        let mut rest = &stored[..];
        for (slices, length) in records.iter_mut().zip(lengths) {
            let (now, later) = rest.split_at(length);
            self.expand(now, slices)?;
            rest = later;
        }
        Ok(())
    }

    fn expand(&self, stored: &[u8], slices: &mut [Slice<'_>]) -> Result<(), Error> {
        let (first, length) = (slices[0].stored.clone(), slices[0].content_bytes);
        let expand = |out: &mut [u8]| {
            let is_valid = first.segment.compression.expand(stored, out);
            is_valid
                .then_some(())
                .ok_or_else(|| Error::Layout("a record is malformed".into()))
        };
        if let [only] = slices
            && only.out.len() == length
        {
            return expand(only.out);
        }
        let mut content = Buffer::dirty(length);
        expand(&mut content)?;
        slices.iter_mut().for_each(|slice| slice.fill(&content));
        self.recent.insert(&first, Bytes::from_owner(content));
        Ok(())
    }
}
