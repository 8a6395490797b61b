//! Builds and mounts the metadata of 2 TB and of 200 TB, over invented shard files.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::harness::{MEMBER_COUNT, Size, drop_kernel_caches, make_numbered_file};
use super::invented::{InventedDirectory, Invention};
use super::plan::Plan;
use crate::base::Host;
use crate::fs::Filesystem;
use crate::member::{Directory, MemberId};
use crate::meta::format::InodeId;
use crate::store::{Address, Segment, SegmentId};
use crate::volume::{self, Effect, Options, Shape, Volume};

/// The position of the member that loses its shards, and is replaced in the end.
pub const LAGGARD: usize = MEMBER_COUNT - 1;

pub struct Site {
    pub size: Size,
    pub invention: Arc<Invention>,
    pub members: Vec<InventedDirectory>,
}

impl Site {
    pub fn load(size: Size) -> Self {
        let invention = Arc::new(Invention {
            plan: Plan::new(size),
            volume: Default::default(),
            moved_bytes: Default::default(),
        });
        let paths = size.member_paths("segments").into_iter().enumerate();
        let load = |(position, path)| InventedDirectory::load(path, position, &invention);
        Self {
            size,
            members: paths.map(load).collect(),
            invention,
        }
    }

    pub fn open(&self) -> Arc<Volume> {
        self.open_with(Options::default())
    }

    fn open_with(&self, options: Options) -> Arc<Volume> {
        let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
        let shared = |member: &InventedDirectory| Arc::new(member.clone()) as Arc<dyn Directory>;
        let volume = Volume::open_on(self.members.iter().map(shared).collect(), options, host);
        let volume = volume.unwrap();
        self.invention.volume.get_or_init(|| volume.roster.id);
        volume
    }

    pub fn close(&self, volume: &Volume) {
        assert!(volume.ledger.damaged_runs().unwrap().is_empty());
        for member in volume.members.all() {
            assert_eq!(member.counts.checksum_errors.load(Relaxed), 0);
        }
        volume.committer.commit_finally().unwrap();
        volume.close();
        self.members.iter().for_each(InventedDirectory::save);
    }

    /// With commits and no worker, which would take a half-built volume for a damaged one.
    fn edit(&mut self, work: impl FnOnce(&Self, &Arc<Volume>)) {
        (self.members[1..].iter_mut()).for_each(|member| member.skips_metadata_writes = true);
        // No commit may go on without the one member that writes.
        let volume = self.open_with(Options {
            slow_deadline: Duration::from_secs(600),
            fail_deadline: Duration::from_secs(600),
            ..Options::default()
        });
        let is_done = Arc::new(AtomicBool::new(false));
        let committer = std::thread::spawn({
            let (volume, is_done) = (Arc::clone(&volume), Arc::clone(&is_done));
            move || {
                while !is_done.load(Relaxed) {
                    (volume.background.commit_wanted).wait(Duration::from_millis(100));
                    volume.committer.commit().unwrap();
                }
            }
        });
        work(self, &volume);
        is_done.store(true, Relaxed);
        committer.join().unwrap();
        self.close(&volume);
    }
}

fn member_ids(volume: &Volume) -> Vec<MemberId> {
    let mut members = volume.members.all();
    members.sort_by_key(|member| member.path.lock().clone());
    members.iter().map(|member| member.id).collect()
}

fn fill_file(volume: &Volume, plan: &Plan, index: u64, id: InodeId, segment: &Segment) {
    let fill = |state: &mut volume::State| {
        let tables = &mut state.tables;
        let mut inode = tables.inode(id)?.expect("a new file");
        tables.save_segment(segment)?;
        for (start, run) in plan.runs(index) {
            let (segment, offset) = (segment.id, 0);
            let address = Address {
                segment,
                run,
                offset,
            };
            tables.map_stored(id, start, run.bytes, address)?;
            inode.size += u64::from(run.bytes);
        }
        inode.mapped_bytes = inode.size;
        tables.put_inode(id, &inode);
        Ok(())
    };
    volume.admission.admit(Effect::Grows, fill, |_| ()).unwrap();
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn build() {
    let (size, began) = (Size::chosen(), Instant::now());
    let paths = size.member_paths("segments");
    volume::create(&paths, &Shape::default(), &Default::default()).unwrap();
    let shared = paths[0].join("meta");
    for path in &paths[1..] {
        std::fs::remove_file(path.join("meta")).unwrap();
        std::fs::hard_link(&shared, path.join("meta")).unwrap();
    }
    assert_eq!(shared.metadata().unwrap().nlink(), MEMBER_COUNT as u64);
    Site::load(size).edit(|site, volume| {
        let (fs, plan) = (Filesystem::new(Arc::clone(volume)), &site.invention.plan);
        let members = member_ids(volume);
        for index in 0..plan.segment_count {
            let id = make_numbered_file(&fs, index);
            fill_file(volume, plan, index, id, &plan.segment(index, &members));
        }
        let data_bytes = volume.ledger.totals().data_bytes_in(|_| true).unwrap();
        size.report("data, TB", data_bytes as f64 / 1e12);
        size.report_metadata(volume);
    });
    size.report("build, s", began.elapsed().as_secs_f64());
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn owe_a_member_everything() {
    Site::load(Size::chosen()).edit(|site, volume| {
        site.members[LAGGARD].lose_every_shard();
        let (laggard, mut next) = (member_ids(volume)[LAGGARD], SegmentId(0));
        while let segments @ [.., last] = &volume.ledger.segments_from(next, 256).unwrap()[..] {
            for segment in segments {
                let shard = segment.shard_on(laggard).unwrap();
                volume.ledger.owe_shard(segment.id, shard).unwrap();
            }
            volume.admission.commit_if_short_of_slack().unwrap();
            next = SegmentId(last.id.0 + 1);
        }
    });
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn mount() {
    let site = Site::load(Size::chosen());
    let figure = match site.members[LAGGARD].has_lost_every_shard() {
        true => "mount with a member owed everything",
        false => "mount",
    };
    drop_kernel_caches();
    let service = site.size.mount(figure, || site.open());
    std::thread::sleep(Duration::from_secs(2));
    (site.size).report_peak_memory(&format!("{figure} and 2 s more"));
    service.stop().unwrap();
    site.members.iter().for_each(InventedDirectory::save);
}
