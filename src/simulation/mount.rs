//! A volume on a fake machine, with the caller in place of the daemon's threads.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::machine::Machine;
use crate::base::Host;
use crate::codec::Family;
use crate::fs::{self, Error, Options, Shape, Volume};
use crate::jobs::{JobReport, Jobs, Request, Worker};
use crate::store::Layout;

/// Small enough for 512 KiB shards.
pub const DRIVE_BYTES: usize = 32 << 20;
/// Longer than a chore rests after a failure.
const QUIET_STEPS: usize = 22;
const MOST_STEPS: usize = 5000;

pub struct Mount {
    pub volume: Arc<Volume>,
    pub jobs: Arc<Jobs>,
    pub worker: LeisurelyWorker,
}

/// Lets so much time pass before each step that nothing is put off for being too recent.
pub struct LeisurelyWorker(pub Worker);

impl LeisurelyWorker {
    pub fn step(&mut self) -> bool {
        #[cfg(test)]
        crate::base::sync::sleep(std::time::Duration::from_secs(5));
        self.0.step()
    }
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
        Self::formatted_on(seed, layout, &vec![DRIVE_BYTES; members])
    }

    pub fn formatted_on(seed: u64, layout: &Layout, drive_bytes: &[usize]) -> Self {
        let machine = Self::new(seed);
        for &bytes in drive_bytes {
            machine.add_drive(bytes);
        }
        fs::format(&machine.directories(), layout, &machine.host()).expect("formatting");
        machine
    }

    fn host(&self) -> Arc<Host> {
        Arc::new(Host::simulated(self.hardware().random.u64(..)))
    }

    pub fn mount(&self, options: Options) -> Result<Mount, Error> {
        let drive_count = self.hardware().drives.len();
        self.mount_only(0..drive_count, options)
    }

    pub fn mount_only(
        &self,
        drives: impl IntoIterator<Item = usize>,
        options: Options,
    ) -> Result<Mount, Error> {
        let named = drives.into_iter().map(|drive| self.directory(drive));
        let volume = Volume::open_on(named.collect(), options, self.host())?;
        let (jobs, worker) = Jobs::new(Arc::clone(&volume))?;
        Ok(Mount {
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
