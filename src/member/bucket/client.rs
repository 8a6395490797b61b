//! Repeats requests until they are answered, and counts them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::format::{Flaw, MARKER, Record, Tenant};
use super::objects::{Fault, Listing, Objects, Putting};
use crate::base::Host;
use crate::base::sync::{self, Instant};
use crate::member::{Meter, Requests};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A server that refuses connections is down, and the other members should not wait for it.
const TRIES_TO_CONNECT: u32 = 4;
/// In a row.
const MOST_TORN_RECORDS: usize = 32;
const NAMES_PER_DELETE: usize = 1000;
/// Of a listing that brings no name. More is a server that goes in circles.
const MOST_EMPTY_PAGES: u32 = 10_000;

type Result<T> = std::result::Result<T, Fault>;

#[derive(Clone)]
pub struct Client {
    pub objects: Arc<dyn Objects>,
    pub meter: Arc<Meter>,
    pub host: Arc<Host>,
}

impl Client {
    fn persist<T>(
        &self,
        counter: fn(&mut Requests) -> &mut u64,
        request: impl Fn(&dyn Objects, Duration) -> Result<T>,
    ) -> Result<T> {
        self.persist_excusing(counter, request, || false)
    }

    /// `Passing` and `Stalled` come out only when they have not passed within their deadlines.
    /// A stall for which the server is excused counts against this request alone.
    fn persist_excusing<T>(
        &self,
        counter: fn(&mut Requests) -> &mut u64,
        request: impl Fn(&dyn Objects, Duration) -> Result<T>,
        is_excused: impl Fn() -> bool,
    ) -> Result<T> {
        let stall = self.host.fail_deadline / 2;
        let (mut pause, mut spent, mut refusals) = (FIRST_PAUSE, Duration::ZERO, 0);
        let (mut silence, mut excused) = (self.meter.silence(), Duration::ZERO);
        loop {
            self.meter.count(|it| *counter(it) += 1);
            let began = Instant::now();
            let fault = match request(&*self.objects, stall) {
                Err(fault @ (Fault::Passing(_) | Fault::Stalled | Fault::Unreachable(_))) => fault,
                answer => {
                    self.meter.note_answer(began.elapsed());
                    return answer;
                }
            };
            self.meter.count(|it| it.failed += 1);
            // Time in which bytes moved, or this process was stopped, is not held against the server.
            match fault {
                Fault::Stalled if silence.length.is_zero() && is_excused() => {
                    excused += stall + pause
                }
                Fault::Stalled => {
                    // The next try outlasts this only if its bytes move.
                    silence.lengthen(stall + pause, stall + stall / 4 + 2 * pause)
                }
                _ => spent += began.elapsed().min(stall) + pause,
            }
            refusals += u32::from(matches!(fault, Fault::Unreachable(_)));
            // The health check fails a silent member sooner, unless too many are silent to do without.
            if spent >= self.host.fail_deadline
                || silence.length + excused >= self.host.last_deadline()
                || refusals >= TRIES_TO_CONNECT
            {
                return Err(fault);
            }
            log::debug!("a request is repeated: {fault}");
            // Throttled requests should not all come back together.
            sync::sleep(pause / 2 + pause * (self.host.random() % 16) as u32 / 16);
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// An object that ends before the range does is as good as absent.
    pub fn get(&self, name: &str, range: Option<Range<u64>>) -> Result<Bytes> {
        let request = |objects: &dyn Objects, stall| {
            let began = Instant::now();
            let bytes = objects.get(name, range.clone(), stall)?;
            self.meter.note_read(began.elapsed());
            Ok(bytes)
        };
        // A server that has lost an object's bytes may hang on that one alone.
        let is_excused = || range.is_some() && self.is_answering();
        let bytes = self.persist_excusing(|it| &mut it.get, request, is_excused)?;
        (self.meter).count(|it| it.received_bytes += bytes.len() as u64);
        let is_whole = range.is_none_or(|it| it.end - it.start == bytes.len() as u64);
        is_whole.then_some(bytes).ok_or(Fault::Absent)
    }

    /// Tries once.
    pub fn is_answering(&self) -> bool {
        self.meter.count(|it| it.get += 1);
        (self.objects.get(MARKER, None, self.host.fail_deadline / 8)).is_ok()
    }

    pub fn put(&self, name: &str, bytes: &Bytes, how: Putting) -> Result<()> {
        let request = |objects: &dyn Objects, stall| {
            (self.meter).count(|it| it.sent_bytes += bytes.len() as u64);
            match objects.put(name, bytes.clone(), how, stall) {
                Err(Fault::Exists) if how == Putting::Always => {
                    Err(Fault::Passing("another put was in the way".into()))
                }
                outcome => outcome,
            }
        };
        self.persist(|it| &mut it.put, request)
    }

    /// Puts an object that exists once more.
    pub fn require_conditions(&self, name: &str, bytes: &Bytes) -> Result<()> {
        match self.put(name, bytes, Putting::IfAbsent) {
            Err(Fault::Exists) => Ok(()),
            Err(fault) => Err(fault),
            Ok(()) => Err(Fault::Refused(
                "the server ignores conditional puts (If-None-Match), so two daemons could overwrite each other; use a server that honours them".into(),
            )),
        }
    }

    /// Returns what someone else has put under that name, if they were first.
    ///
    /// A put whose answer was lost meets its own object when it is repeated, so the bytes decide.
    pub fn put_new(&self, name: &str, bytes: &Bytes) -> Result<Option<Bytes>> {
        let began = Instant::now();
        loop {
            match self.put(name, bytes, Putting::IfAbsent) {
                Err(Fault::Exists) => {}
                outcome => return outcome.map(|()| None),
            }
            match self.get(name, None) {
                // The put that was in the way has not finished, or has failed.
                Err(Fault::Absent) if began.elapsed() < self.host.fail_deadline => {
                    sync::sleep(5 * FIRST_PAUSE)
                }
                found => return found.map(|found| (found != bytes).then_some(found)),
            }
        }
    }

    /// For a name that nobody else puts.
    ///
    /// It is put on condition too, or a try that was cut might later leave its start over the whole.
    pub fn put_own(&self, name: &str, bytes: &Bytes) -> Result<()> {
        let end = bytes.len() as u64;
        let outcome = match self.put(name, bytes, Putting::UnsignedIfAbsent) {
            Err(Fault::Exists) => self.get(name, Some(end - 1..end)).map(drop),
            outcome => outcome,
        };
        match outcome {
            Err(Fault::Absent) => self.put(name, bytes, Putting::Always),
            outcome => outcome,
        }
    }

    /// Puts a record under its number, or the first after it that is not torn. If another writer has
    /// that number, the inner error says who, if that is known.
    pub fn put_record(
        &self,
        record: &mut Record,
    ) -> Result<std::result::Result<(), Option<Tenant>>> {
        for _ in 0..MOST_TORN_RECORDS {
            let name = record.header.folder.record(record.header.number);
            match self.put_new(&name, &record.encode())?.map(Record::decode) {
                None => return Ok(Ok(())),
                Some(Err(Flaw::Torn)) => record.header.step_aside(),
                Some(theirs) => return Ok(Err(theirs.ok().and_then(|it| it.header.tenant))),
            }
        }
        Err(Fault::Refused(
            "the server keeps only a part of each put".into(),
        ))
    }

    /// Goes from page to page for as long as `take` returns true.
    pub fn visit(
        &self,
        folder: &str,
        after: Option<&str>,
        mut take: impl FnMut(&str, u64) -> bool,
    ) -> Result<()> {
        let (mut page, mut empty_pages, mut last) = (None::<String>, 0, String::new());
        loop {
            let request =
                |objects: &dyn Objects, stall| objects.list(folder, after, page.as_deref(), stall);
            let Listing { names, next_page } = self.persist(|it| &mut it.list, request)?;
            let highest = names.iter().map(|it| &it.0).max().filter(|it| **it > last);
            empty_pages = highest.map_or(empty_pages + 1, |_| 0);
            last = highest.cloned().unwrap_or(last);
            // Some servers take no notice of where to start.
            let mut wanted = names.iter().filter(|it| Some(&it.0[..]) > after);
            if !wanted.all(|(name, bytes)| take(name, *bytes)) || next_page.is_none() {
                return Ok(());
            }
            if next_page == page || empty_pages > MOST_EMPTY_PAGES {
                return Err(Fault::Refused("the server's listing never ends".into()));
            }
            page = next_page;
        }
    }

    pub fn list(&self, folder: &str, after: Option<&str>) -> Result<Vec<String>> {
        let mut names = Vec::new();
        self.visit(folder, after, |name, _| {
            names.push(name.to_owned());
            true
        })?;
        Ok(names)
    }

    pub fn delete(&self, names: &[String]) -> Result<()> {
        names.chunks(NAMES_PER_DELETE).try_for_each(|names| {
            self.persist(
                |it| &mut it.delete,
                |objects, stall| objects.delete(names, stall),
            )
        })
    }
}
