//! Volumes that the first release left behind, and the mount that brings them to today's format.
//! `scripts/freeze-volumes` made the archives.
//!
//! With all members present, the power is cut at every write. The tests with an absent member take
//! a sample of the writes to save minutes, unless `TWILLFS_EVERY_CUT` is set.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::base::{PAGE, record};
use crate::jobs::{JobKind, MemberState, Status};
use crate::member::label::FORMAT_VERSION;
use crate::member::{FileName, Label};
use crate::meta::format::InodeId;
use crate::simulation::drive::Drive;
use crate::simulation::machine::{Machine, drive_at};
use crate::simulation::medium::{Change, Medium, Page};
use crate::simulation::mount::{DRIVE_BYTES, Mount, read_only};
use crate::simulation::operation::read;
use crate::volume::Options;

const TEARING_SEEDS: u64 = 3;
/// Prime, so that the sample does not fall in step with writes that go round the members.
const WRITES_PER_SAMPLE: usize = 19;

struct Specimen {
    state: &'static str,
    /// As unpacked. Tests mount copies of it.
    machine: Machine,
    files: BTreeMap<String, Vec<u8>>,
}

const FIRST_FILES: [&str; 3] = ["first.2000", "second.1000", "third.10"];

fn clean() -> Specimen {
    Specimen::load("clean", &FIRST_FILES)
}

fn crashed() -> Specimen {
    let journaled = ["fourth.1500", "fifth.20"];
    Specimen::load("crashed", &[&FIRST_FILES[..], &journaled].concat())
}

fn degraded() -> Specimen {
    Specimen::load("degraded", &["first.2000", "third.10", "fourth.1500"])
}

fn replacing() -> Specimen {
    Specimen::load("replacing", &FIRST_FILES)
}

fn reshaping() -> Specimen {
    Specimen::load("reshaping", &FIRST_FILES)
}

fn specimens() -> [Specimen; 5] {
    [clean(), crashed(), degraded(), replacing(), reshaping()]
}

/// The file WORD.N holds the lines "WORD 1" to "WORD N".
fn content(name: &str) -> Vec<u8> {
    let (word, lines) = name.split_once('.').unwrap();
    let lines = (1..=lines.parse().unwrap()).map(|line: u32| format!("{word} {line}\n"));
    lines.collect::<String>().into_bytes()
}

fn load_files(directory: &Path, medium: &mut Medium) {
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        let file = match path.file_name().unwrap().to_str().unwrap() {
            "shards" => {
                load_files(&path, medium);
                continue;
            }
            "label.0" => FileName::Label(0),
            "label.1" => FileName::Label(1),
            "meta" => FileName::Meta,
            "journal" => FileName::Journal,
            "reserve" => FileName::Reserve,
            segment => FileName::Shard(u64::from_str_radix(segment, 16).unwrap()),
        };
        medium.tamper(file, &Change::Create);
        for (index, page) in fs::read(path).unwrap().chunks(PAGE).enumerate() {
            medium.tamper(file, &Change::Write(index, Page::of(page)));
        }
    }
}

fn files_in(mount: &Mount) -> BTreeMap<String, InodeId> {
    let mut files = BTreeMap::new();
    let listed = mount.fs.list(InodeId::ROOT, 2, |_, entry| {
        files.insert(String::from_utf8(entry.name.clone()).unwrap(), entry.inode);
        true
    });
    listed.unwrap();
    files
}

fn label_formats(machine: &Machine, drive: usize) -> [u32; 2] {
    let drive = &machine.hardware().drives[drive];
    [0, 1].map(|copy| {
        let file = drive.file(FileName::Label(copy)).unwrap();
        Label::parse(file.page(0).bytes()).unwrap().format
    })
}

/// Equal for machines whose drives read the same.
fn fingerprint(machine: &Machine) -> u64 {
    let mut hasher = DefaultHasher::new();
    for Drive { medium, .. } in &machine.hardware().drives {
        for name in medium.names() {
            let pages = medium.file(name).unwrap().pages();
            (name, pages.len()).hash(&mut hasher);
            for (index, page) in pages.iter().enumerate() {
                if let Page::Data(bytes) = page {
                    (index, record::checksum(bytes)).hash(&mut hasher);
                }
            }
        }
    }
    hasher.finish()
}

impl Specimen {
    /// Directory dN of the archive becomes drive N.
    fn load(state: &'static str, names: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let volumes = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/volumes");
        let unpacked = Command::new("tar")
            .args(["--no-same-owner", "-xzf"])
            .arg(volumes.join(format!("format-1-{state}.tar.gz")))
            .current_dir(&folder)
            .status();
        assert!(unpacked.unwrap().success());
        let machine = Machine::new(0);
        for _ in fs::read_dir(&folder).unwrap() {
            let drive = machine.add_drive(DRIVE_BYTES);
            let directory = folder.path().join(format!("d{drive}"));
            load_files(&directory, &mut machine.hardware().drives[drive].medium);
        }
        let files = names.iter().map(|&name| (name.into(), content(name)));
        Self {
            state,
            machine,
            files: files.collect(),
        }
    }

    fn assert_whole(&self, mount: &Mount) {
        let files = files_in(mount);
        assert_eq!(
            Vec::from_iter(files.keys()),
            Vec::from_iter(self.files.keys())
        );
        for (name, expected) in &self.files {
            let found = read(&mount.fs, (files[name], 0), expected.len() + 1).unwrap();
            assert!(found == *expected, "{name} has wrong bytes");
        }
    }

    /// Lets a mount that has all its drives finish its work, and ends it.
    fn assert_recovers(&self, machine: &Machine, mut mount: Mount) -> Status {
        self.assert_whole(&mount);
        mount.await_health();
        self.assert_whole(&mount);
        let status = mount.jobs.status();
        assert!(status.jobs.is_empty(), "{status:#?}");
        assert!(status.members.iter().all(|it| !it.leaving), "{status:#?}");
        assert_eq!(status.tolerance, status.m, "{status:#?}");
        mount.unmount().unwrap();
        for member in &status.members {
            let drive = drive_at(member.path.as_ref()).unwrap();
            assert_eq!(label_formats(machine, drive), [FORMAT_VERSION; 2]);
        }
        status
    }

    fn assert_next_mount_recovers(&self, machine: &Machine) -> Status {
        let machine = machine.copy();
        self.assert_recovers(&machine, machine.mounted())
    }

    /// Mounts a copy without one drive, lets it do what work it can, and plugs the drive back in.
    fn mount_without(&self, machine: &Machine, away: usize) -> (Machine, Mount) {
        let machine = machine.without(&[away]);
        let mut mount = machine.mounted();
        assert!(mount.settle_until(|_| true));
        self.assert_whole(&mount);
        machine.cure();
        (machine, mount)
    }

    /// Cuts the power in the first writable mount, after each of these counts of changes and syncs
    /// until the mount gets through, and checks each new state that the drives are left in.
    fn after_power_cuts(
        &self,
        first_mount: FirstMount,
        counts: impl Iterator<Item = u32>,
        check: impl Fn(&Machine),
    ) {
        let mut seen = BTreeSet::new();
        for count in counts {
            let crashed = first_mount.run(&self.machine, count);
            if !crashed.has_crashed() {
                break;
            }
            for seed in (0..TEARING_SEEDS).map(|seed| u64::from(count) * TEARING_SEEDS + seed) {
                let torn = crashed.copy();
                torn.hardware().random.seed(seed);
                torn.restart(true);
                if seen.insert(fingerprint(&torn)) {
                    assert!(
                        catch_unwind(AssertUnwindSafe(|| check(&torn))).is_ok(),
                        "{}, {first_mount:?}: crash_in {count}, tearing seed {seed}",
                        self.state
                    );
                }
            }
        }
        assert!(seen.len() > 1, "the power cuts changed nothing");
    }
}

#[derive(Clone, Copy, Debug)]
enum FirstMount {
    WithAll,
    Without(usize),
    /// The drive returns once the others have done their work.
    JoinedBy(usize),
}

impl FirstMount {
    /// Returns a copy of the machine, as the crash left it.
    fn run(self, before: &Machine, crash_in: u32) -> Machine {
        let machine = match self {
            Self::WithAll => before.copy(),
            Self::Without(drive) | Self::JoinedBy(drive) => before.without(&[drive]),
        };
        machine.hardware().crash_in = Some(crash_in);
        let outcome = machine.mount(Options::default()).and_then(|mut mount| {
            mount.settle_until(|_| true);
            if let Self::JoinedBy(drive) = self {
                machine.hardware().drives[drive].cure();
                mount.settle_until(|_| true);
            }
            mount.unmount()
        });
        if !machine.has_crashed() {
            outcome.unwrap();
        }
        machine
    }
}

/// Runs the power cuts on each specimen, with each of its drives as the absent one.
fn with_each_absence(
    first_mount: impl Fn(usize) -> FirstMount,
    check: impl Fn(&Specimen, &Machine, usize),
) {
    for specimen in specimens() {
        let drive_count = specimen.machine.hardware().drives.len();
        for away in 0..drive_count {
            let counts = match std::env::var_os("TWILLFS_EVERY_CUT") {
                Some(_) => (0..).step_by(1),
                None => {
                    ((away * WRITES_PER_SAMPLE / drive_count) as u32..).step_by(WRITES_PER_SAMPLE)
                }
            };
            println!("{} without drive {away}", specimen.state);
            specimen.after_power_cuts(first_mount(away), counts, |machine| {
                check(&specimen, machine, away);
            });
        }
    }
}

#[test]
fn the_crashed_specimen_has_files_in_its_journal_alone() {
    let machine = crashed().machine;
    for drive in &mut machine.hardware().drives {
        drive.medium.tamper(FileName::Journal, &Change::Truncate(0));
    }
    let files = files_in(&machine.mount(read_only()).unwrap());
    assert_eq!(Vec::from_iter(files.keys()), FIRST_FILES);
}

#[test]
fn the_degraded_specimen_has_a_stale_member() {
    let status = degraded().machine.mount(read_only()).unwrap().jobs.status();
    assert_eq!(status.members[1].state, MemberState::Stale);
}

#[test]
fn the_replace_resumes_half_way_and_ends_without_the_old_member() {
    let specimen = replacing();
    let mount = specimen.machine.mounted();
    let before = mount.jobs.status();
    assert_eq!(before.jobs[0].kind, JobKind::Replace);
    assert!(before.members[1].used_bytes > 0 && before.members[3].used_bytes > 0);
    let after = specimen.assert_recovers(&specimen.machine, mount);
    let members = after.members.iter().map(|member| member.id);
    assert_eq!(Vec::from_iter(members), [0, 2, 3]);
}

#[test]
fn the_reshape_resumes_half_way_and_ends_with_the_new_parity() {
    let specimen = reshaping();
    let mount = specimen.machine.mounted();
    assert_eq!(mount.jobs.status().jobs[0].kind, JobKind::Reshape);
    let parities = BTreeSet::from_iter(mount.segments().iter().map(|it| it.layout.m()));
    assert_eq!(parities, [1, 2].into());
    let after = specimen.assert_recovers(&specimen.machine, mount);
    assert_eq!(after.tolerance, 2);
}

#[test]
fn a_read_only_mount_reads_every_file_and_writes_nothing() {
    for specimen in specimens() {
        let trace = specimen.machine.hardware().trace.finish();
        let mut mount = specimen.machine.mount(read_only()).unwrap();
        specimen.assert_whole(&mount);
        assert!(mount.settle_until(|_| true));
        mount.volume.committer.commit_periodically();
        mount.unmount().unwrap();
        assert_eq!(specimen.machine.hardware().trace.finish(), trace);
    }
}

#[test]
fn a_writable_mount_leaves_a_healthy_volume_of_the_current_format() {
    for specimen in specimens() {
        let machine = &specimen.machine;
        let status = specimen.assert_recovers(machine, machine.mounted());
        for member in status.members {
            let survivors = machine.without(&[drive_at(member.path.as_ref()).unwrap()]);
            specimen.assert_whole(&survivors.mount(read_only()).unwrap());
        }
        assert_eq!(machine.mounted().repairs_of_a_scrub(), 0);
    }
}

#[test]
fn a_power_cut_at_any_write_of_the_first_mount_loses_neither_a_file_nor_a_job() {
    let end_state = |status: Status| {
        let members = status.members.iter().map(|member| member.id);
        (Vec::from_iter(members), status.tolerance)
    };
    for specimen in specimens() {
        let uncut = end_state(specimen.assert_next_mount_recovers(&specimen.machine));
        specimen.after_power_cuts(FirstMount::WithAll, 0.., |machine| {
            assert_eq!(
                end_state(specimen.assert_next_mount_recovers(machine)),
                uncut
            );
        });
    }
}

#[test]
fn a_member_that_missed_the_cut_mount_can_return_at_the_next_or_during_it() {
    with_each_absence(FirstMount::Without, |specimen, machine, away| {
        specimen.assert_next_mount_recovers(machine);
        let (machine, mount) = specimen.mount_without(machine, away);
        specimen.assert_recovers(&machine, mount);
    });
}

#[test]
fn a_member_that_misses_the_mount_after_the_cut_can_return_during_it_or_at_the_next() {
    with_each_absence(
        |_| FirstMount::WithAll,
        |specimen, machine, away| {
            let (machine, mount) = specimen.mount_without(machine, away);
            specimen.assert_next_mount_recovers(&machine);
            specimen.assert_recovers(&machine, mount);
        },
    );
}

#[test]
fn a_power_cut_while_a_late_member_joins_the_first_mount_loses_nothing() {
    with_each_absence(FirstMount::JoinedBy, |specimen, machine, _| {
        specimen.assert_next_mount_recovers(machine);
    });
}
