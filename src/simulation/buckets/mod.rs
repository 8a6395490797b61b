//! A volume in buckets passes from daemon to daemon. Each is unmounted, killed, paused or left
//! running when the next takes over, while requests fail and one server comes and goes.

mod reopening;
mod server;
mod user;

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::compare::compare;
use super::features::{Features, PASSPHRASE, keeper};
use super::interleaved::{await_health, finish, make_directory, start};
use super::model::Model;
use super::mount::{layout, read_only};
use super::simulator::Tally;
use super::workload::any_scale;
use crate::base::Host;
use crate::base::sync::{self, scheduler};
use crate::codec::Family;
use crate::daemon::Service;
use crate::fs::{Filesystem, NewNode};
use crate::jobs::Request;
use crate::member::bucket::{BucketDirectory, Fault, Sizes, Tenancy, Terms};
use crate::member::{Backing, Directory};
use crate::volume::{self, Error, Options, Volume};
use server::{Fate, Line, Server, World};
use user::Diary;

pub const REQUIRED_EVENTS: [&str; 15] = [
    "daemons: Unmounted",
    "daemons: Killed",
    "daemons: Paused",
    "daemons: Overrun",
    "daemons that woke to empty servers",
    "gets that hung",
    "mounts refused",
    "outages",
    "requests: Refusal",
    "requests: LostAnswer",
    "requests: Stall",
    "requests: Conflict",
    "requests: Tear",
    "storms that failed a read",
    "takeovers that lost changes",
];
const SMALL: Sizes = Sizes {
    object_bytes: 64 << 10,
    inline_bytes: 16 << 10,
    tail_records: 6,
    tail_bytes: 64 << 10,
    dead_bytes: 16 << 10,
};
const ACTIONS: usize = 14;
const IDLE_MINUTES: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum End {
    Unmounted,
    Killed,
    Paused,
    /// It runs on while the next takes over.
    Overrun,
}

struct Run {
    world: Arc<Mutex<World>>,
    random: Rng,
    features: Features,
    sizes: Sizes,
    /// The one server that is ever down.
    victim: usize,
}

struct Daemon {
    number: usize,
    /// Dropping it would wait for its threads, which a failing test must not.
    service: Arc<ManuallyDrop<Service>>,
    diary: Arc<Diary>,
    user: Receiver<()>,
}

pub fn simulate(seed: u64) -> Tally {
    scheduler::interleave(seed, || Run::new(Rng::with_seed(seed)).play())
}

impl Run {
    fn new(mut random: Rng) -> Self {
        let (k, m) = [(2, 1), (2, 1), (1, 2), (2, 2)][random.usize(..4)];
        let world = World {
            servers: (0..k + m).map(|_| Server::default()).collect(),
            fates: Vec::new(),
            mishap_odds: [10, 60, 1000][random.usize(..3)],
            most_latency: Duration::from_millis([1, 30][random.usize(..2)]),
            names_per_page: [3, 1000][random.usize(..2)],
            random: random.fork(),
            tally: Tally::new(),
            next_stall: Duration::ZERO,
            storm: None,
            silence_ends: Duration::ZERO,
            deaf_to_puts: None,
            hangs_on_data: None,
            cut_line: None,
            long_line: None,
        };
        let mut run = Self {
            world: Arc::new(Mutex::new(world)),
            features: Features::any(&mut random),
            sizes: [SMALL, SMALL, Sizes::USUAL][random.usize(..3)],
            victim: random.usize(..k + m),
            random,
        };
        let shape = (
            &layout(Family::Cauchy, k, m, 4 << 10),
            &run.features.blueprint(),
        );
        let (directories, host) = run.boot(1, false);
        volume::format(&erased(directories), shape, &host).expect("formatting");
        run
    }

    /// The members as a new process sees them.
    fn boot(&mut self, machine: u64, takeover: bool) -> (Vec<Arc<BucketDirectory>>, Arc<Host>) {
        let mut world = self.world.lock();
        let (daemon, count) = (world.fates.len(), world.servers.len());
        world.fates.push(Fate::Running);
        drop(world);
        let tenancy = Arc::new(Tenancy::simulated(machine, daemon as u64, self.sizes));
        let host = Arc::new(Host::simulated(self.random.u64(..)));
        let directory = |server: usize| {
            let world = Arc::clone(&self.world);
            let line = Arc::new(Line {
                world,
                daemon,
                server,
            });
            let place = (
                format!("s3://{server}").into(),
                Backing::simulated(server as u64),
            );
            let shared = (Arc::clone(&tenancy), Arc::clone(&host));
            let size_bytes = Some(1 << 30);
            Arc::new(BucketDirectory::new(
                place,
                (line, Arc::default()),
                shared,
                Terms {
                    takeover,
                    size_bytes,
                },
            ))
        };
        ((0..count).map(directory).collect(), host)
    }

    fn open(
        &mut self,
        machine: u64,
        takeover: bool,
        mut options: Options,
    ) -> Result<Arc<Volume>, Error> {
        let (directories, host) = self.boot(machine, takeover);
        options.keeper = self.features.cipher.map(|_| keeper(PASSPHRASE));
        options.terms.takeover = takeover;
        Volume::open_on(erased(directories), options, host)
    }

    fn serve(&mut self, machine: u64, takeover: bool) -> Arc<ManuallyDrop<Service>> {
        let options = Options {
            commit_interval: Duration::from_millis([300, 2000][self.random.usize(..2)]),
            ..Options::default()
        };
        let volume = self.open(machine, takeover, options).expect("mounting");
        assert!(volume.space.is_writable(), "the mount is read-only");
        let service = Service::run(volume, Box::new(drop)).expect("starting");
        Arc::new(ManuallyDrop::new(service))
    }

    fn put_to_work(&mut self, service: Arc<ManuallyDrop<Service>>, model: Model) -> Daemon {
        let (diary, random, fs) = (
            Diary::new(model),
            self.random.fork(),
            Arc::clone(&service.fs),
        );
        let (own, actions) = (Arc::clone(&diary), ACTIONS * self.random.usize(1..3));
        let number = self.world.lock().fates.len() - 1;
        Daemon {
            number,
            user: start(move || own.work(&fs, random, actions)),
            service,
            diary,
        }
    }

    fn pause(&mut self) {
        sync::sleep(Duration::from_millis(
            any_scale(&mut self.random, 13).into(),
        ));
    }

    fn maybe_flip_the_victim(&mut self) {
        let mut world = self.world.lock();
        if self.random.u32(..4) == 0 {
            world.servers[self.victim].is_down ^= true;
            world.count("outages");
        }
    }

    fn play(mut self) -> Tally {
        let service = self.serve(1, false);
        let home = make_directory(&service.fs, "home");
        service.fs.sync().expect("syncing");
        let mut daemon = self.put_to_work(service, Model::below(home));
        for machine in 2..self.random.u64(3..5) {
            for _ in 0..2 {
                self.pause();
                self.maybe_flip_the_victim();
            }
            daemon = self.hand_over(daemon, machine);
        }
        finish(daemon.user);
        self.examine(&daemon.service, &daemon.diary.last());
        std::mem::take(&mut self.world.lock().tally)
    }

    fn hand_over(&mut self, old: Daemon, machine: u64) -> Daemon {
        let ends = [
            End::Unmounted,
            End::Killed,
            End::Paused,
            End::Paused,
            End::Overrun,
        ];
        let (end, mut user) = (ends[self.random.usize(..ends.len())], Some(old.user));
        log::debug!("daemon {}: {end:?}", old.number);
        self.world.lock().count(&format!("daemons: {end:?}"));
        if end == End::Unmounted {
            user.take().into_iter().for_each(finish);
            old.service.stop().expect("the last commit");
            old.diary.note_durable();
        } else if self.random.u32(..4) == 0 {
            let refusal = self.open(machine, false, Options::default()).err();
            let refusal = refusal
                .expect("a second daemon has been let in")
                .to_string();
            assert!(
                refusal.contains("in use by process 1 on machine"),
                "{refusal}"
            );
            self.world.lock().count("mounts refused");
        }
        old.diary.is_doomed.store(true, Relaxed);
        self.world.lock().fates[old.number] = match end {
            End::Killed => Fate::Killed,
            End::Paused => Fate::Paused,
            End::Unmounted | End::Overrun => Fate::Running,
        };
        let has_had_outage = self.world.lock().tally.contains_key("outages");
        if end == End::Overrun && !has_had_outage {
            self.skew_the_next_takeover();
        }
        let service = self.serve(machine, end != End::Unmounted || has_had_outage);
        let (recovered, model) = old.diary.recovered(&service.fs);
        let mut world = self.world.lock();
        (world.cut_line, world.long_line) = (None, None);
        drop(world);
        if compare(&service.fs, &old.diary.last().remounted()).is_err() {
            self.world.lock().count("takeovers that lost changes");
        }
        let mut inherited = self.copy();
        let new = self.put_to_work(service, model);

        // The old one wakes when the new one has written, and has perhaps deleted its last records.
        self.pause();
        if end == End::Paused {
            self.world.lock().fates[old.number] = Fate::Running;
        }
        user.into_iter().for_each(finish);
        self.pause();
        let _ = old.service.stop();
        // It may say so only of operations that have changed nothing.
        if let Some(promised) = old.diary.synced_after(recovered) {
            inherited.require(
                &promised,
                "a superseded daemon has said that a change is durable",
            );
        }
        new
    }

    /// It fences one server late, and perhaps another not at all.
    fn skew_the_next_takeover(&mut self) {
        let mut world = self.world.lock();
        let (next, far) = (world.fates.len(), (self.victim + 1) % world.servers.len());
        world.long_line = Some((next, far));
        if self.random.bool() {
            world.cut_line = Some((next, self.victim));
            world.count("outages");
        }
    }

    /// All heals, nothing is left over, and any one server can be lost.
    fn examine(&mut self, service: &Service, model: &Model) {
        let mut world = self.world.lock();
        (world.servers[self.victim].is_down, world.mishap_odds) = (false, u32::MAX);
        drop(world);
        if self.random.u32(..8) == 0 {
            self.outlast_a_deaf_server(service);
        }
        assert_eq!(compare(&service.fs, model), Ok(()));
        service.stop().expect("the last commit");
        // A request that has stalled, or that of a daemon which was paused, may still arrive.
        self.await_quiet();
        let last_arrival = self
            .world
            .lock()
            .next_stall
            .saturating_sub(Duration::from_secs(30));
        sync::sleep(last_arrival.saturating_sub(scheduler::now()));

        let service = self.serve(9, true);
        await_health(&service);
        if self.random.u32(..8) == 0 {
            self.bear_with_hanging_objects(&service, model);
        }
        if self.random.u32(..4) == 0 {
            self.weather_a_storm(&service, model);
        }
        if self.random.u32(..8) == 0 {
            // Only a server that is asked can be found silent, and a commit asks all at once.
            self.await_quiet();
            self.world.lock().silence_ends = scheduler::now() + Duration::from_secs(35);
            let taken = service.jobs.take_snapshot(Some("silence"));
            taken.expect("a commit waits while all servers are silent");
        }
        let scrub = service.submit(Request::Scrub).expect("a scrub");
        let report = loop {
            match service.job(scrub).expect("the scrub").outcome {
                Some(report) => break report,
                None => sync::sleep(Duration::from_millis(500)),
            }
        };
        await_health(&service);
        assert_eq!(report.map(|it| it.damaged_files), Ok(vec![]));
        self.await_quiet();
        if self.random.u32(..16) == 0 {
            self.stay_idle();
        }
        service.stop().expect("the last commit");
        for directory in self.boot(9, false).0 {
            let (orphans, dead_bytes, live_bytes) = directory.waste();
            assert_eq!(orphans, [""; 0]);
            let allowance = self.sizes.dead_bytes + 2 * self.sizes.tail_bytes as u64;
            assert!(
                dead_bytes <= live_bytes / 3 + allowance,
                "{dead_bytes} bytes are dead"
            );
        }

        let mut world = self.world.lock();
        let lost = self.random.usize(..world.servers.len());
        world.servers[lost].is_down = true;
        drop(world);
        self.require(&model.remounted(), "a server has been lost");
        if self.random.u32(..4) == 0 {
            self.world.lock().servers[lost].is_down = false;
            self.wake_to_empty_servers();
        }
    }

    /// The next daemon has moved the volume elsewhere, and the fences have gone with all the rest.
    fn wake_to_empty_servers(&mut self) {
        let service = self.serve(11, true);
        self.pause();
        let early = make_directory(&service.fs, "early");
        service.fs.sync().expect("syncing");
        self.await_quiet();
        let set_fate = |fate| *self.world.lock().fates.last_mut().expect("a daemon") = fate;
        set_fate(Fate::Paused);
        let fs = Arc::clone(&service.fs);
        let user = start(move || {
            let new = NewNode {
                mode: libc::S_IFDIR,
                ..NewNode::default()
            };
            let is_synced = fs.make(early, Some(b"late"), &new).is_ok() && fs.sync().is_ok();
            assert!(!is_synced, "a sync into nothing succeeded");
        });
        sync::sleep(Duration::from_secs(4));
        for server in &mut self.world.lock().servers {
            server.objects.clear();
            server.has_been_emptied = true;
        }
        set_fate(Fate::Running);
        finish(user);
        let _ = service.stop();
        self.world
            .lock()
            .count("daemons that woke to empty servers");
    }

    /// The server answers all else, so it is not silent. Its member may still fail a check of its metadata.
    fn bear_with_hanging_objects(&mut self, service: &Service, model: &Model) {
        sync::sleep(Duration::from_secs(90));
        self.world.lock().hangs_on_data = Some(self.victim);
        assert_eq!(compare(&service.fs, &model.remounted()), Ok(()));
        for _ in 0..200 {
            sync::sleep(Duration::from_millis(300));
            let mut problems = (service.status().members.into_iter()).filter_map(|it| it.problem);
            assert_eq!(problems.find(|it| it.contains("no answer")), None);
        }
        self.world.lock().hangs_on_data = None;
        sync::sleep(Duration::from_secs(30));
        await_health(service);
    }

    /// More than m servers deny having the data, or fail to give it, and then think better of it.
    fn weather_a_storm(&mut self, service: &Service, model: &Model) {
        let faults = [
            Fault::Absent,
            Fault::Absent,
            Fault::Passing("a storm".into()),
        ];
        self.world.lock().storm = Some(faults[self.random.usize(..3)].clone());
        if compare(&service.fs, &model.remounted()).is_err() {
            self.world.lock().count("storms that failed a read");
        }
        self.pause();
        self.world.lock().storm = None;
        // It may have cost every member its place for a while.
        let is_over = |_| {
            sync::sleep(Duration::from_secs(5));
            let is_back = service.status().members.iter().all(|it| !it.is_lost());
            is_back && compare(&service.fs, &model.remounted()).is_ok()
        };
        assert!((0..120).any(is_over), "a storm has done lasting harm");
    }

    /// A commit waits 25 s for a server that takes no puts, and not the 60 s that it would for all.
    fn outlast_a_deaf_server(&mut self, service: &Service) {
        // No member is failed soon after a mount, or after other requests have stalled.
        sync::sleep(Duration::from_secs(90));
        await_health(service);
        self.world.lock().deaf_to_puts = Some(self.victim);
        let began = scheduler::now();
        let taken = service.jobs.take_snapshot(Some("deaf"));
        taken.expect("a commit goes on without one server");
        let waited = scheduler::now() - began;
        assert!(waited < Duration::from_secs(50), "it waited {waited:?}");
        self.world.lock().deaf_to_puts = None;
        // The last try of a put is still under way.
        sync::sleep(Duration::from_secs(15));
        await_health(service);
    }

    fn copy(&mut self) -> Self {
        let world = World {
            mishap_odds: u32::MAX,
            ..self.world.lock().clone()
        };
        Self {
            world: Arc::new(Mutex::new(world)),
            random: self.random.fork(),
            ..*self
        }
    }

    fn require(&mut self, model: &Model, context: &str) {
        let volume = self.open(10, false, read_only()).expect(context);
        let fs = Filesystem::new(Arc::clone(&volume));
        assert_eq!(compare(&fs, model), Ok(()), "{context}");
        volume.close();
    }

    fn requests(&self) -> Vec<u64> {
        Vec::from_iter(self.world.lock().servers.iter().map(|it| it.requests))
    }

    fn await_quiet(&self) {
        let is_quiet = |_| {
            let before = self.requests();
            sync::sleep(Duration::from_secs(6));
            self.requests() == before
        };
        assert!((0..50).any(is_quiet), "the requests never end");
    }

    fn stay_idle(&self) {
        self.world.lock().names_per_page = 1000;
        sync::sleep(Duration::from_secs(20));
        let before = self.requests();
        sync::sleep(Duration::from_secs(60 * IDLE_MINUTES));
        for (before, after) in before.into_iter().zip(self.requests()) {
            assert!(
                after - before <= IDLE_MINUTES,
                "an idle mount makes requests"
            );
        }
        self.world.lock().count("idle spells");
    }
}

fn erased(directories: Vec<Arc<BucketDirectory>>) -> Vec<Arc<dyn Directory>> {
    directories.into_iter().map(|it| it as _).collect()
}
