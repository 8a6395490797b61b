//! One unbroken connection to a member.
//!
//! A link only ever gets worse: sound, then failed (still read as a last resort), then detached.
//! A member that recovers gets a new link, so nothing that was believed of the old one carries over.
//! Nothing is written through a link until a ruling has accepted the member.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::Meter;
use super::disk::Cached;
use super::intercept::{Intercepted, Request};
use super::lane::Lane;
use super::sweep::Spot;
use super::verdict::{MountId, Ruling, Standing};
use super::{
    Caching, Disk, FileName, Label, Notice, Presence, is_absence, is_full, is_shortage, vanished,
};
use crate::base::sync::{self, Instant, Mutex};
use crate::base::{Buffer, Host, PAGE, unless_it_panics};

/// After one late answer, reads avoid the member for this long.
const SLOW_MEMORY: Duration = Duration::from_secs(2);

const THREADS_PER_LANE: usize = 4;
/// A server takes long over each read, and those that are under way together are joined.
const REMOTE_READERS: usize = 48;
const LONGEST_POLL: Duration = Duration::from_micros(400);
/// After this many polls in a row have timed out, there are no more for the rest of the cycle.
const MOST_VAIN_POLLS: u64 = 4;
const POLL_CYCLE: u64 = 128;
const LEAST_SEEK: Duration = Duration::from_millis(2);
const TELLING_SEEKS: u64 = 4;
const NOTABLE_DISTANCE: Duration = Duration::from_millis(15);

/// Reads have threads of their own, so that they never queue behind a sync.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    Read,
    /// Many large reads that nobody waits for yet, so others do not queue behind them either.
    ReadAhead(Spot),
    Write,
    /// Writes of shards, and their syncs. They run in the order given.
    Append,
}

impl Traffic {
    fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::Append)
    }
}

/// Those of one member, through all its links.
#[derive(Default)]
pub struct Counts {
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
}

pub struct Link {
    /// As this mount writes it, apart from the claim and the notice.
    pub label: Label,
    pub counts: Arc<Counts>,
    /// Its list of shard files has to be compared with the segments.
    pub needs_audit: AtomicBool,
    /// Errors have raised the question whether its disk can be read at all.
    pub is_suspect: AtomicBool,
    /// The size last given to its reserve file.
    pub reserve_bytes: AtomicU64,
    /// Only a member on a server has one.
    pub meter: Option<Arc<Meter>>,
    pub(super) host: Arc<Host>,
    ruling: OnceLock<Ruling>,
    claim: OnceLock<MountId>,
    notice: Mutex<Notice>,
    /// Held while the labels are written, since one of them has to stay whole.
    labelling: Mutex<()>,
    vain_polls: AtomicU64,
    /// Rises with each read of one page that had to wait for a seek, and falls with each that did not.
    slow_seeks: AtomicU64,
    /// Each read holds a clone while it is queued or running, so one that is discarded counts no more.
    read_token: Arc<()>,
    state: Mutex<State>,
    reads: Lane,
    reads_ahead: Lane,
    writes: Lane,
    appends: Lane,
}

struct State {
    disk: Option<Arc<dyn Disk>>,
    problem: Option<String>,
    missing: bool,
    full: bool,
    presence: Presence,
    last_late_answer: Option<Instant>,
}

impl Link {
    pub fn new(
        disk: Arc<dyn Disk>,
        label: Label,
        presence: Presence,
        counts: Arc<Counts>,
        host: &Arc<Host>,
    ) -> Arc<Self> {
        let meter = disk.meter();
        let readers = |on_disk| meter.as_ref().map_or(on_disk, |_| REMOTE_READERS);
        Arc::new(Self {
            label,
            counts,
            needs_audit: AtomicBool::new(true),
            is_suspect: AtomicBool::new(false),
            reserve_bytes: AtomicU64::new(0),
            host: Arc::clone(host),
            ruling: OnceLock::new(),
            claim: OnceLock::new(),
            notice: Mutex::new(label.notice()),
            labelling: Mutex::default(),
            vain_polls: AtomicU64::new(0),
            slow_seeks: AtomicU64::new(0),
            read_token: Arc::default(),
            state: Mutex::new(State {
                disk: Some(disk),
                problem: None,
                missing: false,
                full: false,
                presence,
                last_late_answer: None,
            }),
            reads: Lane::new(readers(THREADS_PER_LANE)),
            writes: Lane::new(THREADS_PER_LANE),
            // Threads that raced would make a hard disk seek back and forth.
            reads_ahead: Lane::new(readers(1)),
            appends: Lane::new(1),
            meter,
        })
    }

    /// A member that is not accepted is set aside: unlocked, and read only as a last resort.
    pub fn rule(&self, ruling: Ruling) {
        if self.ruling.set(ruling).is_ok() && !ruling.is_accepted() {
            let mut state = self.state.lock();
            state.problem = Some(ruling.standing.to_string());
            self.release(state.disk.clone());
        }
    }

    pub fn ruling(&self) -> Option<Ruling> {
        self.ruling.get().copied()
    }

    pub fn standing(&self) -> Option<Standing> {
        self.ruling.get().map(|ruling| ruling.standing)
    }

    pub fn set_aside_as(&self) -> Option<Standing> {
        let refused = self.ruling.get().filter(|ruling| !ruling.is_accepted());
        refused.map(|ruling| ruling.standing)
    }

    /// From now on its label names this mount, whose first root has counted.
    pub fn claim(&self, mount: MountId) {
        let _ = self.claim.set(mount);
    }

    /// For the next time that its label is written.
    pub fn post(&self, notice: Notice) {
        *self.notice.lock() = notice;
    }

    /// Writes both copies, and returns how many were damaged or missing. Runs on a lane.
    pub fn write_label(&self, disk: &dyn Disk) -> io::Result<u64> {
        let (ruling, _labelling) = (self.accepting_ruling()?, self.labelling.lock());
        self.spending_reserve(disk, || self.current_label().write(disk, ruling))
    }

    /// Returns how many copies had to be written. Runs on a lane.
    pub fn repair_label(&self, disk: &dyn Disk) -> io::Result<u64> {
        let _labelling = self.labelling.lock();
        self.current_label().repair(disk, self.accepting_ruling()?)
    }

    fn current_label(&self) -> Label {
        Label {
            claim: self.claim.get().copied().or(self.label.claim),
            ..self.label.with_notice(*self.notice.lock())
        }
    }

    fn accepting_ruling(&self) -> io::Result<Ruling> {
        let accepting = self.ruling.get().filter(|ruling| ruling.is_accepted());
        accepting.copied().ok_or_else(|| self.unavailable())
    }

    pub fn is_sound(&self) -> bool {
        self.state.lock().problem.is_none()
    }

    pub fn is_readable(&self) -> bool {
        self.state.lock().disk.is_some()
    }

    pub fn is_missing(&self) -> bool {
        self.state.lock().missing
    }

    /// It has refused a write for lack of space, and has had no room since. Trying again would only
    /// keep the disks awake.
    pub fn is_full(&self) -> bool {
        self.state.lock().full
    }

    pub fn is_slow(&self) -> bool {
        self.state
            .lock()
            .last_late_answer
            .is_some_and(|time| time.elapsed() < SLOW_MEMORY)
            || self.longest_read_wait() > self.slow_deadline()
    }

    /// Past this, a read is also sent to other members.
    pub fn slow_deadline(&self) -> Duration {
        let usual = (self.meter.as_ref()).map_or(Duration::ZERO, |it| it.read_time());
        self.host.slow_deadline.max(4 * usual)
    }

    /// Zero for a disk of this machine.
    pub fn distance(&self) -> Duration {
        let round_trip = |it: &Arc<Meter>| it.round_trip().max(Duration::from_micros(1));
        self.meter.as_ref().map_or(Duration::ZERO, round_trip)
    }

    /// Whether it is worth some work to read from a member at that distance instead.
    pub fn is_far_beside(&self, other: Duration) -> bool {
        let margin = NOTABLE_DISTANCE * u32::from(!other.is_zero());
        self.distance() > 2 * other + margin
    }

    /// Has reads avoid the member for a while.
    pub fn note_late(&self) {
        self.state.lock().last_late_answer = Some(Instant::now());
    }

    pub fn reads_in_flight(&self) -> usize {
        Arc::strong_count(&self.read_token) - 1
    }

    pub fn longest_read_wait(&self) -> Duration {
        (self.wait_on(&self.reads)).max(self.wait_on(&self.reads_ahead))
    }

    /// For a member on a server, only the time in which no byte has moved.
    pub fn longest_wait(&self) -> Duration {
        match &self.meter {
            Some(meter) => meter.silent_for(),
            None => self.longest_read_wait().max(self.longest_write_wait()),
        }
    }

    fn longest_write_wait(&self) -> Duration {
        self.wait_on(&self.writes).max(self.wait_on(&self.appends))
    }

    fn wait_on(&self, lane: &Lane) -> Duration {
        let waited = |since| self.host.running_time().saturating_sub(since);
        lane.waiting_since().map_or(Duration::ZERO, waited)
    }

    pub fn problem(&self) -> Option<String> {
        self.state.lock().problem.clone()
    }

    pub fn presence(&self) -> Presence {
        self.state.lock().presence
    }

    /// Keeps the free space about right between checks.
    pub fn consume(&self, bytes: u64) {
        let presence = &mut self.state.lock().presence;
        presence.free_bytes = presence.free_bytes.saturating_sub(bytes);
    }

    /// Confirms that the member is in place and notes its free space. Runs on a lane.
    pub fn refresh(&self, disk: &dyn Disk) -> io::Result<()> {
        let presence = disk.check()?;
        self.needs_audit.fetch_or(presence.disturbed, Relaxed);
        let mut state = self.state.lock();
        state.presence = presence;
        state.full &= !presence.has_room();
        Ok(())
    }

    /// Detaches a member on which every page that is tried gives an error. The kernel may go on
    /// answering `stat` for a dead disk. Runs on a lane.
    pub fn detach_if_dead(&self, disk: &dyn Disk) {
        let pages = [
            (FileName::Label(0), 0),
            (FileName::Label(1), 0),
            (FileName::Meta, 0),
            (FileName::Meta, PAGE as u64),
        ];
        let read =
            |(file, offset)| disk.read(file, offset, &mut Buffer::dirty(PAGE), Caching::Direct);
        let mut last_error = None;
        for page in pages {
            match read(page) {
                Ok(_) => return,
                Err(error) if is_shortage(&error) => return,
                Err(error) if is_absence(&error) => {}
                Err(error) => last_error = Some(error),
            }
        }
        if let Some(error) = last_error {
            self.detach(format!("cannot be read: {error}"));
        }
    }

    pub fn note_read_error(&self) {
        self.counts.read_errors.fetch_add(1, Relaxed);
        self.is_suspect.store(true, Relaxed);
    }

    /// Runs a write, and again after giving up the reserve if the disk is full. Runs on a lane.
    pub fn spending_reserve<T>(
        &self,
        disk: &dyn Disk,
        write: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        match write() {
            Err(error) if is_full(&error) => {
                self.reserve_bytes.store(0, Relaxed);
                disk.truncate(FileName::Reserve, 0).map_err(|_| error)?;
                write()
            }
            outcome => outcome,
        }
    }

    /// Reads on the calling thread, if that takes no longer than handing the read to another.
    ///
    /// A miss starts the kernel reading. A fast device finishes sooner than two threads can wake
    /// each other, so the cache is polled for a moment, unless that has lately been in vain.
    pub fn read_if_quick(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        on_miss: impl Fn(),
    ) -> bool {
        // The kernel can block even such a read behind a write that is stuck.
        let is_prompt = !self.is_slow() && self.longest_write_wait() <= self.host.slow_deadline;
        let Some(disk) = self.disk().filter(|_| is_prompt && self.is_sound()) else {
            return false;
        };
        let began = Instant::now();
        let mut polled = false;
        loop {
            let found = disk.read_if_cached(file, offset, out);
            if !polled && matches!(found, Cached::Miss) {
                on_miss();
            }
            match found {
                Cached::Hit => {
                    if polled {
                        self.vain_polls.store(0, Relaxed);
                        self.note_page_read(began.elapsed());
                    }
                    self.count(Request::Read { bytes: out.len() });
                    return true;
                }
                Cached::Unknown => return false,
                Cached::Miss
                    if !polled
                        && self.vain_polls.fetch_add(1, Relaxed) % POLL_CYCLE
                            >= MOST_VAIN_POLLS =>
                {
                    return false;
                }
                Cached::Miss if began.elapsed() > LONGEST_POLL => return false,
                Cached::Miss => polled = true,
            }
            std::thread::yield_now();
        }
    }

    pub fn note_page_read(&self, took: Duration) {
        let count = self.slow_seeks.load(Relaxed);
        let next = match took > LEAST_SEEK {
            true => (count + 1).min(2 * TELLING_SEEKS),
            false => count.saturating_sub(1),
        };
        self.slow_seeks.store(next, Relaxed);
    }

    /// Most of its recent reads of a page have taken as long as on a hard disk.
    pub fn seeks_slowly(&self) -> bool {
        self.slow_seeks.load(Relaxed) >= TELLING_SEEKS
    }

    /// Has the kernel cache a part of a file, and does not wait.
    pub fn warm(self: &Arc<Self>, file: FileName, offset: u64, bytes: usize) {
        let read = move |_: &Link, disk: &dyn Disk| {
            // An error in a page that nobody wants is for a scrub to find.
            let _ = disk.read(file, offset, &mut Buffer::dirty(bytes), Caching::Cached);
            Ok(())
        };
        self.submit(Traffic::Read, read, drop);
    }

    /// Stops all writing to the member.
    pub fn fail(&self, problem: String) {
        let mut state = self.state.lock();
        if state.problem.is_none() {
            log::warn!("member {} failed: {problem}", self.label.member);
            state.problem = Some(problem);
            self.is_suspect.store(true, Relaxed);
            self.release(state.disk.clone());
        }
    }

    /// Stops all writing to a member that has left, and is still read.
    pub fn retire(&self) {
        let mut state = self.state.lock();
        state.problem.get_or_insert_with(|| "it has left".into());
        self.release(state.disk.clone());
    }

    /// Stops all use of the member.
    pub fn detach(&self, problem: String) {
        let mut state = self.state.lock();
        if let Some(disk) = state.disk.take() {
            state.problem = Some(problem);
            drop(state);
            // It may be hung. With no thread to spare, its last request to end releases it.
            self.host.try_spawn(move || disk.release());
            for lane in [&self.reads, &self.reads_ahead, &self.writes, &self.appends] {
                lane.discard_queued();
            }
        }
    }

    pub fn note_vanished(&self, cause: &io::Error) {
        self.state.lock().missing = true;
        self.detach(cause.to_string());
    }

    /// Detaches, and waits a moment for the lock to be given up.
    pub fn close(&self) {
        let disk = self.state.lock().disk.take();
        self.state
            .lock()
            .problem
            .get_or_insert_with(|| "closed".into());
        let Some(meter) = &self.meter else {
            let closed = self.host.spawn(move || drop(disk));
            let _ = sync::receive(&closed, self.host.slow_deadline);
            return;
        };
        // A server that is not told would refuse the next machine, so a slow line gets its time.
        let released = self
            .host
            .spawn(move || disk.inspect(|it| it.release()).is_some());
        if sync::receive(&released, self.host.fail_deadline).is_err()
            && meter.silent_for().is_zero()
        {
            let _ = sync::receive(&released, self.host.last_deadline());
        }
    }

    /// Closing a descriptor can hang too.
    fn release(&self, disk: Option<Arc<dyn Disk>>) {
        self.host
            .spawn(move || disk.inspect(|disk| disk.release()).is_some());
    }

    fn disk(&self) -> Option<Arc<dyn Disk>> {
        self.state.lock().disk.clone()
    }

    pub(super) fn submit<T>(
        self: &Arc<Self>,
        traffic: Traffic,
        work: impl FnOnce(&Link, &dyn Disk) -> io::Result<T> + Send + 'static,
        deliver: impl FnOnce(io::Result<T>) + Send + 'static,
    ) {
        let link = Arc::clone(self);
        let token = (!traffic.is_write()).then(|| Arc::clone(&self.read_token));
        let task = move || {
            let outcome = link.run(traffic, work);
            // First, so that the reader's next request does not find the member busy.
            drop(token);
            deliver(outcome);
        };
        match traffic {
            _ if !self.is_readable() => task(),
            Traffic::ReadAhead(spot) => self.reads_ahead.submit_at(spot, Box::new(task)),
            _ => self.lane(traffic).submit(Box::new(task)),
        }
    }

    fn lane(&self, traffic: Traffic) -> &Lane {
        match traffic {
            Traffic::Read => &self.reads,
            Traffic::ReadAhead(_) => &self.reads_ahead,
            Traffic::Write => &self.writes,
            Traffic::Append => &self.appends,
        }
    }

    fn run<T>(
        &self,
        traffic: Traffic,
        work: impl FnOnce(&Link, &dyn Disk) -> io::Result<T>,
    ) -> io::Result<T> {
        let disk = self
            .disk()
            .filter(|_| !traffic.is_write() || self.is_sound());
        let disk = disk.ok_or_else(|| self.unavailable())?;
        if traffic.is_write() {
            self.accepting_ruling()?;
        }
        let turn = self.lane(traffic).begin_turn(self.host.running_time());
        let before = |request| {
            turn.note_request(self.host.running_time());
            self.count(request);
        };
        let began = Instant::now();
        // Whoever waits for the answer has to get one.
        let outcome = unless_it_panics(|| work(self, &Intercepted { disk, before }))
            .unwrap_or_else(|| Err(io::Error::other("an internal error; see the log")));
        if !traffic.is_write() && began.elapsed() > self.slow_deadline() {
            self.note_late();
        }
        outcome.inspect_err(|error| self.judge(traffic, error))
    }

    fn count(&self, request: Request) {
        let (total, bytes) = match request {
            Request::Read { bytes } => (&self.counts.bytes_read, bytes),
            Request::Write { bytes } => (&self.counts.bytes_written, bytes),
            Request::Sync | Request::Other => return,
        };
        total.fetch_add(bytes as u64, Relaxed);
    }

    fn judge(&self, traffic: Traffic, error: &io::Error) {
        match (error.kind(), traffic) {
            (io::ErrorKind::NotConnected, _) if self.meter.is_some() => self.note_vanished(error),
            (io::ErrorKind::NotConnected, _) => self.note_vanished(&vanished()),
            (io::ErrorKind::NotFound, _) => self.needs_audit.store(true, Relaxed),
            // A full member is not a failed member.
            _ if is_full(error) => {
                let mut state = self.state.lock();
                (state.presence.free_bytes, state.full) = (0, true);
            }
            _ if is_shortage(error) => {}
            (_, Traffic::Read | Traffic::ReadAhead(_)) => self.note_read_error(),
            (_, Traffic::Write | Traffic::Append) => {
                self.counts.write_errors.fetch_add(1, Relaxed);
                self.fail(format!("cannot write: {error}"));
            }
        }
    }

    pub(super) fn unavailable(&self) -> io::Error {
        io::Error::other(self.problem().unwrap_or_default())
    }
}
