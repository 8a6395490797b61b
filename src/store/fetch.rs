//! Reads some rows of one run from the members.
//!
//! It asks the fewest members that could do, and more only when one fails, is late, or returns a
//! bad block. Several readers may share a fetch. They take turns at sending and receiving, with the
//! state unlocked, so that one who waits for a late shard holds up no one else.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::coder::Coder;
use super::counters::Counters;
use super::frames::Frames;
use super::shards::{has_shard, shards_in};
use super::{Donor, Run, Segment};
use crate::base::Buffer;
use crate::base::sync::{Condvar, Instant, Mutex, MutexGuard};
use crate::member::{
    Caching, Disk, Link, MemberId, Members, Round, Traffic, Unverified, VolumeId, on_each,
};

/// What another reader asks for during a turn is sent in the next, so turns are short.
const LONGEST_TURN: Duration = Duration::from_millis(10);

/// What has come of each shard.
pub type Arrived = Vec<Option<Arc<Unverified>>>;

/// How the members are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// Through the kernel's cache, whose readahead serves runs of small files.
    Cached,
    Direct,
    /// One of many that are queued before they are needed.
    Ahead,
}

/// Where the fetches of one store read from.
pub struct Origin {
    pub volume: VolumeId,
    pub members: Arc<Members>,
    pub counters: Arc<Counters>,
    /// The memory that all live fetches have, or will have once they are answered.
    pub asked_bytes: AtomicUsize,
}

impl Origin {
    pub fn frames(&self, segment: &Segment, run: Run) -> Frames {
        Frames::new(self.volume, self.members.keys.as_ref(), segment, run)
    }
}

pub struct Fetch {
    pub origin: Arc<Origin>,
    pub segment: Arc<Segment>,
    pub coder: Arc<Coder>,
    pub run: Run,
    /// Bytes from the start of the run, in each shard file.
    pub pages: Range<usize>,
    /// Picks among equally good shards. Zero takes the lowest, which are the cheapest to decode
    /// from, and each further number takes the next ones.
    pub rotation: usize,
    way: Way,
    /// Each read holds a clone until it has run.
    is_abandoned: Arc<AtomicBool>,
    state: Mutex<State>,
    turn_ended: Condvar,
}

struct State {
    /// `None` during a turn.
    round: Option<Round<Unverified>>,
    ended_turns: u64,
    asked: u64,
    unsent: Vec<(usize, Arc<Link>)>,
    /// Shards that are asked for and unanswered, each with the time at which it is late.
    awaited: Vec<(usize, Instant)>,
    arrived: Arrived,
}

impl Fetch {
    /// Of the whole run, if no rows are given.
    pub fn new(
        origin: &Arc<Origin>,
        coder: Arc<Coder>,
        segment: &Arc<Segment>,
        run: Run,
        rows: Option<Range<usize>>,
        way: Way,
    ) -> Self {
        let rows = rows.unwrap_or(0..coder.geometry.rows(run.bytes as usize));
        Self {
            origin: Arc::clone(origin),
            segment: Arc::clone(segment),
            run,
            pages: coder.geometry.pages_of_rows(run.bytes as usize, &rows),
            rotation: 0,
            way,
            is_abandoned: Arc::default(),
            coder,
            state: Mutex::new(State {
                round: Some(Round::default()),
                ended_turns: 0,
                asked: 0,
                unsent: Vec::new(),
                awaited: Vec::new(),
                arrived: vec![None; segment.members.len()],
            }),
            turn_ended: Condvar::default(),
        }
    }

    /// Whether none of these shards is expected to need decoding.
    pub fn should_answer(&self, shards: u64) -> bool {
        shards_in(shards).all(|shard| self.reluctance(shard) == Some(0))
    }

    /// Chooses what to read to get the `wanted` shards.
    pub fn ask_for(&self, wanted: u64) {
        if self.should_answer(wanted) {
            self.ask_exactly(wanted);
        } else {
            self.ask_best(&mut self.state.lock(), self.coder.geometry.k, wanted);
        }
    }

    /// Chooses to read these shards, whatever the state of their members.
    pub fn ask_exactly(&self, shards: u64) {
        let mut state = self.state.lock();
        shards_in(shards).for_each(|shard| self.ask(&mut state, shard));
    }

    /// Starts the reads that have been chosen, unless a reader has done that already.
    pub fn start(&self) {
        let state = self.state.lock();
        if !state.unsent.is_empty() {
            drop(self.take_turn(state, None));
        }
    }

    /// What its shards take in memory, unless one of them fails.
    pub fn bytes(&self) -> usize {
        self.pages.len() * self.state.lock().asked.count_ones() as usize
    }

    pub fn has_reads_queued(&self) -> bool {
        Arc::strong_count(&self.is_abandoned) > 1
    }

    pub fn arrived(&self) -> Arrived {
        self.state.lock().arrived.clone()
    }

    /// Waits for a shard that has been asked for: to the end, or only until it is late.
    pub fn await_shard(&self, shard: usize, impatient: bool) -> Arrived {
        let mut state = self.state.lock();
        while let Some(late) = state.late_at(shard).map(|it| self.excused(shard, it)) {
            // Even a late shard gets one look, since its answer may have come long ago.
            let is_last_look = impatient && late <= Instant::now();
            state = self.receive(state, impatient.then_some(late));
            if is_last_look {
                if self.way == Way::Ahead && state.late_at(shard).is_some() {
                    self.link(shard).inspect(|link| link.note_late());
                }
                break;
            }
        }
        state.arrived.clone()
    }

    /// Gets `needed` more shards on their way, and waits until one has come that is not in `known`.
    /// `None` when there are none left to try.
    pub fn widen(&self, known: &Arrived, needed: usize, wanted: usize) -> Option<Arrived> {
        let count = |arrived: &Arrived| arrived.iter().flatten().count();
        let mut state = self.state.lock();
        while count(&state.arrived) == count(known) {
            let now = Instant::now();
            let lacking = needed.saturating_sub(state.timely(now).count());
            self.ask_best(&mut state, lacking, 1 << wanted);
            if state.awaited.is_empty() {
                return None;
            }
            let first_late = state.timely(now).min();
            state = self.receive(state, first_late);
        }
        Some(state.arrived.clone())
    }

    /// Reads ahead queue behind each other. A member that is working through them is not late,
    /// unless the others have less to do between them.
    fn excused(&self, shard: usize, late: Instant) -> Instant {
        let queue = |shard| self.link(shard).map_or(0, |link| link.reads_in_flight());
        let is_queued = self.way == Way::Ahead
            && self.link(shard).is_some_and(|link| !link.is_slow())
            && (0..self.segment.members.len()).map(queue).sum::<usize>() >= 2 * queue(shard);
        match is_queued {
            true => late.max(Instant::now() + LONGEST_TURN),
            false => late,
        }
    }

    pub fn askable_shards(&self) -> usize {
        let shards = 0..self.segment.members.len();
        shards.filter_map(|shard| self.link(shard)).count()
    }

    fn link(&self, shard: usize) -> Option<Arc<Link>> {
        self.link_to(self.segment.members[shard])
    }

    /// In format 1, another history may have other bytes at the same address, with good checksums.
    fn link_to(&self, member: MemberId) -> Option<Arc<Link>> {
        let link = self
            .origin
            .members
            .present_or_former(member)?
            .readable_link()?;
        (self.segment.salt != 0 || link.standing()?.is_kin()).then_some(link)
    }

    fn file_offset(&self) -> u64 {
        self.run.file_offset() + self.pages.start as u64
    }

    pub fn read_donors(&self) -> Vec<(usize, Unverified)> {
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
            let link = self.link_to(donor.member)?;
            let found = on_each(&[link], Traffic::Read, read).pop()?.ok()?;
            Some((donor.shard.into(), found))
        };
        self.segment.donors.iter().filter_map(donation).collect()
    }

    /// Zero for a shard that should answer well and soon; `None` for one that cannot be asked.
    fn reluctance(&self, shard: usize) -> Option<u8> {
        let link = self.link(shard)?;
        let owed = self.segment.owes(shard);
        let flaws = [owed, link.is_slow(), !link.is_sound(), self.is_far(&link)];
        Some(flaws.into_iter().fold(0, |sum, it| 2 * sum + u8::from(it)))
    }

    /// Whether k other shards are much nearer, so that decoding is sooner than reading this one.
    fn is_far(&self, link: &Link) -> bool {
        let others = shards_in(self.segment.all_shards() & !self.segment.owed);
        let others = others.filter_map(|shard| self.link(shard));
        let nearer = others.filter(|it| it.is_sound() && link.is_far_beside(it.distance()));
        link.meter.is_some() && nearer.count() >= self.coder.geometry.k
    }

    fn ask_best(&self, state: &mut State, count: usize, wanted: u64) {
        let rank = |shard| Some(((self.reluctance(shard)?, !has_shard(wanted, shard)), shard));
        let unasked = shards_in(self.segment.all_shards() & !state.asked);
        let mut ranked: Vec<_> = unasked.filter_map(rank).collect();
        ranked.sort_unstable();
        let mut left = count;
        for equals in ranked.chunk_by_mut(|one, other| one.0 == other.0) {
            let (taken, choice) = (left.min(equals.len()), equals.len());
            // Neighbours in a circle, so that there are no more sets to decode from than shards.
            equals.rotate_left(self.rotation % choice * taken % choice);
            (equals[..taken].iter()).for_each(|&(_, shard)| self.ask(state, shard));
            left -= taken;
        }
    }

    fn ask(&self, state: &mut State, shard: usize) {
        if let Some(link) = self.link(shard).filter(|_| !has_shard(state.asked, shard)) {
            state.asked |= 1 << shard;
            (self.origin.asked_bytes).fetch_add(self.pages.len(), Relaxed);
            let late = Instant::now() + link.slow_deadline();
            state.unsent.push((shard, link));
            state.awaited.push((shard, late));
        }
    }

    /// Takes in the answers that have come, waiting a little for one but not past `deadline`.
    fn receive<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        deadline: Option<Instant>,
    ) -> MutexGuard<'a, State> {
        if state.round.is_some() {
            let end = Instant::now() + LONGEST_TURN;
            return self.take_turn(state, Some(deadline.map_or(end, |it| it.min(end))));
        }
        let seen = state.ended_turns;
        let goes_on = |state: &mut State| state.ended_turns == seen;
        (self.turn_ended).wait_while_for(&mut state, goes_on, 2 * LONGEST_TURN);
        state
    }

    /// Sends what is unsent and, if there is a time to listen until, takes in answers.
    fn take_turn<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        listen_until: Option<Instant>,
    ) -> MutexGuard<'a, State> {
        let Some(mut round) = state.round.take() else {
            return state;
        };
        let unsent = std::mem::take(&mut state.unsent);
        drop(state);
        let mut answers = Vec::new();
        for (shard, link) in unsent {
            let found = self.send(&mut round, shard, &link);
            answers.extend(found.map(|found| (shard, Some(found))));
        }
        while let Some(end) = listen_until
            && let end = if answers.is_empty() {
                end
            } else {
                Instant::now()
            }
            && let Some((shard, outcome)) = round.wait_until(Some(end))
        {
            answers.push((shard, outcome.ok()));
        }
        let mut state = self.state.lock();
        for (shard, found) in answers {
            state.awaited.retain(|awaited| awaited.0 != shard);
            state.arrived[shard] = found.map(Arc::new);
        }
        state.round = Some(round);
        state.ended_turns += 1;
        self.turn_ended.notify_all();
        state
    }

    /// Returns the shard if it could be read at once.
    fn send(
        &self,
        round: &mut Round<Unverified>,
        shard: usize,
        link: &Arc<Link>,
    ) -> Option<Unverified> {
        let counter = if shard < self.coder.geometry.k {
            &self.origin.counters.data_bytes_read
        } else {
            &self.origin.counters.parity_bytes_read
        };
        counter.fetch_add(self.pages.len() as u64, Relaxed);

        let (file, offset, length) = (self.segment.id.file(), self.file_offset(), self.pages.len());
        let (traffic, caching) = match self.way {
            Way::Cached => (Traffic::Read, Caching::Cached),
            Way::Direct => (Traffic::Read, Caching::Direct),
            Way::Ahead => (
                Traffic::ReadAhead((self.segment.id.0, offset)),
                Caching::Direct,
            ),
        };
        if caching == Caching::Cached {
            let mut bytes = Buffer::dirty(length);
            if link.read_if_quick(file, offset, &mut bytes, || ()) {
                return Some(Unverified::whole(bytes));
            }
        }
        let (is_owed, is_abandoned) = (self.segment.owes(shard), Arc::clone(&self.is_abandoned));
        round.start(shard, link, traffic, move |link, disk| {
            if is_abandoned.load(Relaxed) {
                return Ok(Unverified::whole(Buffer::dirty(0)));
            }
            let bytes = Buffer::dirty(length);
            match is_owed {
                true => Unverified::read_if_present(link, disk, (file, offset), bytes, caching),
                false => Unverified::read(link, disk, file, offset, bytes, caching),
            }
        });
        None
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        self.is_abandoned.store(true, Relaxed);
        self.origin.asked_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}

impl State {
    fn late_at(&self, shard: usize) -> Option<Instant> {
        let awaited = self.awaited.iter().find(|awaited| awaited.0 == shard);
        awaited.map(|awaited| awaited.1)
    }

    /// When each shard that is not late yet will be.
    fn timely(&self, now: Instant) -> impl Iterator<Item = Instant> {
        let times = self.awaited.iter().map(|awaited| awaited.1);
        times.filter(move |&late| late > now)
    }
}
