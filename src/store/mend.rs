//! Verifies, repairs and rebuilds the shards of one segment, run by run.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::fetch::{Fetch, Reader};
use super::geometry::CHECKSUM_BYTES;
use super::{Error, Run, Segment, Store, shards_in};
use crate::base::{Buffer, PAGE};
use crate::member::{Caching, Link, Round, Traffic, Unverified};

const RUNS_READ_AHEAD: usize = 8;

pub enum Mending {
    /// Reads these shards and reports the bad ones, writing nothing.
    Verify(u64),
    /// Reads these shards and rewrites their bad blocks in place.
    Repair(u64),
    /// Writes one shard to another member.
    Copy { shard: usize, to: Arc<Link> },
}

#[derive(Default)]
pub struct Mended {
    /// Shards that were read in full and are now durably right, apart from lost rows.
    pub whole: u64,
    /// Shards with bad blocks that could not be written.
    pub unrepaired: u64,
    pub repaired_blocks: u64,
    /// The runs with rows beyond recovery, and the ranges of their data that are unreadable.
    pub lost: Vec<(Run, Vec<Range<u32>>)>,
    /// Shards that might yet supply those rows: their members were away or gave errors.
    pub unanswered: u64,
}

struct Mender<'a> {
    store: &'a Store,
    segment: &'a Arc<Segment>,
    /// Where each shard under repair is written. `None` if it cannot be.
    targets: Vec<Option<Arc<Link>>>,
    writes: Round<()>,
    /// Shards whose file is known to exist, and has to be synced.
    touched: u64,
    unread: u64,
    repaired_blocks: Vec<u64>,
    report: Mended,
}

impl Store {
    /// `pace` is called after each run, so that the caller can give way to other I/O.
    pub fn mend(
        &self,
        segment: &Arc<Segment>,
        runs: &[Run],
        mending: &Mending,
        pace: &mut dyn FnMut(),
    ) -> Result<Mended, Error> {
        let mut targets = vec![None; segment.members.len()];
        let shards = match mending {
            Mending::Verify(shards) => *shards,
            Mending::Repair(shards) => {
                shards_in(*shards).for_each(|shard| {
                    targets[shard] = self.members.sound_link(segment.members[shard])
                });
                *shards
            }
            Mending::Copy { shard, to } => {
                targets[*shard] = Some(Arc::clone(to));
                1 << shard
            }
        };
        let copying = matches!(mending, Mending::Copy { .. });
        let mut mender = Mender {
            store: self,
            segment,
            repaired_blocks: vec![0; targets.len()],
            targets,
            writes: Round::default(),
            touched: 0,
            unread: 0,
            report: Mended::default(),
        };
        let mut upcoming = runs.iter();
        let mut fetches = VecDeque::new();
        loop {
            for &run in upcoming.by_ref().take(RUNS_READ_AHEAD - fetches.len()) {
                let fetch = Fetch::new(self, segment, run, None, Caching::Direct)?;
                if copying || shards & segment.owed != 0 {
                    fetch.start(self, shards);
                }
                if !copying {
                    fetch.start_exactly(self, shards);
                }
                fetches.push_back(fetch);
            }
            let Some(fetch) = fetches.pop_front() else {
                break;
            };
            mender.mend_run(&fetch, shards, copying);
            pace();
        }
        // An owed shard may read back well and still be sitting in a volatile cache.
        let unsynced = if copying {
            shards
        } else {
            shards & segment.owed
        };
        shards_in(unsynced).for_each(|shard| mender.touch(shard));
        Ok(mender.finish(shards))
    }
}

impl Mender<'_> {
    fn mend_run(&mut self, fetch: &Fetch, shards: u64, copying: bool) {
        let geometry = fetch.coder.geometry;
        let run_bytes = fetch.run.bytes as usize;
        let mut reader = fetch.reader(self.store);
        let mut lost_rows = Vec::new();
        for shard in shards_in(shards) {
            let found = reader.await_shard(shard, copying);
            if found.is_none() && !copying {
                self.unread |= 1 << shard;
                continue;
            }
            let rows = 0..geometry.rows(run_bytes);
            let bad: Vec<_> = rows
                .filter(|&row| reader.verified(shard, row).is_none())
                .collect();
            if copying || !bad.is_empty() {
                lost_rows.extend(self.rewrite(fetch, &mut reader, shard, found, &bad, copying));
            }
        }
        if self.unread != 0 || !lost_rows.is_empty() {
            self.note_lost_data(fetch, &mut reader, lost_rows);
        }
        self.settle(2 * geometry.width);
    }

    /// Recovers the bad rows of one shard and writes them. Returns those beyond recovery.
    fn rewrite(
        &mut self,
        fetch: &Fetch,
        reader: &mut Reader<'_>,
        shard: usize,
        found: Option<Arc<Unverified>>,
        bad: &[usize],
        copying: bool,
    ) -> Vec<usize> {
        let (geometry, run_bytes) = (fetch.coder.geometry, fetch.run.bytes as usize);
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
            let (block, rest) =
                bytes[row * geometry.frame()..].split_at_mut(geometry.row_bytes(run_bytes, row));
            if reader.recover(shard, row, block).is_ok() {
                rest[..CHECKSUM_BYTES].copy_from_slice(&fetch.salt.checksum(shard, row, block));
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
            let member = self.store.members.get(self.segment.members[shard]);
            // Rows that the member was never given are no fault of its disk.
            let has_gaps = self.segment.owed >> shard & 1 == 1
                || (self.segment.donors.iter()).any(|donor| usize::from(donor.shard) == shard);
            if let Some(member) = member.filter(|_| !has_gaps) {
                member.errors.checksum.fetch_add(bad.len() as u64, Relaxed);
            }
        }
        self.write_pages(fetch.run, shard, bytes, dirty);
        lost
    }

    fn write_pages(&mut self, run: Run, shard: usize, bytes: Buffer, dirty: Vec<bool>) {
        if !dirty.contains(&true) {
            return;
        }
        self.touch(shard);
        let Some(link) = self.target(shard) else {
            self.report.unrepaired |= 1 << shard;
            return;
        };
        let file = self.segment.id.file();
        self.writes
            .start(shard, &link, Traffic::Write, move |_, disk| {
                let mut start = 0;
                for pages in dirty.chunk_by(bool::eq) {
                    let end = start + pages.len() * PAGE;
                    if pages[0] {
                        disk.write(
                            file,
                            run.file_offset() + start as u64,
                            &bytes[start..end],
                            Caching::Direct,
                        )?;
                    }
                    start = end;
                }
                Ok(())
            });
    }

    /// A row that cannot be decoded still yields those of its data blocks that are intact.
    fn note_lost_data(&mut self, fetch: &Fetch, reader: &mut Reader<'_>, mut rows: Vec<usize>) {
        let (geometry, run_bytes) = (fetch.coder.geometry, fetch.run.bytes as usize);
        if fetch.askable_shards(self.store) < geometry.k {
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
            self.report.lost.push((fetch.run, merged(ranges)));
            self.report.unanswered |= reader.unanswered();
        }
    }

    fn target(&self, shard: usize) -> Option<Arc<Link>> {
        self.targets[shard]
            .clone()
            .filter(|_| self.report.unrepaired >> shard & 1 == 0)
    }

    fn touch(&mut self, shard: usize) {
        if let Some(link) = self
            .target(shard)
            .filter(|_| self.touched >> shard & 1 == 0)
        {
            self.touched |= 1 << shard;
            let file = self.segment.id.file();
            self.writes
                .start(shard, &link, Traffic::Write, move |_, disk| {
                    disk.create(file)
                });
            self.settle(0);
        }
    }

    fn settle(&mut self, pending: usize) {
        while self.writes.pending() > pending {
            if let Some((shard, Err(_))) = self.writes.wait() {
                self.report.unrepaired |= 1 << shard;
            }
        }
    }

    fn finish(mut self, shards: u64) -> Mended {
        self.settle(0);
        let file = self.segment.id.file();
        for shard in shards_in(self.touched) {
            if let Some(link) = self.target(shard) {
                self.writes
                    .start(shard, &link, Traffic::Write, move |link, disk| {
                        disk.sync(file)?;
                        link.refresh(disk)
                    });
            }
        }
        self.settle(0);
        let written = shards_in(shards).filter(|&shard| self.target(shard).is_some());
        let written: u64 = written.map(|shard| 1 << shard).sum();
        let repaired_blocks = shards_in(written)
            .map(|shard| self.repaired_blocks[shard])
            .sum();
        self.store
            .counters
            .repaired_blocks
            .fetch_add(repaired_blocks, Relaxed);
        Mended {
            whole: written & !self.unread,
            repaired_blocks,
            ..self.report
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
