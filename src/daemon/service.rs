//! An open volume with the threads that keep it going.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::monitor::Monitor;
use super::snapshots::keep_schedule;
use crate::base::sync::{self, Instant, Mutex};
use crate::base::{Buffer, Signal};
use crate::fs::Filesystem;
use crate::jobs::{Event, EventKind, JobStatus, Jobs, Request, Status, Worker};
use crate::meta::format::Topic;
use crate::volume::{Error, Options, Volume};

const TICK: Duration = Duration::from_millis(250);
/// A script may ask for the status straight after mounting. A longer audit goes on behind it.
const FIRST_AUDIT_WAIT: Duration = Duration::from_secs(2);
const STATUS_PATIENCE: Duration = Duration::from_millis(40);

type Result<T> = std::result::Result<T, Error>;

pub struct Service {
    pub fs: Arc<Filesystem>,
    pub jobs: Arc<Jobs>,
    helpers: Mutex<Vec<Thread>>,
    /// They outlive the helpers, since the health check is what frees those from a hung member.
    watchers: Mutex<Vec<(Arc<Signal>, Thread)>>,
}

/// Disconnects when the thread has ended.
struct Thread(mpsc::Receiver<()>);

impl Thread {
    fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<Self> {
        let (running, ended) = mpsc::channel();
        let spawned = sync::spawn(name, move || {
            work();
            drop(running);
        });
        spawned.map_err(|error| Error::other(format!("cannot start a thread: {error}")))?;
        Ok(Self(ended))
    }

    fn join(self) {
        let _ = sync::receive(&self.0, Duration::MAX);
    }
}

impl Service {
    pub fn start(
        directories: &[PathBuf],
        options: Options,
        on_event: Box<dyn Fn(Event) + Send + Sync>,
    ) -> Result<Self> {
        Self::run(Volume::open(directories, options)?, on_event)
    }

    pub fn run(volume: Arc<Volume>, on_event: Box<dyn Fn(Event) + Send + Sync>) -> Result<Self> {
        let fs = Filesystem::new(Arc::clone(&volume));
        let (jobs, mut worker) = Jobs::new(Arc::clone(&fs))?;
        let mut monitor = Monitor::new(&jobs.status());
        let mut observe = move |jobs: &Jobs| {
            for event in monitor.observe(&jobs.status()) {
                jobs.volume
                    .history
                    .record(topic(event.event), &event.message);
                on_event(event);
            }
        };
        observe(&jobs);

        let service = Self {
            fs: Arc::clone(&fs),
            jobs: Arc::clone(&jobs),
            helpers: Mutex::default(),
            watchers: Mutex::default(),
        };
        service.watch("health", move |jobs| {
            jobs.volume.check_members();
            fs.streams.age();
            Buffer::release_unused();
        })?;
        // Apart from the health check, which must not wait for the hook or the log.
        service.watch("monitor", observe)?;
        // A command that opens the volume for a moment takes and deletes nothing unasked.
        if volume.options.mountpoint.is_some() {
            service.watch("schedule", keep_schedule())?;
        }
        service.help("flush", flush)?;
        service.help("commit", commit)?;
        let (audited, first_audit) = mpsc::channel();
        service.help("jobs", move |jobs| {
            // The first step is the audit of every member.
            worker.step();
            let _ = audited.send(());
            work(jobs, worker)
        })?;
        volume.background.set_running(true);
        let _ = sync::receive(&first_audit, FIRST_AUDIT_WAIT);
        Ok(service)
    }

    pub fn status(&self) -> Status {
        (self.jobs.volume.store).refresh_prompt_members(STATUS_PATIENCE);
        self.jobs.status()
    }

    pub fn submit(&self, request: Request) -> Result<u64> {
        self.jobs.submit(request)
    }

    pub fn job(&self, id: u64) -> Option<JobStatus> {
        self.jobs.job(id)
    }

    /// Makes users' changes durable, and tries again for this long while members may come back.
    /// What only jobs have changed is done again at the next mount, so it is no reason to fail.
    pub fn save(&self, patience: Duration) -> Result<()> {
        let (volume, began) = (&self.jobs.volume, Instant::now());
        while volume.committer.has_pending_changes() {
            match volume.committer.sync() {
                Ok(()) => break,
                Err(error) if began.elapsed() >= patience => return Err(error),
                Err(_) => sync::sleep(TICK),
            }
        }
        Ok(())
    }

    /// Makes the last commit and gives up the members. Jobs go on at the next mount.
    pub fn stop(&self) -> Result<()> {
        let volume = &self.jobs.volume;
        let mut helpers = self.helpers.lock();
        if !self.jobs.begin_stopping() {
            return Ok(());
        }
        volume.background.set_running(false);
        volume.space.answer(volume.space.ticket(), false);
        [
            &volume.background.flush_wanted,
            &volume.background.commit_wanted,
            &volume.store.attention,
        ]
        .into_iter()
        .for_each(Signal::raise);
        // The user's data must not wait for a job to finish its step.
        let _ = volume.committer.sync();
        helpers.drain(..).for_each(Thread::join);
        self.jobs.end_requests();
        self.jobs.save_records();
        let committed = volume.commit_finally();
        for (done, watcher) in self.watchers.lock().drain(..).rev() {
            done.raise();
            watcher.join();
        }
        volume.close();
        committed
    }

    fn watch(&self, name: &str, mut tick: impl FnMut(&Jobs) + Send + 'static) -> Result<()> {
        let done = Arc::new(Signal::default());
        let (jobs, told) = (Arc::clone(&self.jobs), Arc::clone(&done));
        let watcher = Thread::spawn(name, move || {
            while !told.wait(TICK) {
                tick(&jobs);
            }
        })?;
        self.watchers.lock().push((done, watcher));
        Ok(())
    }

    fn help(&self, name: &str, run: impl FnOnce(&Jobs) + Send + 'static) -> Result<()> {
        let jobs = Arc::clone(&self.jobs);
        self.helpers
            .lock()
            .push(Thread::spawn(name, move || run(&jobs))?);
        Ok(())
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        // Whoever cares about the outcome has called `stop` already.
        let _ = self.stop();
    }
}

fn topic(event: EventKind) -> Topic {
    match event {
        EventKind::RedundancyLost => Topic::Loss,
        EventKind::DamageFound => Topic::Damage,
        EventKind::RedundancyRestored => Topic::Repair,
    }
}

fn flush(jobs: &Jobs) {
    while !jobs.is_stopping() {
        jobs.volume.buffer.flush_while_worthwhile();
        jobs.volume
            .background
            .flush_wanted
            .wait(Duration::from_secs(1));
    }
}

fn commit(jobs: &Jobs) {
    let mut began = Instant::now();
    while !jobs.is_stopping() {
        jobs.volume.background.commit_wanted.wait(
            jobs.volume
                .options
                .commit_interval
                .saturating_sub(began.elapsed()),
        );
        began = Instant::now();
        jobs.volume.committer.commit_periodically();
    }
}

fn work(jobs: &Jobs, mut worker: Worker) {
    while !jobs.is_stopping() {
        if !worker.step() {
            jobs.volume.store.attention.wait(TICK);
        }
    }
    if jobs.volume.space.is_writable() {
        let _ = worker.repair_suspects_briefly();
    }
}
