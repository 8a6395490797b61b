//! A volume on a fake machine, with the caller in place of the daemon's threads.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::features::{Features, PASSPHRASE, keeper};
use super::machine::Machine;
use crate::base::Host;
use crate::codec::Family;
use crate::crypto::Keys;
use crate::fs::Filesystem;
use crate::jobs::{JobReport, Jobs, Request, Worker};
use crate::meta::format::Spread;
use crate::store::{Layout, Segment, SegmentId};
use crate::volume::{self, Error, Options, Shape, Volume};

/// Small enough for 512 KiB shards.
pub const DRIVE_BYTES: usize = 32 << 20;
/// Longer than a chore rests after a failure.
const QUIET_STEPS: usize = 22;
const MOST_STEPS: usize = 5000;

pub struct Mount {
    pub fs: Arc<Filesystem>,
    pub volume: Arc<Volume>,
    pub jobs: Arc<Jobs>,
    pub worker: LeisurelyWorker,
}

/// Lets so much time pass before each step that nothing is put off for being too recent.
pub struct LeisurelyWorker(pub Worker);

impl LeisurelyWorker {
    pub fn step(&mut self) -> bool {
        let_time_pass(Duration::from_secs(5));
        self.0.step()
    }
}

/// Only the scheduler's time, which the fuzz targets do without.
fn let_time_pass(duration: Duration) {
    #[cfg(test)]
    crate::base::sync::scheduler::activate();
    crate::base::sync::sleep(duration * u32::from(cfg!(test)));
}

/// Cached, since building some codes takes longer than a whole seed.
pub fn layout(family: Family, k: usize, m: usize, strip_bytes: u64) -> Layout {
    type Layouts = BTreeMap<(String, usize, usize, u64), Layout>;
    static LAYOUTS: LazyLock<Mutex<Layouts>> = LazyLock::new(Mutex::default);
    let shape = Shape {
        k: Some(k),
        m: Some(m),
        family: Some(family),
        strip_bytes: Some(strip_bytes),
    };
    let mut layouts = LAYOUTS.lock();
    let cached = layouts.entry((family.to_string(), k, m, strip_bytes));
    cached
        .or_insert_with(|| shape.layout(k + m).expect("a valid shape"))
        .clone()
}

impl Machine {
    pub fn formatted(seed: u64, layout: &Layout, members: usize) -> Self {
        Self::formatted_on(
            seed,
            (layout, Features::default()),
            &vec![DRIVE_BYTES; members],
        )
    }

    /// With any features.
    pub fn formatted_anyhow(random: &mut Rng, layout: &Layout, drive_bytes: &[usize]) -> Self {
        Self::formatted_on(random.u64(..), (layout, Features::any(random)), drive_bytes)
    }

    pub fn formatted_on(
        seed: u64,
        (layout, features): (&Layout, Features),
        drive_bytes: &[usize],
    ) -> Self {
        let machine = Self::new(seed);
        machine.hardware().features = features;
        machine.hardware().keeper = features.cipher.map(|_| keeper(PASSPHRASE));
        for &bytes in drive_bytes {
            machine.add_drive(bytes);
        }
        volume::format(
            &machine.directories(),
            (layout, &features.blueprint()),
            &machine.host(),
        )
        .expect("formatting");
        if features.cipher.is_some() {
            machine.copy().mount(read_only()).expect("unlocking");
        }
        machine
    }

    pub fn host(&self) -> Arc<Host> {
        // The idle threads of earlier mounts end meanwhile.
        let_time_pass(Duration::from_secs(11));
        Arc::new(Host::simulated(self.hardware().random.u64(..)))
    }

    pub fn mount(&self, options: Options) -> Result<Mount, Error> {
        let drive_count = self.hardware().drives.len();
        self.mount_only(0..drive_count, options)
    }

    /// With the daemon's threads. Dropping it would wait for them, which a failing test must not.
    #[cfg(test)]
    pub fn serve(&self, options: Options) -> std::mem::ManuallyDrop<crate::daemon::Service> {
        let volume = Volume::open_on(self.directories(), self.with_key(options), self.host())
            .expect("mounting");
        let service = crate::daemon::Service::run(volume, Box::new(drop));
        std::mem::ManuallyDrop::new(service.expect("starting"))
    }

    fn with_key(&self, mut options: Options) -> Options {
        options.keeper = options.keeper.or_else(|| self.hardware().keeper.clone());
        options
    }

    pub fn keys(&self) -> Option<Arc<Keys>> {
        Some(self.hardware().keeper.as_ref()?.unlocked()?.keys)
    }

    pub fn mount_only(
        &self,
        drives: impl IntoIterator<Item = usize>,
        options: Options,
    ) -> Result<Mount, Error> {
        let named = drives.into_iter().map(|drive| self.directory(drive));
        let volume = Volume::open_on(named.collect(), self.with_key(options), self.host())?;
        let fs = Filesystem::new(Arc::clone(&volume));
        let (jobs, worker) = Jobs::new(Arc::clone(&fs))?;
        Ok(Mount {
            fs,
            volume,
            jobs,
            worker: LeisurelyWorker(worker),
        })
    }
}

pub fn read_only() -> Options {
    Options {
        read_only: true,
        ..Options::default()
    }
}

impl Mount {
    pub fn unmount(&self) -> Result<(), Error> {
        let committed = self.volume.commit_finally();
        self.volume.close();
        committed
    }

    pub fn segments(&self) -> Vec<Arc<Segment>> {
        let all = self.volume.ledger.segments_from(SegmentId(0), usize::MAX);
        all.expect("readable segments")
    }

    /// Compares the totals and the indexes with the segments themselves.
    pub fn check_totals(&self) {
        let (segments, ledger) = (self.segments(), &self.volume.ledger);
        let totals = ledger.totals();
        assert_eq!(totals.segment_count(), segments.len() as u64);
        for total in totals.iter() {
            let own = segments.iter().filter(|it| Spread::of(it) == total.spread);
            let sums = own.fold((0, 0, 0), |sums, it| {
                (
                    sums.0 + 1,
                    sums.1 + u64::from(it.pages),
                    sums.2 + it.saved_bytes,
                )
            });
            assert_eq!((total.segments, total.pages, total.saved_bytes), sums);
        }
        for member in self.volume.members.all() {
            let is_owed =
                |it: &&Arc<Segment>| it.shard_on(member.id).is_some_and(|shard| it.owes(shard));
            let owed: Vec<_> = segments.iter().filter(is_owed).map(|it| it.id).collect();
            assert_eq!(
                ledger
                    .owed_from(member.id, SegmentId(0), usize::MAX)
                    .expect("an index"),
                owed
            );
        }
        let untidy = ledger
            .untidy_from(SegmentId(0), usize::MAX)
            .expect("an index");
        assert!(
            segments
                .iter()
                .all(|it| it.trimmed || untidy.contains(&it.id))
        );
    }

    /// Lets the background work run until it has stopped and `is_done` holds, if it ever does.
    pub fn settle_until(&mut self, is_done: impl Fn(&Self) -> bool) -> bool {
        let mut quiet = 0;
        (0..MOST_STEPS).any(|_| {
            if quiet == 0 || quiet > QUIET_STEPS {
                self.volume.check_members();
            }
            quiet = if self.worker.step() { 0 } else { quiet + 1 };
            quiet > QUIET_STEPS && is_done(self)
        })
    }

    pub fn finish(&mut self, job: u64) -> Result<JobReport, String> {
        let outcome = (0..MOST_STEPS).find_map(|_| {
            self.worker.step();
            self.jobs.job(job)?.outcome
        });
        outcome.unwrap_or_else(|| Err("the job never ends".into()))
    }

    pub fn run(&mut self, request: Request) -> Result<JobReport, String> {
        let job = self.jobs.submit(request);
        self.finish(job.map_err(|error| error.to_string())?)
    }
}
