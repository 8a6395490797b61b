//! Appends data to the log.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::cutter::Cutter;
use super::plan::{MOST_RECORDS_PER_SEGMENT, Planner};
use super::reserve::{create_from_reserve, prepare_for_rename};
use super::{
    Address, Compression, Error, Layout, Room, Run, Segment, SegmentId, Store, placement, room,
    shards_in,
};
use crate::base::PAGE;
use crate::member::verdict::{Disposal, Trimming};
use crate::member::{Caching, Link, MemberId, Round, Traffic, is_full};

/// Runs on their way to the disks while the next ones are encoded.
const RUNS_IN_FLIGHT: usize = 3;
/// Bounds the back references that a job has to hold for one segment.
const MOST_PIECES_PER_SEGMENT: usize = 1 << 16;

/// How much may go wrong before an append counts as failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Any k shards will do, unless a disk is full: its reserve has not been tried yet.
    Store,
    /// Any k shards will do, and the reserves become those of one new segment.
    LastResort,
    /// The data has a copy already, so at most this many shards may be owed.
    Move { most_owed: usize },
}

/// Holds the open segment between appends.
#[derive(Default)]
pub struct Writer {
    open: Option<Open>,
}

struct Open {
    /// With `pages` and `saved_bytes` counting only the current append.
    segment: Segment,
    links: Vec<Option<Arc<Link>>>,
    /// The members that it was chosen from. A new choice is due when they change.
    candidates: Vec<(MemberId, Option<Arc<Link>>)>,
    limit_pages: u32,
    pieces: usize,
}

#[derive(Default)]
pub struct Appended {
    /// Each run, with the position in the appended data at which it starts.
    runs: Vec<(usize, SegmentId, Run)>,
    length: usize,
    /// The segments written to, with `pages` and `saved_bytes` counting only what was added.
    pub segments: Vec<Segment>,
}

impl Appended {
    /// Where the byte at `position` of the appended data went, and how many from it on are in that run.
    pub fn locate(&self, position: usize) -> (Address, u32) {
        let next = self.runs.partition_point(|run| run.0 <= position);
        let (start, segment, run) = self.runs[next - 1];
        let end = self.runs.get(next).map_or(self.length, |run| run.0);
        let address = Address {
            segment,
            run,
            offset: (position - start) as u32,
        };
        (address, (end - position) as u32)
    }
}

impl Writer {
    pub fn is_open(&self, segment: SegmentId) -> bool {
        self.open
            .as_ref()
            .is_some_and(|open| open.segment.id == segment)
    }

    /// Makes sure that nothing more is appended to `segment`.
    pub fn close(&mut self, segment: SegmentId) {
        self.open.take_if(|open| open.segment.id == segment);
    }

    /// For when the last append may have left more in the files than will be on record.
    pub fn abandon(&mut self, store: &Store) {
        self.open = None;
        (store.clean_from).fetch_max(store.next_segment().0, Relaxed);
    }

    /// Stores the pieces end to end, durably. After a failure the addresses tried stay unused.
    pub fn append(
        &mut self,
        store: &Store,
        (layout, compression): (&Layout, Compression),
        pieces: &[Bytes],
        purpose: Purpose,
    ) -> Result<Appended, Error> {
        let mut begun = Vec::new();
        self.open.take_if(|_| purpose == Purpose::LastResort);
        let outcome = self.append_noting(store, (layout, compression), pieces, purpose, &mut begun);
        // A shard that was a reserve is as long as that.
        if outcome.is_err() || purpose == Purpose::LastResort {
            self.abandon(store);
        }
        outcome.inspect_err(|_| begun.iter().for_each(|it| take_back(store, it, purpose)))
    }

    /// Notes in `begun` each segment as it was before the append.
    fn append_noting(
        &mut self,
        store: &Store,
        (layout, compression): (&Layout, Compression),
        pieces: &[Bytes],
        purpose: Purpose,
        begun: &mut Vec<Segment>,
    ) -> Result<Appended, Error> {
        let mut cutter = Cutter::new(&store.encoders.0, pieces, compression);
        let mut appended = Appended::default();
        while cutter.left_bytes() > 0 {
            let mut open = match self.open.take().filter(|open| {
                open.is_usable(store, layout)
                    && open.segment.compression == compression
                    && !open.would_split(cutter.left_bytes())
            }) {
                Some(open) => open,
                None => Open::new(store, (layout, compression), purpose)?,
            };
            let owed_before = open.segment.owed;
            begun.push(open.segment.clone());
            open.pieces += pieces.len();
            open.write(store, &mut cutter, &mut appended, purpose)?;
            appended.segments.push(open.segment.clone());
            let goes_on = open.segment.owed == owed_before && purpose != Purpose::LastResort;
            self.open = goes_on.then_some(open);
        }
        Ok(appended)
    }
}

/// Frees what a failed append wrote. On a full disk, the next attempt needs that very space.
fn take_back(store: &Store, before: &Segment, purpose: Purpose) {
    let (links, file) = (store.sound_links_of(before), before.id.file());
    let disposal = |link: &Arc<Link>| Disposal::of_failed_append(link.label.member, file);
    if purpose == Purpose::LastResort {
        (links.iter()).for_each(|link| store.restore_reserve(link, disposal(link)));
    } else if before.end_page == 0 {
        store.remove_shards(&links, links.iter().map(disposal).collect());
    } else {
        store.trim(before, Trimming::of_failed_append(file, before.end_page));
    }
    // The audit removes any file that resisted.
    for link in links {
        link.needs_audit.store(true, Relaxed);
    }
}

fn candidates(store: &Store) -> Vec<(MemberId, Option<Arc<Link>>)> {
    store
        .members
        .staying()
        .iter()
        .map(|member| (member.id, member.sound_link()))
        .collect()
}

impl Open {
    fn new(
        store: &Store,
        (layout, compression): (&Layout, Compression),
        purpose: Purpose,
    ) -> Result<Self, Error> {
        let candidates = candidates(store);
        let mut rooms = room::spare_rooms(&store.members.staying());
        // Adding a member takes a commit, and that has to store what was accepted somewhere.
        if rooms.len() < layout.k() && !matches!(purpose, Purpose::Move { .. }) {
            rooms = room::spare_rooms(&store.members.all());
        }
        if purpose == Purpose::LastResort {
            let link = |room: &Room| store.members.sound_link(room.member);
            let reserve = |room: &Room| link(room).map(|link| link.presence().reserve_bytes);
            rooms.sort_by_key(|room| Reverse(reserve(room)));
            let least = rooms.get(layout.width() - 1).and_then(reserve);
            rooms.retain(|room| reserve(room) >= least);
        }
        let chosen = placement::choose(rooms, layout.width(), Vec::new());
        let mut members: Vec<_> = chosen.iter().map(|room| room.member).collect();
        let absent: Vec<_> = candidates
            .iter()
            .map(|(id, _)| *id)
            .filter(|id| !members.contains(id))
            .collect();
        members.extend(absent.into_iter().take(layout.width() - chosen.len()));
        if chosen.len() < layout.k() || members.len() < layout.width() {
            return Err(Error::TooFewMembers);
        }
        let id = store.next_segment.fetch_add(1, Relaxed);
        members.sort();
        members.rotate_left(((id >> 32) + (id & 0xffff_ffff)) as usize % layout.width());
        let links: Vec<_> = members
            .iter()
            .map(|&member| store.members.sound_link(member))
            .collect();
        let owed = links
            .iter()
            .enumerate()
            .map(|(shard, link)| u64::from(link.is_none()) << shard)
            .sum();
        let salt = store.host.random().max(1);
        let segment = Segment {
            owed,
            is_encrypted: store.is_encrypted(),
            compression,
            ..Segment::new(SegmentId(id), layout.clone(), members, salt)
        };
        let limit_pages = match purpose {
            Purpose::LastResort => u32::MAX,
            _ => (room::shard_limit_bytes(&chosen) / PAGE as u64) as u32,
        };
        Ok(Self {
            segment,
            links,
            candidates,
            limit_pages,
            pieces: 0,
        })
    }

    fn is_usable(&self, store: &Store, layout: &Layout) -> bool {
        let identity =
            |(id, link): &(MemberId, Option<Arc<Link>>)| (*id, link.as_ref().map(Arc::as_ptr));
        self.segment.end_page < self.limit_pages
            && self.pieces < MOST_PIECES_PER_SEGMENT
            && self.segment.record_count() < MOST_RECORDS_PER_SEGMENT
            && self.segment.layout == *layout
            && self
                .candidates
                .iter()
                .map(identity)
                .eq(candidates(store).iter().map(identity))
    }

    /// Splitting an append costs a second sync, which the last quarter of a segment is not worth.
    fn would_split(&self, data_bytes: usize) -> bool {
        let left_pages = self.limit_pages.saturating_sub(self.segment.end_page);
        left_pages <= self.limit_pages / 4
            && data_bytes / self.segment.layout.k() > left_pages as usize * PAGE
    }

    /// Writes and syncs runs until the data or the segment ends.
    fn write(
        &mut self,
        store: &Store,
        cutter: &mut Cutter<'_>,
        appended: &mut Appended,
        purpose: Purpose,
    ) -> Result<(), Error> {
        let coder = store.coder(&self.segment.layout)?;
        let (geometry, id) = (coder.geometry, self.segment.id);
        let mut round = Round::default();
        let mut progress = Progress {
            purpose,
            full: false,
        };
        (self.segment.pages, self.segment.saved_bytes) = (0, 0);
        if self.segment.end_page == 0 {
            for (shard, link) in self.live_links() {
                round.start(shard, link, Traffic::Append, move |link, disk| {
                    if purpose == Purpose::LastResort {
                        return create_from_reserve(link, disk, id.file());
                    }
                    disk.create(id.file())?;
                    prepare_for_rename(disk, id);
                    Ok(())
                });
            }
        }
        let planner = Planner::new(store, coder, (&self.segment, self.limit_pages), cutter);
        for (planned, shards) in store.encoders.start(geometry, planner) {
            // The files have to exist first, and enough of them.
            if self.segment.pages == 0 {
                progress.settle(&mut self.segment, &mut round, 0)?;
            }
            let mut shards = shards.inspect_err(|_| await_stragglers(&mut round))?;
            let run = planned.run;
            while let Some(bytes) = shards.pop() {
                let Some((shard, link)) = self.live_links().find(|live| live.0 == shards.len())
                else {
                    continue;
                };
                link.consume(bytes.len() as u64);
                store
                    .counters
                    .shard_bytes_written
                    .fetch_add(bytes.len() as u64, Relaxed);
                round.start(shard, link, Traffic::Append, move |_, disk| {
                    disk.write(id.file(), run.file_offset(), &bytes, Caching::Direct)
                });
            }
            let pages = self.segment.run_pages(run);
            self.segment.end_page += pages;
            self.segment.pages += pages;
            self.segment.saved_bytes += planned.saved_bytes;
            self.segment.packed.extend(planned.packed);
            appended.runs.push((appended.length, id, run));
            appended.length += planned.content_bytes;
            let in_flight = (RUNS_IN_FLIGHT - 1) * geometry.width;
            progress.settle(&mut self.segment, &mut round, in_flight)?;
        }
        for (shard, link) in self.live_links() {
            round.start(shard, link, Traffic::Append, move |link, disk| {
                disk.sync(id.file())?;
                link.refresh(disk)
            });
        }
        progress.settle(&mut self.segment, &mut round, 0)
    }

    fn live_links(&self) -> impl Iterator<Item = (usize, &Arc<Link>)> {
        shards_in(self.segment.all_shards() & !self.segment.owed)
            .filter_map(|shard| Some((shard, self.links[shard].as_ref()?)))
    }
}

struct Progress {
    purpose: Purpose,
    full: bool,
}

impl Progress {
    /// Waits until at most `pending` requests are out, and owes each shard that failed.
    fn settle(
        &mut self,
        segment: &mut Segment,
        round: &mut Round<()>,
        pending: usize,
    ) -> Result<(), Error> {
        while round.pending() > pending {
            if let Some((shard, Err(error))) = round.wait() {
                segment.owed |= 1 << shard;
                self.full |= is_full(&error);
            }
        }
        let most_owed = match self.purpose {
            Purpose::Move { most_owed } => most_owed,
            Purpose::Store | Purpose::LastResort => segment.layout.m(),
        };
        let enough = segment.owed.count_ones() as usize <= most_owed;
        if enough && (!self.full || self.purpose == Purpose::LastResort) {
            return Ok(());
        }
        await_stragglers(round);
        Err(if self.full {
            Error::Full
        } else {
            Error::TooFewMembers
        })
    }
}

/// A write must not land after its file has been cleaned up.
fn await_stragglers(round: &mut Round<()>) {
    while round.wait().is_some() {}
}
