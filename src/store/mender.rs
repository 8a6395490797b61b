//! Verifies, repairs and rebuilds the shards of one segment, run by run.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::coder::Coder;
use super::fetch::{Fetch, Way};
use super::patch::{Patch, Patcher};
use super::reader::Reader;
use super::{Error, Mended, Repair, Store, shards_in};
use crate::base::{Buffer, PAGE};
use crate::member::{Round, Unverified};

pub struct Mender<'a> {
    store: &'a Store,
    repair: &'a Repair,
    coder: Arc<Coder>,
    pub patcher: Patcher,
    /// How many of the runs have been asked for.
    asked_runs: usize,
    fetches: VecDeque<Fetch>,
    is_sync_sent: bool,
    unread: u64,
    repaired_blocks: Vec<u64>,
    report: Mended,
}

impl<'a> Mender<'a> {
    /// For one of `repairs`. It does no I/O yet.
    pub fn new(store: &'a Store, repairs: &'a [Repair], number: usize) -> Result<Self, Error> {
        let repair = &repairs[number];
        let has_all_shards = repair.segment.members.len() == repair.segment.layout.width();
        if !has_all_shards || !repair.runs.iter().all(|run| run.is_well_formed()) {
            return Err(Error::Layout("a malformed segment or run".into()));
        }
        let targets = repair.targets(&store.members, &repairs[..number]);
        Ok(Self {
            store,
            repair,
            coder: store.coder(&repair.segment.layout)?,
            repaired_blocks: vec![0; targets.len()],
            patcher: Patcher::new(number, repair.segment.id.file(), targets),
            asked_runs: 0,
            fetches: VecDeque::new(),
            is_sync_sent: false,
            unread: 0,
            report: Mended::default(),
        })
    }

    pub fn has_runs_left(&self) -> bool {
        !self.fetches.is_empty() || self.asked_runs < self.repair.runs.len()
    }

    /// Starts reading one more run, if fewer than `depth` are being read.
    pub fn read_ahead(&mut self, depth: usize) {
        let (segment, shards) = (&self.repair.segment, self.repair.shards());
        let next = self.repair.runs.get(self.asked_runs);
        let Some(&run) = next.filter(|_| self.fetches.len() < depth) else {
            return;
        };
        let coder = Arc::clone(&self.coder);
        let mut fetch = Fetch::new(&self.store.origin, coder, segment, run, None, Way::Ahead);
        // With the id, segments of a single run differ too.
        fetch.rotation = usize::from(segment.id.0 as u16) + self.asked_runs;
        if self.repair.is_copy() || shards & segment.owed != 0 {
            fetch.ask_for(shards);
        }
        if !self.repair.is_copy() {
            fetch.ask_exactly(shards);
        }
        fetch.start();
        self.fetches.push_back(fetch);
        self.asked_runs += 1;
    }

    /// Whether a run is being read, and the writes are within this one's share of the memory.
    pub fn can_mend_a_run(&self, sharers: usize) -> bool {
        let layout = &self.repair.segment.layout;
        let most_writes = (2 * layout.width() / sharers).max(layout.m());
        !self.fetches.is_empty() && self.patcher.backlog() <= most_writes
    }

    pub fn mend_a_run(&mut self, writes: &mut Round<()>) {
        let Some(fetch) = &self.fetches.pop_front() else {
            return;
        };
        let copying = self.repair.is_copy();
        let mut reader = Reader::new(fetch);
        let mut lost_rows = Vec::new();
        for shard in shards_in(self.repair.shards()) {
            let found = reader.await_shard(shard, copying);
            if found.is_none() && !copying {
                self.unread |= 1 << shard;
                continue;
            }
            let rows = 0..fetch.coder.geometry.rows(fetch.run.bytes as usize);
            let bad: Vec<_> = rows
                .filter(|&row| reader.verified(shard, row).is_none())
                .collect();
            if copying || !bad.is_empty() {
                lost_rows.extend(self.rewrite(writes, fetch, &mut reader, shard, found, &bad));
            }
        }
        if self.unread != 0 || !lost_rows.is_empty() {
            self.note_lost_data(fetch, &mut reader, lost_rows);
        }
    }

    /// Starts the syncs, once every run is mended and every write answered.
    pub fn sync_if_due(&mut self, writes: &mut Round<()>) {
        if self.has_runs_left() || self.is_sync_sent {
            return;
        }
        // An owed shard may read back well and still be sitting in a volatile cache.
        for shard in shards_in(self.repair.shards()) {
            if self.repair.is_copy() || self.repair.segment.owes(shard) {
                self.patcher.touch(writes, shard);
            }
        }
        if self.patcher.backlog() == 0 {
            self.patcher.sync(writes);
            self.is_sync_sent = true;
        }
    }

    /// Only once the syncs have been answered.
    pub fn finish(self) -> Mended {
        let written = shards_in(self.repair.shards()).filter(|&it| self.patcher.can_write(it));
        let written: u64 = written.map(|shard| 1 << shard).sum();
        let repaired_blocks = shards_in(written)
            .map(|shard| self.repaired_blocks[shard])
            .sum();
        let counters = &self.store.counters;
        counters.repaired_blocks.fetch_add(repaired_blocks, Relaxed);
        Mended {
            whole: written & !self.unread,
            unrepaired: self.patcher.failed,
            repaired_blocks,
            ..self.report
        }
    }

    /// Recovers the bad rows of one shard and writes them. Returns those beyond recovery.
    fn rewrite(
        &mut self,
        writes: &mut Round<()>,
        fetch: &Fetch,
        reader: &mut Reader<'_>,
        shard: usize,
        found: Option<Arc<Unverified>>,
        bad: &[usize],
    ) -> Vec<usize> {
        let (geometry, run_bytes) = (fetch.coder.geometry, fetch.run.bytes as usize);
        let copying = self.repair.is_copy();
        let mut bytes = match &found {
            Some(found) if bad.len() < geometry.rows(run_bytes) => Buffer::copy_of(&found.bytes),
            _ => Buffer::zeroed(fetch.pages.len()),
        };
        let pages_of = |row: usize| {
            let pages = geometry.pages_of_rows(run_bytes, &(row..row + 1));
            pages.start / PAGE..pages.end / PAGE
        };
        let mut dirty = vec![copying; bytes.len() / PAGE];
        let mut lost = Vec::new();
        for &row in bad {
            let length = geometry.row_bytes(run_bytes, row);
            let frame = &mut bytes[row * geometry.frame()..][..length + geometry.trailer];
            if reader.recover(shard, row, &mut frame[..length]).is_ok() {
                reader.frames.close(shard, row, frame);
                dirty[pages_of(row)].fill(true);
            } else {
                lost.push(row);
            }
        }
        if !copying && found.is_some_and(|found| found.had_errors) {
            // A lost row that could not be read may yet be readable, so it is not written over.
            lost.iter()
                .for_each(|&row| dirty[pages_of(row)].fill(false));
        }
        if !copying {
            self.repaired_blocks[shard] += (bad.len() - lost.len()) as u64;
            let member = self.store.members.get(fetch.segment.members[shard]);
            // Rows that the member was never given are no fault of its disk.
            let has_gaps = fetch.segment.owes(shard) || fetch.segment.has_donor_of(shard);
            if let Some(member) = member.filter(|_| !has_gaps) {
                member
                    .counts
                    .checksum_errors
                    .fetch_add(bad.len() as u64, Relaxed);
            }
        }
        if dirty.contains(&true) {
            let offset = fetch.run.file_offset();
            self.patcher.write(
                writes,
                Patch {
                    shard,
                    offset,
                    bytes,
                    dirty,
                },
            );
        }
        lost
    }

    /// A row that cannot be decoded still yields those of its data blocks that are intact.
    fn note_lost_data(&mut self, fetch: &Fetch, reader: &mut Reader<'_>, mut rows: Vec<usize>) {
        let (geometry, run_bytes) = (fetch.coder.geometry, fetch.run.bytes as usize);
        if fetch.askable_shards() < geometry.k {
            rows = (0..geometry.rows(run_bytes)).collect();
        }
        rows.sort_unstable();
        rows.dedup();
        let mut block = [0; PAGE];
        let mut ranges = Vec::new();
        for (&row, shard) in rows
            .iter()
            .flat_map(|row| (0..geometry.k).map(move |shard| (row, shard)))
        {
            let data = geometry.data_in_block(run_bytes, shard, row);
            if !data.is_empty()
                && reader
                    .recover(shard, row, &mut block[..geometry.row_bytes(run_bytes, row)])
                    .is_err()
            {
                ranges.push(data.start as u32..data.end as u32);
            }
        }
        if !rows.is_empty() {
            let content = |stored| fetch.segment.content_in(fetch.run, stored);
            let content = merged(ranges).into_iter().flat_map(content).collect();
            self.report.lost.push((fetch.run, merged(content)));
            self.report.unanswered |= reader.unanswered();
        }
    }
}

/// Sorts ranges and joins those that touch or overlap.
pub fn merged(mut ranges: Vec<Range<u32>>) -> Vec<Range<u32>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let joins = next.start <= kept.end;
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
    ranges
}
