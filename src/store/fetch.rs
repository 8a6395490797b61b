//! Gets verified blocks of some rows of one run, from their own shard or by decoding.
//!
//! It asks the fewest members that could do, and more only when one fails, is late, or returns a
//! bad block. Each row is judged alone, so damage on many members is fine unless it lines up.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::geometry::{CHECKSUM_BYTES, Salt};
use super::{Coder, Donor, Error, Run, Segment, Store, shards_in};
use crate::base::sync::{Instant, Mutex};
use crate::base::{Buffer, PAGE};
use crate::codec::Decoder;
use crate::member::{Caching, Disk, Link, MemberId, Round, Traffic, Unverified, on_each};

pub struct Fetch {
    pub segment: Arc<Segment>,
    pub coder: Arc<Coder>,
    pub run: Run,
    pub salt: Salt,
    /// Bytes from the start of the run, in each shard file.
    pub pages: Range<usize>,
    caching: Caching,
    state: Mutex<State>,
}

struct State {
    round: Round<Unverified>,
    asked: u64,
    /// Shards that are asked for and unanswered, each with the time at which it is late.
    awaited: Vec<(usize, Instant)>,
    arrived: Vec<Option<Arc<Unverified>>>,
}

/// One thread's view of a fetch, so that verifying and decoding need no lock.
pub struct Reader<'a> {
    store: &'a Store,
    fetch: &'a Fetch,
    arrived: Vec<Option<Arc<Unverified>>>,
    /// What the segment's donors have of each shard. They are asked only for a row that is lost.
    donated: Option<Vec<(usize, Unverified)>>,
    decoder: Option<(u64, usize, Arc<Decoder>)>,
    /// Shards in which a bad block has been met.
    pub bad: u64,
}

impl Fetch {
    pub fn new(
        store: &Store,
        segment: &Arc<Segment>,
        run: Run,
        rows: Option<Range<usize>>,
        caching: Caching,
    ) -> Result<Self, Error> {
        let coder = store.coder(&segment.layout)?;
        let rows = rows.unwrap_or(0..coder.geometry.rows(run.bytes as usize));
        Ok(Self {
            segment: Arc::clone(segment),
            run,
            salt: Salt::new(store.volume, segment, run),
            pages: coder.geometry.pages_of_rows(run.bytes as usize, &rows),
            caching,
            coder,
            state: Mutex::new(State {
                round: Round::default(),
                asked: 0,
                awaited: Vec::new(),
                arrived: vec![None; segment.members.len()],
            }),
        })
    }

    /// Starts reading what it takes to get the `wanted` shards.
    pub fn start(&self, store: &Store, wanted: u64) {
        let mut state = self.state.lock();
        if shards_in(wanted).all(|shard| self.reluctance(store, shard) == Some(0)) {
            shards_in(wanted).for_each(|shard| self.ask(store, &mut state, shard));
        } else {
            self.ask_best(store, &mut state, self.coder.geometry.k, wanted);
        }
    }

    /// Starts reading these shards, whatever the state of their members.
    pub fn start_exactly(&self, store: &Store, shards: u64) {
        let mut state = self.state.lock();
        shards_in(shards).for_each(|shard| self.ask(store, &mut state, shard));
    }

    pub fn reader<'a>(&'a self, store: &'a Store) -> Reader<'a> {
        let arrived = self.state.lock().arrived.clone();
        Reader {
            store,
            fetch: self,
            arrived,
            donated: None,
            decoder: None,
            bad: 0,
        }
    }

    pub fn askable_shards(&self, store: &Store) -> usize {
        let shards = 0..self.segment.members.len();
        shards.filter_map(|shard| self.link(store, shard)).count()
    }

    fn link(&self, store: &Store, shard: usize) -> Option<Arc<Link>> {
        self.link_to(store, self.segment.members[shard])
    }

    /// In format 1, another history may have other bytes at the same address, with good checksums.
    fn link_to(&self, store: &Store, member: MemberId) -> Option<Arc<Link>> {
        let link = store.members.present_or_former(member)?.readable_link()?;
        (self.segment.salt != 0 || link.standing()?.is_kin()).then_some(link)
    }

    fn file_offset(&self) -> u64 {
        self.run.file_offset() + self.pages.start as u64
    }

    fn read_donors(&self, store: &Store) -> Vec<(usize, Unverified)> {
        let (file, offset, length) = (self.segment.id.file(), self.file_offset(), self.pages.len());
        let read = move |link: &Link, disk: &dyn Disk| {
            Unverified::read(
                link,
                disk,
                file,
                offset,
                Buffer::dirty(length),
                Caching::Direct,
            )
        };
        let donation = |donor: &Donor| {
            let link = self.link_to(store, donor.member)?;
            let found = on_each(&[link], Traffic::Read, read).pop()?.ok()?;
            Some((donor.shard.into(), found))
        };
        self.segment.donors.iter().filter_map(donation).collect()
    }

    /// Zero for a shard that should answer well and soon; `None` for one that cannot be asked.
    fn reluctance(&self, store: &Store, shard: usize) -> Option<u8> {
        let link = self.link(store, shard)?;
        let owed = self.segment.owed >> shard & 1 == 1;
        Some(u8::from(!link.is_sound()) + 2 * u8::from(link.is_slow()) + 4 * u8::from(owed))
    }

    fn ask_best(&self, store: &Store, state: &mut State, count: usize, wanted: u64) {
        let mut unasked: Vec<_> = shards_in(self.segment.all_shards() & !state.asked)
            .filter_map(|shard| {
                Some((
                    self.reluctance(store, shard)?,
                    wanted >> shard & 1 == 0,
                    shard,
                ))
            })
            .collect();
        unasked.sort_unstable();
        unasked
            .into_iter()
            .take(count)
            .for_each(|(_, _, shard)| self.ask(store, state, shard));
    }

    fn ask(&self, store: &Store, state: &mut State, shard: usize) {
        let Some(link) = self
            .link(store, shard)
            .filter(|_| state.asked >> shard & 1 == 0)
        else {
            return;
        };
        state.asked |= 1 << shard;
        let is_data = shard < self.coder.geometry.k;
        let counter = if is_data {
            &store.counters.data_bytes_read
        } else {
            &store.counters.parity_bytes_read
        };
        counter.fetch_add(self.pages.len() as u64, Relaxed);

        let (file, caching) = (self.segment.id.file(), self.caching);
        let offset = self.file_offset();
        let mut bytes = Buffer::dirty(self.pages.len());
        if caching == Caching::Cached && link.read_if_quick(file, offset, &mut bytes, || ()) {
            state.arrived[shard] = Some(Arc::new(Unverified::whole(bytes)));
            return;
        }
        state
            .awaited
            .push((shard, Instant::now() + store.host.slow_deadline));
        state
            .round
            .start(shard, &link, Traffic::Read, move |link, disk| {
                Unverified::read(link, disk, file, offset, bytes, caching)
            });
    }
}

impl State {
    /// Takes one answer, if one comes in time.
    fn receive(&mut self, deadline: Option<Instant>) -> bool {
        let Some((shard, outcome)) = self.round.wait_until(deadline) else {
            return false;
        };
        self.awaited.retain(|awaited| awaited.0 != shard);
        self.arrived[shard] = outcome.ok().map(Arc::new);
        true
    }

    fn late_at(&self, shard: usize) -> Option<Instant> {
        self.awaited
            .iter()
            .find(|awaited| awaited.0 == shard)
            .map(|awaited| awaited.1)
    }
}

impl Reader<'_> {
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
            if let Some(block) = self.verified(shard, row) {
                now.copy_from_slice(&block[skip..skip + now.len()]);
            } else if now.len() == length {
                self.recover(shard, row, now)?;
            } else {
                let mut block = [0; PAGE];
                self.recover(shard, row, &mut block[..length])?;
                now.copy_from_slice(&block[skip..skip + now.len()]);
            }
            out = later;
        }
        Ok(())
    }

    /// Waits for a shard that has been asked for: to the end, or only until it is late.
    pub fn await_shard(&mut self, shard: usize, impatient: bool) -> Option<Arc<Unverified>> {
        if self.arrived[shard].is_none() {
            let mut state = self.fetch.state.lock();
            while state
                .late_at(shard)
                .is_some_and(|late| state.receive(impatient.then_some(late)))
            {}
            self.arrived.clone_from(&state.arrived);
        }
        self.arrived[shard].clone()
    }

    /// The block, if it has arrived from the shard's member and passes its checksum.
    pub fn verified(&self, shard: usize, row: usize) -> Option<&[u8]> {
        self.verified_in(self.arrived[shard].as_ref()?, shard, row)
    }

    /// The shards of which some rows may exist and have not been seen.
    pub fn unanswered(&self) -> u64 {
        let is_silent =
            |&shard: &usize| self.arrived[shard].as_ref().is_none_or(|it| it.had_errors);
        let silent = (0..self.arrived.len()).filter(is_silent);
        silent.map(|shard| 1 << shard).sum()
    }

    fn verified_in<'b>(&self, found: &'b Unverified, shard: usize, row: usize) -> Option<&'b [u8]> {
        let frame = self.frame(found, row);
        let (block, sum) = frame.split_at(frame.len() - CHECKSUM_BYTES);
        (self.fetch.salt.checksum(shard, row, block) == sum).then_some(block)
    }

    fn donated(&self, shard: usize, row: usize) -> Option<&[u8]> {
        let mut copies = self.donated.iter().flatten().filter(|copy| copy.0 == shard);
        copies.find_map(|(_, found)| self.verified_in(found, shard, row))
    }

    fn frame<'b>(&self, found: &'b Unverified, row: usize) -> &'b [u8] {
        let geometry = self.fetch.coder.geometry;
        let start = row * geometry.frame() - self.fetch.pages.start;
        let length = geometry.row_bytes(self.fetch.run.bytes as usize, row) + CHECKSUM_BYTES;
        &found.bytes[start..start + length]
    }

    /// Gets a block that its own shard has not supplied, from whichever shards can.
    pub fn recover(&mut self, shard: usize, row: usize, out: &mut [u8]) -> Result<(), Error> {
        let k = self.fetch.coder.geometry.k;
        let (mut good, mut judged) = (0u64, 0u64);
        loop {
            // The shard itself comes first, since it may have arrived late.
            for other in std::iter::once(shard).chain(0..self.arrived.len()) {
                if judged >> other & 1 == 1 {
                    continue;
                }
                let block = self
                    .verified(other, row)
                    .or_else(|| self.donated(other, row));
                if block.is_none() && self.arrived[other].is_none() {
                    continue;
                }
                judged |= 1 << other;
                match block {
                    Some(block) if other == shard => {
                        out.copy_from_slice(block);
                        return Ok(());
                    }
                    Some(_) => good |= 1 << other,
                    None => self.bad |= 1 << other,
                }
                if good.count_ones() as usize == k {
                    return self.decode(good, shard, row, out);
                }
            }
            if self.widen(k - good.count_ones() as usize, shard) {
                continue;
            }
            if self.donated.is_some() {
                return Err(Error::Lost);
            }
            (self.donated, judged) = (Some(self.fetch.read_donors(self.store)), good);
        }
    }

    /// Gets more shards on their way and waits for one. False when there are none left to try.
    fn widen(&mut self, needed: usize, wanted: usize) -> bool {
        let count = |arrived: &[Option<Arc<Unverified>>]| arrived.iter().flatten().count();
        let mut state = self.fetch.state.lock();
        while count(&state.arrived) == count(&self.arrived) {
            let now = Instant::now();
            let timely = |state: &State| {
                state
                    .awaited
                    .iter()
                    .map(|awaited| awaited.1)
                    .filter(|&late| late > now)
                    .collect::<Vec<_>>()
            };
            let lacking = needed.saturating_sub(timely(&state).len());
            self.fetch
                .ask_best(self.store, &mut state, lacking, 1 << wanted);
            if count(&state.arrived) > count(&self.arrived) {
                break;
            }
            if state.awaited.is_empty() {
                return false;
            }
            let first_late = timely(&state).into_iter().min();
            state.receive(first_late);
        }
        self.arrived.clone_from(&state.arrived);
        true
    }

    fn decode(&mut self, good: u64, shard: usize, row: usize, out: &mut [u8]) -> Result<(), Error> {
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
            self.donated(source, row).or_else(own)
        };
        let sources: Vec<_> = shards_in(decoder.sources()).filter_map(block).collect();
        decoder.decode(&sources, &mut [out]).map_err(invalid)?;
        self.decoder = Some((good, shard, decoder));
        self.store.counters.decoded_blocks.fetch_add(1, Relaxed);
        Ok(())
    }
}
