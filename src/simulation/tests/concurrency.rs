//! Who waits for whom, in the scheduler's time.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError, channel};
use std::time::Duration;

use super::support::machine;
use crate::base::sync::{self, Instant};
use crate::codec::Family;
use crate::fs::{Errno, Filesystem, NewAttributes, NewNode, Origin};
use crate::jobs::{Request, VolumeState};
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::machine::Machine;
use crate::simulation::mount::layout;
use crate::simulation::operation::read;
use crate::volume::Options;

const FILE_COUNT: usize = 12_000;

fn name(index: usize) -> String {
    format!("{index:0>60}")
}

fn make(fs: &Filesystem, name: &str) -> InodeId {
    let new = NewNode {
        mode: libc::S_IFREG,
        ..NewNode::default()
    };
    let id = (fs.make(InodeId::ROOT, Some(name.as_bytes()), &new))
        .unwrap()
        .id;
    fs.forget(id, 1);
    id
}

fn with_many_files() -> Machine {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    (0..FILE_COUNT).for_each(|index| _ = make(&mount.fs, &name(index)));
    mount.unmount().unwrap();
    machine
}

fn start<T: Send + 'static>(
    fs: &Arc<Filesystem>,
    work: impl FnOnce(&Filesystem) -> T + Send + 'static,
) -> Receiver<T> {
    let (fs, (sender, receiver)) = (Arc::clone(fs), channel());
    sync::spawn("user", move || drop(sender.send(work(&fs)))).unwrap();
    receiver
}

/// Reads and changes one file, and returns how long that took.
fn use_file(fs: &Filesystem, name: &str) -> Duration {
    let began = Instant::now();
    let id = fs
        .lookup(InodeId::ROOT, name.as_bytes())
        .unwrap()
        .unwrap()
        .id;
    fs.write(id, 0, b"warm", Origin::EarlierMapping).unwrap();
    assert_eq!(read(fs, (id, 0), 9).unwrap(), b"warm");
    fs.set_attributes(id, &NewAttributes::default()).unwrap();
    fs.forget(id, 1);
    began.elapsed()
}

#[test]
fn a_hung_read_of_the_metadata_holds_up_only_those_who_need_its_page() {
    let machine = with_many_files();
    let service = machine.serve(Options::default());
    use_file(&service.fs, &name(0));
    machine.hardware().are_page_reads_hung = true;
    let lookup = start(&service.fs, |fs| {
        fs.lookup(InodeId::ROOT, name(3000).as_bytes()).is_ok()
    });
    let unlink = start(&service.fs, |fs| {
        fs.remove(InodeId::ROOT, name(6000).as_bytes(), false)
            .is_ok()
    });
    let write = start(&service.fs, |fs| {
        fs.write(InodeId(9000), 0, b"cold", Origin::EarlierMapping)
            .is_ok()
    });
    for _ in 0..10 {
        sync::sleep(Duration::from_secs(1));
        assert_eq!(use_file(&service.fs, &name(0)), Duration::ZERO);
        let began = Instant::now();
        assert_eq!(service.status().state, VolumeState::Healthy);
        assert!(began.elapsed() < Duration::from_millis(100));
    }
    let cold = [lookup, unlink, write];
    assert!(cold.iter().all(|it| it.try_recv().is_err()));
    machine.hardware().are_page_reads_hung = false;
    assert_eq!(
        cold.map(|it| sync::receive(&it, Duration::from_secs(5))),
        [Ok(true); 3]
    );
    service.stop().unwrap();
}

#[test]
fn compacting_closes_up_half_empty_pages_in_small_commits_and_holds_no_one_up() {
    let machine = with_many_files();
    let mount = machine.mounted();
    let doomed = (0..FILE_COUNT).filter(|index| index % 5 >= 2);
    doomed.for_each(|index| mount.unlink(&name(index)));
    while mount.fs.reap_orphans().unwrap() {}
    mount.unmount().unwrap();

    let service = machine.serve(Options::default());
    let volume = &service.fs.volume;
    let (bytes, commits) = (volume.mirror.used_bytes(), volume.committer.commit_count());
    use_file(&service.fs, &name(0));
    machine.hardware().most_latency = Duration::from_millis(2);
    let job = service.submit(Request::Compact).unwrap();
    let mut longest = Duration::ZERO;
    while service.job(job).unwrap().outcome.is_none() {
        longest = longest.max(use_file(&service.fs, &name(0)));
        sync::sleep(Duration::from_millis(20));
    }
    assert!(longest < Duration::from_millis(100), "{longest:?}");
    assert!(volume.committer.commit_count() > commits + 4);
    let after = volume.mirror.used_bytes();
    assert!(after < bytes / 3, "from {bytes} to {after} bytes");
    machine.hardware().most_latency = Duration::ZERO;
    service.stop().unwrap();
    let fs = machine.mounted().fs;
    for index in 0..FILE_COUNT {
        let found = fs.lookup(InodeId::ROOT, name(index).as_bytes()).unwrap();
        assert_eq!(found.is_some(), index % 5 < 2);
    }
}

#[test]
fn an_fsync_waits_for_no_data_that_is_written_after_it_began() {
    let machine = machine(2, 1, 3);
    let fs = &machine.mounted().fs;
    let (small, large, chunk) = (make(fs, "small"), make(fs, "large"), &NOISE[..300 << 10]);
    fs.write(large, 0, chunk, Origin::EarlierMapping).unwrap();
    fs.write(small, 0, b"small", Origin::EarlierMapping)
        .unwrap();
    machine.hardware().most_latency = Duration::from_millis(200);
    let synced = start(fs, Filesystem::sync);
    let later = start(fs, move |fs| {
        fs.write(large, 1 << 20, chunk, Origin::EarlierMapping)
    });
    assert_eq!(
        [synced, later].map(|it| sync::receive(&it, Duration::from_secs(60))),
        [Ok(Ok(())); 2]
    );
    let crashed = machine.copy();
    crashed.restart(true);
    let fs = crashed.mounted().fs;
    let sizes = [small, large].map(|id| fs.attributes(id).unwrap().inode.size);
    assert_eq!(sizes, [5, chunk.len() as u64]);
}

#[test]
fn overwrites_on_a_full_volume_do_not_keep_an_append_from_its_answer() {
    let machine = Machine::formatted_on(
        0,
        (&layout(Family::Cauchy, 2, 1, 16 << 10), Default::default()),
        &[16 << 20; 3],
    );
    let service = machine.serve(Options::default());
    let (fs, file, chunk) = (&service.fs, make(&service.fs, "file"), &NOISE[..128 << 10]);
    let write = move |fs: &Filesystem, index: usize| {
        fs.write(
            file,
            (index * chunk.len()) as u64,
            chunk,
            Origin::EarlierMapping,
        )
    };
    let count = (0..).take_while(|&index| write(fs, index).is_ok()).count();
    machine.hardware().most_latency = Duration::from_millis(2);
    let (keep_writing, stopped) = channel::<()>();
    let overwriter = start(fs, move |fs| {
        let indexes = (0..count).cycle();
        for index in indexes.take_while(|_| stopped.try_recv() == Err(TryRecvError::Empty)) {
            let _ = write(fs, index);
        }
    });
    sync::sleep(Duration::from_secs(1));
    let append = start(fs, move |fs| {
        fs.write(file, 1 << 30, &NOISE[..1 << 20], Origin::EarlierMapping)
    });
    assert_eq!(
        sync::receive(&append, Duration::from_secs(5)),
        Ok(Err(Errno(libc::ENOSPC)))
    );
    drop(keep_writing);
    sync::receive(&overwriter, Duration::from_secs(60)).unwrap();
    service.stop().unwrap();
}
