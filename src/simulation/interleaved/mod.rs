//! Users, an operator and the daemon's own threads at once, with the seed choosing which goes on.
//!
//! Each user has a directory and a model of its own, and all of them contend for a few shared names.
//! Now and then the drives are copied as a power cut would leave them, to be examined afterwards.

mod history;
mod operator;
mod shared;
mod user;

use std::hash::Hasher;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use fastrand::Rng;

use super::compare::compare;
use super::machine::Machine;
use super::mount::{DRIVE_BYTES, layout};
use super::simulator::{SHAPES, Tally};
use crate::base::sync::{self, scheduler};
use crate::daemon::Service;
use crate::fs::{Filesystem, NewNode};
use crate::jobs::{Order, Request, Steering, VolumeState};
use crate::meta::format::InodeId;
use crate::volume::Options;
use history::{Clock, History};
use operator::Operator;
use user::User;

pub const REQUIRED_EVENTS: [&str; 13] = [
    "power cuts",
    "power cuts that lost changes",
    "members lost",
    "jobs begun: Add",
    "jobs begun: Compact",
    "jobs begun: DeleteSnapshots",
    "jobs begun: Remove",
    "jobs begun: Replace",
    "jobs begun: Reshape",
    "jobs begun: Scrub",
    "jobs told to Cancel",
    "jobs told to Pause",
    "mounts that defragmented",
];
const USER_COUNT: usize = 3;
/// In the scheduler's time. Whatever takes longer will never end.
const PATIENCE: Duration = Duration::from_secs(900);

/// Panics if the volume breaks a promise. Returns a digest of all member I/O as well.
pub fn simulate(seed: u64) -> (Tally, u64) {
    scheduler::interleave(seed, || run(Rng::with_seed(seed)))
}

pub(super) fn start<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
    let (sender, receiver) = channel();
    sync::spawn("user", move || drop(sender.send(work()))).expect("a thread");
    receiver
}

pub(super) fn finish<T>(thread: Receiver<T>) -> T {
    sync::receive(&thread, PATIENCE).expect("a thread is stuck")
}

pub(super) fn make_directory(fs: &Filesystem, name: &str) -> InodeId {
    let root = fs.attributes(InodeId::ROOT).expect("the root").inode;
    let mut new = NewNode {
        mode: root.mode,
        ..NewNode::default()
    };
    (new.owner.uid, new.owner.gid) = (root.uid, root.gid);
    let made = fs.make(InodeId::ROOT, Some(name.as_bytes()), &new);
    made.expect("a directory").id
}

fn run(mut random: Rng) -> (Tally, u64) {
    let (family, k, m) = SHAPES[random.usize(..SHAPES.len())];
    let layout = layout(family, k, m, [4 << 10, 128 << 10][random.usize(..2)]);
    let drives = vec![DRIVE_BYTES; k + m + random.usize(..2)];
    let machine = Machine::formatted_anyhow(&mut random, &layout, &drives);
    let service = machine.serve(Options {
        // With none, every operation has to let go of the lock and begin again.
        cache_bytes: [0, 1 << 20, 1 << 20][random.usize(..3)],
        commit_interval: Duration::from_millis([100, 2000][random.usize(..2)]),
        rebuild_after: Some(Duration::from_secs(1)).filter(|_| random.bool()),
        ..Options::default()
    });
    let shared = make_directory(&service.fs, "shared");
    let homes = (0..USER_COUNT).map(|user| make_directory(&service.fs, &user.to_string()));
    let homes: Vec<_> = homes.collect();
    service.fs.sync().expect("syncing");
    machine.hardware().most_latency = Duration::from_micros([0, 300, 20_000][random.usize(..3)]);

    let clock = Arc::new(Clock::default());
    let begin_user = |home| {
        let user = User::new(&service.fs, (home, shared), &clock, random.fork());
        start(|| user.work())
    };
    let users: Vec<_> = homes.into_iter().map(begin_user).collect();
    let operator = Operator::new(&machine, &service.jobs, &clock, random.fork());
    let operator = start(|| operator.work());
    let histories: Vec<_> = users.into_iter().map(finish).collect();
    let (cuts, snapshots, mut tally) = finish(operator);

    machine.cure();
    // A drive that was pulled a moment ago counts as online until the next health check.
    sync::sleep(Duration::from_secs(5));
    await_health(&service);
    // A rebuild that nobody asked for shows as a job only once its commit is over.
    sync::sleep(Duration::from_secs(60));
    await_health(&service);
    let holds_every_model = |fs: &Filesystem| {
        for history in &histories {
            assert_eq!(compare(fs, history.last()), Ok(()));
        }
        shared::check(fs, shared)
    };
    holds_every_model(&service.fs);
    if service.status().counters.defragmented_bytes > 0 {
        tally.insert("mounts that defragmented".into(), 1);
    }
    service.stop().expect("the last commit");
    drop(ManuallyDrop::into_inner(service));

    // What follows has one thread, and nothing to gain from disorder.
    scheduler::restore_order();
    machine.hardware().most_latency = Duration::ZERO;
    let digest = machine.hardware().trace.finish();
    machine.restart(true);
    let mut mount = machine.mount(Options::default()).expect("mounting again");
    let shared_count = holds_every_model(&mount.fs);
    mount.check_totals();
    let report = mount.run(Request::Scrub).expect("a scrub");
    assert_eq!((report.repaired_blocks, report.damaged_files), (0, vec![]));
    while mount.fs.reap_orphans().expect("reaping") {}
    let own: usize = histories.iter().map(|it| it.last().nodes.len()).sum();
    assert_eq!(mount.fs.inode_count(), Ok((2 + own + shared_count) as u64));

    for (name, moment) in snapshots.into_iter().rev() {
        mount.jobs.roll_back(&name).expect("rolling back");
        shared::check(&mount.fs, shared);
        History::check_recovery(&histories, &mount.fs, moment);
    }
    for cut in cuts {
        cut.machine.hardware().most_latency = Duration::ZERO;
        let mount = cut.machine.mount(Options::default());
        let mount = mount.expect("mounting after a power cut");
        mount.check_totals();
        shared::check(&mount.fs, shared);
        if History::check_recovery(&histories, &mount.fs, cut.moment) {
            *tally.entry(REQUIRED_EVENTS[1].into()).or_default() += 1;
        }
    }
    (tally, digest)
}

pub(super) fn await_health(service: &Service) {
    let began = sync::Instant::now();
    loop {
        let status = service.status();
        assert_ne!(status.state, VolumeState::Damaged, "{status:#?}");
        if status.state == VolumeState::Healthy && status.jobs.is_empty() {
            return;
        }
        if status.jobs.iter().any(|job| job.paused) {
            let _ = service.jobs.obey(Order::Steer(Steering::Resume, None));
        }
        assert!(began.elapsed() < PATIENCE, "it never heals: {status:#?}");
        sync::sleep(Duration::from_millis(500));
    }
}
