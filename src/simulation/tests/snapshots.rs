//! Snapshots at sizes and times that random operations do not reach.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use super::support::{data_of, machine};
use crate::codec::Family;
use crate::fs::{Filesystem, NewNode, Origin, node_id};
use crate::jobs::{Request, VolumeState};
use crate::member::label::SNAPSHOTS;
use crate::member::{FileName, Label};
use crate::meta::format::{InodeId, SnapshotKind};
use crate::simulation::content::NOISE;
use crate::simulation::machine::Machine;
use crate::simulation::mount::{Mount, layout};
use crate::simulation::operation::read;
use crate::snapshots::{self, Parcel, Scheduler};

const ROOT: InodeId = InodeId::ROOT;

impl Mount {
    /// Returns its root.
    fn snapshot(&self, name: &str) -> InodeId {
        self.jobs.take_snapshot(Some(name)).unwrap();
        node_id::in_snapshot(snapshots::find(&self.fs, name).unwrap(), ROOT)
    }

    fn delete_snapshot(&mut self, name: &str) {
        let (_, job) = self.jobs.delete_snapshots(&[name.into()]).unwrap();
        self.finish(job).unwrap();
    }

    fn make_file(&self, name: &str) -> InodeId {
        let new = NewNode {
            mode: libc::S_IFREG,
            ..NewNode::default()
        };
        let id = self.fs.make(ROOT, Some(name.as_bytes()), &new).unwrap().id;
        self.fs.forget(id, 1);
        id
    }

    fn stream(&self, name: &str, since: Option<&str>) -> Vec<u8> {
        let (name, since, mut stream) = (name.into(), since.map(Into::into), Vec::new());
        snapshots::send(
            &self.fs,
            &Parcel {
                name,
                since,
                token: None,
            },
            &mut stream,
        )
        .unwrap();
        stream
    }
}

fn names_in(fs: &Filesystem, directory: InodeId) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    fs.list(directory, 2, |_, it| {
        names.insert(String::from_utf8(it.name.clone()).unwrap())
    })
    .unwrap();
    names
}

fn roomy_machine() -> Machine {
    Machine::formatted_on(
        0,
        (&layout(Family::Cauchy, 2, 1, 16 << 10), Default::default()),
        &[256 << 20; 3],
    )
}

#[test]
fn a_large_directory_lists_and_is_sent_as_each_snapshot_had_it() {
    let (mut mount, replica) = (roomy_machine().mounted(), roomy_machine().mounted());
    let (mut random, mut names, mut taken) =
        (fastrand::Rng::with_seed(1), BTreeSet::new(), Vec::new());
    for (round, changes) in [900, 700, 5, 0, 1500].into_iter().enumerate() {
        for name in (0..changes).map(|_| random.u32(..1200).to_string()) {
            match names.insert(name.clone()) {
                true => drop(mount.make_file(&name)),
                false => names
                    .take(&name)
                    .into_iter()
                    .for_each(|it| mount.unlink(&it)),
            }
        }
        taken.push((mount.snapshot(&round.to_string()), names.clone()));
    }
    for (name, since) in [(0, None), (3, Some("0")), (4, Some("3"))] {
        snapshots::receive(
            &replica.fs,
            &mount.stream(&name.to_string(), since)[..],
            &mut |_| (),
        )
        .unwrap();
        assert_eq!(names_in(&replica.fs, ROOT), taken[name].1);
    }
    for deleted in [3, 1] {
        assert!(
            taken
                .iter()
                .all(|(root, names)| names_in(&mount.fs, *root) == *names)
        );
        mount.delete_snapshot(&deleted.to_string());
        taken.remove(deleted);
    }
    mount.jobs.roll_back("0").unwrap();
    assert_eq!(names_in(&mount.fs, ROOT), taken[0].1);
}

#[test]
fn thousands_of_versions_of_a_sparse_file_are_read_swept_and_rolled_back() {
    const FAR: u64 = 40 << 20;
    let (mut mount, mut random) = (roomy_machine().mounted(), fastrand::Rng::with_seed(2));
    let (file, mut bytes, mut taken) = (
        mount.make_file("file"),
        [vec![0; 90_000], vec![0; 90_000]],
        Vec::new(),
    );
    for round in 0..5 {
        for _ in 0..[9, 6000, 6000, 50, 3000][round] {
            let (half, offset, from) = (
                random.usize(..2),
                random.usize(..89_990),
                random.usize(..1 << 20),
            );
            let data = &NOISE[from..][..random.usize(1..9)];
            bytes[half][offset..][..data.len()].copy_from_slice(data);
            mount
                .fs
                .write(
                    file,
                    half as u64 * FAR + offset as u64,
                    data,
                    Origin::EarlierMapping,
                )
                .unwrap();
        }
        mount
            .fs
            .write(file, 2 * FAR, b"end", Origin::EarlierMapping)
            .unwrap();
        taken.push((
            node_id::beside(mount.snapshot(&round.to_string()), file),
            bytes.clone(),
        ));
    }
    let contents =
        |fs: &Filesystem, id| [0, FAR].map(|offset| read(fs, (id, offset), 90_000).unwrap());
    for deleted in [3, 2] {
        mount.delete_snapshot(&deleted.to_string());
        taken.remove(deleted);
        mount.run(Request::Compact).unwrap();
        assert!(
            taken
                .iter()
                .all(|(id, bytes)| contents(&mount.fs, *id) == *bytes)
        );
    }
    mount.jobs.roll_back("1").unwrap();
    assert!(contents(&mount.fs, file) == taken[1].1);
    mount.delete_snapshot("0");
    assert_eq!(mount.jobs.forecast_deletion(&["1".into()]).unwrap(), (1, 0));
}

#[test]
fn defragmenting_moves_what_a_snapshot_shares_and_is_no_change() {
    let mut mount = roomy_machine().mounted();
    let (file, mut blocks) = (mount.make_file("file"), Vec::from_iter(0..256));
    fastrand::Rng::with_seed(3).shuffle(&mut blocks);
    for offset in blocks.into_iter().map(|block| block << 12) {
        mount
            .fs
            .write(
                file,
                offset as u64,
                &NOISE[offset..][..4096],
                Origin::EarlierMapping,
            )
            .unwrap();
        mount.volume.buffer.flush().unwrap();
    }
    let old = node_id::beside(mount.snapshot("old"), file);
    mount.run(Request::Compact).unwrap();
    let status = mount.jobs.status();
    assert!(status.counters.defragmented_bytes >= 1 << 19);
    assert!(
        status.used_bytes - status.metadata_bytes < 1200 << 10,
        "{status:#?}"
    );
    assert!(read(&mount.fs, (old, 0), 1 << 20).unwrap() == NOISE[..1 << 20]);
    mount.snapshot("new");
    assert!(mount.stream("new", Some("old")).len() < 150);
}

#[test]
fn damage_is_listed_in_each_snapshot_that_has_it_until_they_are_deleted() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.snapshot("before");
    mount.commit_file("file");
    mount.snapshot("with");
    (0..3).for_each(|drive| machine.flip_a_bit(drive, machine.shard_files(drive)[0], 0));
    let in_snapshot = ".twillfs/snapshots/with/file";
    assert_eq!(
        mount.run(Request::Scrub).unwrap().damaged_files,
        ["file", in_snapshot]
    );
    let parcel = Parcel {
        name: "with".into(),
        ..Parcel::default()
    };
    let refusal = snapshots::send(&mount.fs, &parcel, std::io::sink()).unwrap_err();
    assert!(refusal.to_string().starts_with("file cannot be read"));
    mount.unlink("file");
    assert_eq!(
        mount.run(Request::Scrub).unwrap().damaged_files,
        [in_snapshot]
    );
    assert_eq!(mount.jobs.status().state, VolumeState::Damaged);
    mount.delete_snapshot("with");
    mount.await_health();
}

#[test]
fn the_schedule_skips_an_idle_hour_and_spares_what_people_made() {
    let (mut mount, mut scheduler) = (machine(2, 1, 3).mounted(), Scheduler::default());
    let file = mount.make_file("file");
    mount.snapshot("mine");
    mount.fs.set_schedule("2h".parse().unwrap()).unwrap();
    let mut names_after = |hour: u64, is_changed: bool| {
        if is_changed {
            mount
                .fs
                .write(file, 0, data_of("file"), Origin::EarlierMapping)
                .unwrap();
        }
        // The jobs change the tables, and no file.
        mount.run(Request::Compact).unwrap();
        scheduler
            .tick(
                &mount.fs,
                SystemTime::UNIX_EPOCH + Duration::from_secs(3600 * hour),
            )
            .unwrap();
        let names = mount
            .jobs
            .snapshots()
            .unwrap()
            .into_iter()
            .map(|it| it.name.replace("1970-01-01T", "").replace("-00-00Z", ""));
        Vec::from_iter(names).join(" ")
    };
    assert_eq!(names_after(1, false), "mine");
    assert_eq!(names_after(2, true), "mine 02");
    assert_eq!(names_after(2, true), "mine 02");
    assert_eq!(names_after(3, false), "mine 02 03");
    assert_eq!(names_after(1_000_000, false), "mine 02 03");
    assert_eq!(names_after(9, true), "mine 03 09");
}

#[test]
fn the_labels_declare_snapshots_and_the_limit_is_refused_by_name() {
    let machine = roomy_machine();
    let mount = machine.mounted();
    let features = || {
        let hardware = machine.hardware();
        let label = hardware.drives[1].file(FileName::Label(0)).unwrap().page(0);
        Label::parse(label.bytes()).unwrap().incompatible_features
    };
    assert_eq!(features(), 0);
    let take = |number: usize| {
        mount
            .fs
            .take_snapshot(&number.to_string(), SnapshotKind::Manual, 0)
    };
    (0..20_000).try_for_each(take).unwrap();
    assert!(
        take(20_000)
            .unwrap_err()
            .to_string()
            .contains("20000 snapshots, which is the limit")
    );
    assert_eq!(features(), SNAPSHOTS);
    mount.unmount().unwrap();
    assert_eq!(machine.mounted().jobs.status().snapshot_count, 20_000);
}
