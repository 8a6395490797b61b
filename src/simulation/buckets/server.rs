//! Fake S3 servers, and the lines to them, on which requests fail in every way that is ordinary.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;

use crate::base::sync::{self, scheduler};
use crate::member::bucket::{Fault, Listing, Objects, Putting};
use crate::simulation::simulator::Tally;

/// Two stalls of one request would rightly fail its member.
const BETWEEN_STALLS: Duration = Duration::from_secs(60);
const FAR: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Running,
    Paused,
    Killed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mishap {
    /// A 5xx, throttling, or a connection that was cut in time.
    Refusal,
    LostAnswer,
    /// It times out, and is carried out some time later.
    Stall,
    /// A 409, for a put that is not there.
    Conflict,
    /// The connection of a put is cut, and the server keeps what has arrived.
    Tear,
}

#[derive(Clone, Default)]
pub struct Server {
    pub objects: BTreeMap<String, Bytes>,
    pub is_down: bool,
    pub requests: u64,
    /// It has been silent, and refuses one put.
    is_dazed: bool,
    /// Every record that it has ever had, since a late repeat of a put may bring one back.
    records: BTreeSet<String>,
    /// The daemon that has put the highest record.
    last_writer: usize,
    /// No record fences anybody any more.
    pub has_been_emptied: bool,
}

#[derive(Clone)]
pub struct World {
    pub servers: Vec<Server>,
    /// Of each daemon so far.
    pub fates: Vec<Fate>,
    /// One request in so many goes wrong.
    pub mishap_odds: u32,
    pub most_latency: Duration,
    pub names_per_page: usize,
    pub random: Rng,
    pub tally: Tally,
    pub next_stall: Duration,
    /// What every get of a data object meets, on all servers at once.
    pub storm: Option<Fault>,
    /// Until then no server answers at all.
    pub silence_ends: Duration,
    /// A server that answers all but puts.
    pub deaf_to_puts: Option<usize>,
    /// A server that answers all but gets of data objects.
    pub hangs_on_data: Option<usize>,
    /// A daemon, and a server that it alone cannot reach.
    pub cut_line: Option<(usize, usize)>,
    /// A daemon, and a server that is far from it.
    pub long_line: Option<(usize, usize)>,
}

#[derive(Clone)]
pub struct Line {
    pub world: Arc<Mutex<World>>,
    pub daemon: usize,
    pub server: usize,
}

impl World {
    pub fn count(&mut self, event: &str) {
        *self.tally.entry(event.into()).or_default() += 1;
    }

    fn mishap(&mut self, is_put: bool) -> Option<Mishap> {
        use Mishap::*;
        let mishap = [
            Refusal, Refusal, LostAnswer, LostAnswer, Stall, Conflict, Tear,
        ];
        let mishap = mishap[self.random.usize(..mishap.len())];
        let is_possible = match mishap {
            Stall => scheduler::now() >= self.next_stall,
            Conflict | Tear => is_put,
            _ => true,
        };
        (is_possible && self.random.u32(..self.mishap_odds) == 0).then(|| {
            if mishap == Stall {
                self.next_stall = scheduler::now() + BETWEEN_STALLS;
            }
            self.count(&format!("requests: {mishap:?}"));
            mishap
        })
    }
}

impl Server {
    /// A put that is torn counts as nobody's.
    fn put(
        &mut self,
        daemon: Option<usize>,
        name: &str,
        bytes: &Bytes,
        how: Putting,
    ) -> Result<(), Fault> {
        match self.objects.get(name) {
            Some(_) if how != Putting::Always => return Err(Fault::Exists),
            Some(old) => assert!(
                old.starts_with(bytes) || bytes.starts_with(old),
                "{name} has been overwritten"
            ),
            None => {}
        }
        if name.contains("/log/0")
            && self.records.insert(name.into())
            && let Some(daemon) = daemon
        {
            assert!(
                daemon >= self.last_writer || self.has_been_emptied,
                "a superseded daemon has put {name}"
            );
            self.last_writer = daemon;
        }
        self.objects.insert(name.into(), bytes.clone());
        Ok(())
    }
}

impl Line {
    fn travel(&self) {
        let mut world = self.world.lock();
        let is_far = world.long_line == Some((self.daemon, self.server));
        let latency = world.most_latency.mul_f32(world.random.f32()) + FAR * u32::from(is_far);
        drop(world);
        sync::sleep(latency);
        while self.world.lock().fates[self.daemon] == Fate::Paused {
            sync::sleep(Duration::from_millis(200));
        }
    }

    fn request<T: 'static>(
        &self,
        (what, is_put, stall): (&str, bool, Duration),
        act: impl FnOnce(&mut Server, bool) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        if self.world.lock().fates[self.daemon] == Fate::Killed {
            return Err(Fault::Refused("the daemon is dead".into()));
        }
        self.travel();
        let mut world = self.world.lock();
        let ignores_puts = is_put && world.deaf_to_puts == Some(self.server);
        if ignores_puts || scheduler::now() < world.silence_ends {
            drop(world);
            sync::sleep(stall);
            self.world.lock().servers[self.server].is_dazed = !ignores_puts;
            return Err(Fault::Stalled);
        }
        if is_put && std::mem::take(&mut world.servers[self.server].is_dazed) {
            return Err(Fault::Passing("not yet".into()));
        }
        if world.servers[self.server].is_down || world.cut_line == Some((self.daemon, self.server))
        {
            return Err(Fault::Unreachable("the server is down".into()));
        }
        world.servers[self.server].requests += 1;
        let (mishap, delay) = (
            world.mishap(is_put),
            stall.mul_f32(2.0 * world.random.f32()),
        );
        let failed = || Err(Fault::Passing(format!("{mishap:?}")));
        let outcome = match mishap {
            None => act(&mut world.servers[self.server], false),
            Some(Mishap::Refusal) => failed(),
            Some(Mishap::Conflict) => Err(Fault::Exists),
            Some(it @ (Mishap::LostAnswer | Mishap::Tear)) => {
                drop(act(&mut world.servers[self.server], it == Mishap::Tear));
                failed()
            }
            Some(Mishap::Stall) => {
                drop(world);
                let line = self.clone();
                let arrive = move || {
                    sync::sleep(delay);
                    drop(act(&mut line.world.lock().servers[line.server], false));
                };
                sync::spawn("late", arrive).expect("a thread");
                sync::sleep(stall);
                world = self.world.lock();
                Err(Fault::Stalled)
            }
        };
        drop(world);
        let (daemon, server, fault) = (self.daemon, self.server, outcome.as_ref().err());
        log::debug!(
            "{:?} daemon {daemon}, server {server}: {what}: {fault:?}",
            scheduler::now()
        );
        self.travel();
        match self.world.lock().fates[self.daemon] {
            Fate::Killed => Err(Fault::Refused("the daemon is dead".into())),
            _ => outcome,
        }
    }
}

impl Objects for Line {
    fn get(&self, name: &str, range: Option<Range<u64>>, stall: Duration) -> Result<Bytes, Fault> {
        if name.contains("/data/") && self.world.lock().hangs_on_data == Some(self.server) {
            self.world.lock().count("gets that hung");
            sync::sleep(stall);
            return Err(Fault::Stalled);
        }
        let (what, name) = (format!("get {name}"), name.to_owned());
        let storm = self
            .world
            .lock()
            .storm
            .clone()
            .filter(|_| name.contains("/data/"));
        self.request((&what, false, stall), move |server, _| {
            storm.map_or(Ok(()), Err)?;
            let bytes = server.objects.get(&name).ok_or(Fault::Absent)?;
            let within = |offset| bytes.len().min(offset as usize);
            Ok(range.map_or(bytes.clone(), |it| {
                bytes.slice(within(it.start)..within(it.end))
            }))
        })
    }

    fn put(&self, name: &str, bytes: Bytes, how: Putting, stall: Duration) -> Result<(), Fault> {
        let (daemon, own_name) = (self.daemon, name.to_owned());
        let kept = self
            .world
            .lock()
            .random
            .usize(..=2 * bytes.len())
            .saturating_sub(bytes.len() + 1);
        let act = move |server: &mut Server, is_torn| match is_torn {
            true => server.put(None, &own_name, &bytes.slice(..kept), how),
            false => server.put(Some(daemon), &own_name, &bytes, how),
        };
        self.request((&format!("put {name}"), true, stall), act)?;
        if name.contains("knock") {
            self.world.lock().count("writers asked to stop");
        }
        Ok(())
    }

    fn list(
        &self,
        folder: &str,
        after: Option<&str>,
        page: Option<&str>,
        stall: Duration,
    ) -> Result<Listing, Fault> {
        let (what, most) = (format!("list {folder}"), self.world.lock().names_per_page);
        let (folder, after) = (folder.to_owned(), page.or(after).map(str::to_owned));
        self.request((&what, false, stall), move |server, _| {
            let is_wanted =
                |name: &String| name.starts_with(&folder) && Some(name) > after.as_ref();
            let wanted = server.objects.iter().filter(|it| is_wanted(it.0));
            let names = Vec::from_iter(
                wanted
                    .take(most)
                    .map(|it| (it.0.clone(), it.1.len() as u64)),
            );
            let next_page = names.get(most - 1).map(|it| it.0.clone());
            Ok(Listing { names, next_page })
        })
    }

    fn delete(&self, names: &[String], stall: Duration) -> Result<(), Fault> {
        let (what, names) = (format!("delete {names:?}"), names.to_vec());
        self.request((&what, false, stall), move |server, _| {
            names.iter().for_each(|it| drop(server.objects.remove(it)));
            Ok(())
        })
    }
}
