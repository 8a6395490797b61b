//! A daemon opens a member again while its earlier opening is still at work, as after a stall.

use std::time::Duration;

use fastrand::Rng;

use super::{Run, SMALL};
use crate::base::sync::{self, scheduler};
use crate::member::bucket::BucketDirectory;
use crate::member::{Access, Caching, Directory, Disk, FileName};

const KEPT: FileName = FileName::Shard(1 << 40);
const OTHER: FileName = FileName::Shard(1 << 41);

fn store(disk: &dyn Disk, file: FileName, bytes: &[u8]) {
    disk.create(file).unwrap();
    disk.write(file, 0, bytes, Caching::Direct).unwrap();
    disk.sync(file).unwrap();
}

/// The earlier opening removes a file when the later one has cleared away the record in its way.
fn overtake(directory: &BucketDirectory, pause: Duration, finish: fn(&dyn Disk)) {
    let bytes = vec![7; 3 * SMALL.object_bytes];
    let earlier = directory.open(Access::Write).unwrap();
    store(&*earlier, KEPT, &bytes);
    let later = directory.open(Access::Write).unwrap();
    store(&*later, OTHER, b"later");
    later.release();

    sync::sleep(pause);
    earlier.remove(KEPT).unwrap();
    finish(&*earlier);
    drop(earlier);

    let mut found = vec![0; bytes.len()];
    let next = directory.open(Access::Write).unwrap();
    next.read(KEPT, 0, &mut found, Caching::Direct).unwrap();
    assert!(found == bytes);
    // The next writer deletes the record that came too late.
    store(&*next, OTHER, b"next");
    next.release();
    assert_eq!(directory.waste().0, [""; 0]);
}

fn sync_and_tidy(disk: &dyn Disk) {
    let _ = disk.sync(KEPT);
    let _ = disk.check();
    sync::sleep(Duration::from_secs(2));
}

#[test]
fn an_earlier_opening_deletes_nothing_that_a_later_one_needs() {
    for finish in [|disk: &dyn Disk| disk.release(), sync_and_tidy] {
        // Within its lease, and after it.
        for pause in [Duration::ZERO, Duration::from_secs(10)] {
            scheduler::interleave(1, || {
                let mut run = Run::new(Rng::with_seed(1));
                run.sizes = SMALL;
                let mut world = run.world.lock();
                (world.mishap_odds, world.most_latency) = (u32::MAX, Duration::from_millis(1));
                drop(world);
                overtake(&run.boot(1, false).0[0], pause, finish);
            });
        }
    }
}
