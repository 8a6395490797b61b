//! Times `Worker::step` at 2 TB and at 200 TB. The volumes take turns, so noise falls on both.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::harness::{MEMBER_COUNT, Size, drop_kernel_caches, inode_of, milliseconds};
use super::invented::InventedDirectory;
use super::plan::FULL_SEGMENT_BYTES;
use super::segments::{LAGGARD, Site};
use crate::fs::{Allocation, Filesystem};
use crate::jobs::{Jobs, Request, Worker};
use crate::member::Directory;

/// Of those that move data.
const STEPS_PER_WINDOW: usize = 100;
const LONGEST_WINDOW: Duration = Duration::from_secs(120);
const THINNED_PER_WINDOW: usize = 2 * STEPS_PER_WINDOW;
/// Longer than the reclaimer leaves a changed segment alone.
const COOLING: Duration = Duration::from_secs(6);

struct Subject {
    site: Site,
    fs: Arc<Filesystem>,
    jobs: Arc<Jobs>,
    worker: Worker,
    committed: Instant,
}

struct Step {
    time: Duration,
    moved_bytes: u64,
}

impl Subject {
    fn open(size: Size, member_count: usize) -> Self {
        let mut site = Site::load(size);
        site.members.truncate(member_count);
        let fs = Filesystem::new(site.open());
        let (jobs, worker) = Jobs::new(Arc::clone(&fs)).unwrap();
        Self {
            site,
            fs,
            jobs,
            worker,
            committed: Instant::now(),
        }
    }

    /// `None` if there was no work. What a mount's other threads do is done first, and not timed.
    fn step(&mut self) -> Option<Step> {
        let (volume, moved) = (&self.fs.volume, &self.site.invention.moved_bytes);
        volume.check_members();
        if self.committed.elapsed() >= volume.options.commit_interval {
            volume.committer.commit_periodically();
            self.committed = Instant::now();
        }
        let (began, before) = (Instant::now(), moved.load(Relaxed));
        self.worker.step().then(|| Step {
            time: began.elapsed(),
            moved_bytes: moved.load(Relaxed) - before,
        })
    }

    fn timed(&mut self, figure: &str, work: impl FnOnce(&mut Self)) {
        let began = Instant::now();
        work(self);
        (self.site.size).report(&format!("{figure}, s"), began.elapsed().as_secs_f64());
    }

    fn settle(&mut self) {
        while self.step().is_some() {}
    }

    /// Frees half of every run of some segments, so that the rest has to be moved.
    fn thin_out(&mut self) {
        let plan = &self.site.invention.plan;
        let hole = Allocation {
            zero: true,
            keep_size: true,
        };
        for _ in 0..THINNED_PER_WINDOW {
            let index = fastrand::u64(..plan.segment_count);
            for (start, run) in plan.runs(index) {
                let length = u64::from(run.bytes / 2);
                (self.fs.allocate(inode_of(index), start, length, hole)).unwrap();
            }
        }
        self.fs.sync().unwrap();
    }

    fn report(&self, title: &str, steps: &[Step]) {
        let thin_limit = u64::from(FULL_SEGMENT_BYTES / 8);
        let kinds = [
            ("all", 0..u64::MAX),
            ("full", thin_limit..u64::MAX),
            ("thin", 1..thin_limit),
            ("no data", 0..1),
        ];
        for (kind, bytes) in kinds {
            let own = steps.iter().filter(|it| bytes.contains(&it.moved_bytes));
            let mut times: Vec<_> = own.map(|step| milliseconds(step.time)).collect();
            times.sort_by(f64::total_cmp);
            let report = |name, value| {
                (self.site.size).report(&format!("{title}, {kind}, {name}"), value);
            };
            if let Some(&median) = times.get(times.len() / 2) {
                report("steps", times.len() as f64);
                report("median ms", median);
                report("mean ms", times.iter().sum::<f64>() / times.len() as f64);
            }
        }
    }
}

fn window(title: &str, subjects: &mut [Subject; 2]) {
    let (mut steps, began) = ([Vec::<Step>::new(), Vec::new()], Instant::now());
    let is_short =
        |steps: &Vec<Step>| steps.iter().filter(|it| it.moved_bytes > 0).count() < STEPS_PER_WINDOW;
    while steps.iter().any(is_short) {
        assert!(began.elapsed() < LONGEST_WINDOW, "{title} moves too little");
        for (subject, steps) in subjects
            .iter_mut()
            .zip(&mut steps)
            .filter(|it| is_short(it.1))
        {
            steps.extend(subject.step());
        }
    }
    for (subject, steps) in subjects.iter().zip(&steps) {
        subject.report(title, steps);
    }
}

/// Times the first steps, which take turns with the checks of the members, and then later ones.
fn compare(name: &str, member_count: usize, begin: fn(&mut Subject), renew: fn(&mut Subject)) {
    drop_kernel_caches();
    let mut subjects = [Size::Small, Size::Large].map(|size| Subject::open(size, member_count));
    subjects.iter_mut().for_each(begin);
    window(&format!("{name}, first"), &mut subjects);
    for subject in &mut subjects {
        subject.timed(&format!("{name}, rest of the metadata check"), |subject| {
            while subject.fs.volume.mirror.verify_step().unwrap() {}
        });
        renew(subject);
    }
    window(&format!("{name}, later"), &mut subjects);
    for Subject { site, fs, .. } in &subjects {
        let ledger = &fs.volume.ledger;
        (ledger.jobs().unwrap().into_iter()).for_each(|(id, _)| ledger.remove_job(id));
        site.close(&fs.volume);
    }
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn scrub() {
    let begin = |subject: &mut Subject| {
        subject.timed("audit after a mount", Subject::settle);
        subject.jobs.submit(Request::Scrub).unwrap();
    };
    compare("scrub", MEMBER_COUNT, begin, |_| ());
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn reclaim() {
    let thin_out = Subject::thin_out;
    compare("reclaim", MEMBER_COUNT, thin_out, thin_out);
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn catch_up() {
    compare("catch-up", MEMBER_COUNT, |_| (), |_| ());
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn replace() {
    let begin = |subject: &mut Subject| {
        subject.settle();
        // What earlier phases have left to reclaim is due only now.
        std::thread::sleep(COOLING);
        subject.settle();
        let path = subject.site.size.member_path("segments", MEMBER_COUNT);
        std::fs::create_dir(&path).unwrap();
        let new = InventedDirectory::load(path, LAGGARD, &subject.site.invention);
        new.lose_every_shard();
        let members = subject.fs.volume.members.all();
        let absent = members.iter().find(|it| it.sound_link().is_none());
        let new: Arc<dyn Directory> = Arc::new(new);
        subject.jobs.replace(absent.unwrap(), &new).unwrap();
    };
    compare("replace", LAGGARD, begin, |_| ());
}
