//! Every release must open the frozen volumes under tests/volumes.
//!
//! A frozen volume is never replaced. For a new format version, extend `write_specimen` and run the
//! tests with `TWILLFS_FREEZE` set to a folder for the new archives.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::base::{Host, record};
use crate::codec::Family;
use crate::crypto::Cipher;
use crate::fs::{Filesystem, NewAttributes, NewNode, NewTime, Origin, Owner, Privileges, SetMode};
use crate::jobs::{JobKind, Jobs, Request, VolumeState};
use crate::member::label::{FORMAT_VERSION, MAGIC};
use crate::member::{Access, Directory, Disk, Label, LocalDirectory, MemberId};
use crate::meta::format::{InodeId, SnapshotKind, Time};
use crate::simulation::features::{Features, PASSPHRASE, keeper};
use crate::snapshots;
use crate::store::{Compression, Donor, Run, Segment, SegmentId};
use crate::volume::{self, Blueprint, Options, Shape, Volume};

const FROZEN: [&str; 4] = [
    "format-1.tar.gz",
    "format-2.tar.gz",
    "format-2-zstd-aes.tar.gz",
    "format-2-lz4-chacha.tar.gz",
];
const MEMBER_COUNT: usize = 6;
/// Those in the frozen volumes. It must not grow with the store's own list.
const FAMILIES: [Family; 6] = [
    Family::Rdp,
    Family::EvenOdd,
    Family::Liberation,
    Family::BlaumRoth,
    Family::Star,
    Family::Cauchy,
];
/// Two whole stripes and a short one.
const FILE_BYTES: usize = 30_000;
const FAR_OFFSET: u64 = 1 << 40;
const OLD_TIME: Time = Time {
    seconds: -86_400,
    nanoseconds: 123_456_789,
};
const OWNER: Owner = Owner {
    uid: 1000,
    gid: 2000,
};
const ROOT: InodeId = InodeId::ROOT;

/// Gives the volume a made-up path to remember.
struct Renamed(LocalDirectory, PathBuf);

impl Directory for Renamed {
    fn path(&self) -> &Path {
        &self.1
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        self.0.open(access)
    }
}

fn directories(folder: &Path) -> Vec<Arc<dyn Directory>> {
    let directory = |name: String| {
        Renamed(
            LocalDirectory(folder.join(&name)),
            Path::new("/volume").join(name),
        )
    };
    (0..MEMBER_COUNT)
        .map(|index| Arc::new(directory(format!("d{index}"))) as _)
        .collect()
}

fn features(name: &str) -> Features {
    match name {
        "format-2-zstd-aes.tar.gz" => Features::BOTH,
        "format-2-lz4-chacha.tar.gz" => Features {
            compression: Compression::Lz4,
            cipher: Some(Cipher::ChaCha20Poly1305),
        },
        _ => Features::default(),
    }
}

fn open(
    (folder, name): (&Path, &str),
    seed: u64,
    read_only: bool,
) -> Result<Arc<Filesystem>, volume::Error> {
    Volume::open_on(
        directories(folder),
        Options {
            read_only,
            keeper: features(name).cipher.map(|_| keeper(PASSPHRASE)),
            ..Options::default()
        },
        Arc::new(Host::simulated(seed)),
    )
    .map(Filesystem::new)
}

fn content(name: &str) -> Vec<u8> {
    let seed = name.bytes().map(usize::from).sum::<usize>();
    (0..FILE_BYTES)
        .map(|index| ((index * index + seed * index) % 251) as u8)
        .collect()
}

fn make(fs: &Filesystem, directory: InodeId, name: &str, mode: u32) -> InodeId {
    let target: &[u8] = if mode & libc::S_IFMT == libc::S_IFLNK {
        b"../rdp"
    } else {
        b""
    };
    let new = NewNode {
        mode,
        device: 0x0103,
        owner: OWNER,
        target,
        umask: 0,
    };
    fs.make(directory, Some(name.as_bytes()), &new).unwrap().id
}

fn write_file(fs: &Filesystem, directory: InodeId, name: &str, offset: u64) -> InodeId {
    let id = make(fs, directory, name, libc::S_IFREG | 0o640);
    fs.write(id, offset, &content(name), Origin::Call(Privileges::Keep))
        .unwrap();
    id
}

/// Every code and every kind of record, left as a crash would leave them.
fn write_specimen(folder: &Path, name: &str) {
    (0..MEMBER_COUNT)
        .for_each(|index| std::fs::create_dir(folder.join(format!("d{index}"))).unwrap());
    let layout = |family| {
        Shape {
            k: Some(3),
            m: None,
            family: Some(family),
            strip_bytes: Some(4096),
        }
        .layout(MEMBER_COUNT)
        .unwrap()
    };
    let blueprint = Blueprint {
        name: "frozen".parse().unwrap(),
        ..features(name).blueprint()
    };
    volume::format(
        &directories(folder),
        (&layout(Family::Cauchy), &blueprint),
        &Arc::new(Host::simulated(1)),
    )
    .unwrap();
    let fs = open((folder, name), 2, false).unwrap();
    for family in FAMILIES {
        fs.volume
            .membership
            .change_config(|config| config.layout = layout(family))
            .unwrap();
        write_file(&fs, ROOT, &family.to_string(), 0);
    }
    let inner = make(&fs, ROOT, "inner", libc::S_IFDIR | 0o2750);
    let sparse = write_file(&fs, inner, "sparse", FAR_OFFSET);
    fs.set_attribute(sparse, b"user.colour", b"ochre", SetMode::Any, &|_| true)
        .unwrap();
    fs.set_attributes(
        sparse,
        &NewAttributes {
            modified: Some(NewTime::At(OLD_TIME)),
            ..NewAttributes::default()
        },
    )
    .unwrap();
    fs.link(sparse, ROOT, b"linked \xff").unwrap();
    make(&fs, inner, "symlink", libc::S_IFLNK | 0o777);
    make(&fs, inner, "device", libc::S_IFCHR | 0o600);
    let unlinked = write_file(&fs, ROOT, "unlinked", 0);
    fs.volume.buffer.flush().unwrap();
    fs.set_attributes(
        unlinked,
        &NewAttributes {
            size: Some(9),
            ..NewAttributes::default()
        },
    )
    .unwrap();
    fs.remove(ROOT, b"unlinked", false).unwrap();
    let clone = make(&fs, inner, "clone", libc::S_IFREG | 0o640);
    fs.clone_range((sparse, FAR_OFFSET), (clone, 0), u64::MAX)
        .unwrap();

    leave_snapshots(&fs, inner);
    let (jobs, _) = Jobs::new(Arc::clone(&fs)).unwrap();
    jobs.submit(Request::Scrub).unwrap();
    let ledger = &fs.volume.ledger;
    let segment = ledger.segments_from(SegmentId(0), 1).unwrap().remove(0);
    let run = Run {
        page: 77,
        bytes: 4096,
    };
    (ledger.record_damage(segment.id, &[(run, vec![0..9, 99..999])], false)).unwrap();
    let donors = vec![Donor {
        shard: 1,
        member: MemberId(99),
    }];
    ledger
        .save_segment(&Segment {
            owed: 1,
            donors,
            ..(*segment).clone()
        })
        .unwrap();
    fs.volume.committer.commit().unwrap();
    write_file(&fs, ROOT, "journaled", 0);
    fs.volume.committer.sync().unwrap();
    assert_eq!(jobs.status().counters.journal_records, 1);
    fs.volume.close();
}

/// One has a file that is gone since, and one has yet to be swept.
fn leave_snapshots(fs: &Filesystem, directory: InodeId) {
    write_file(fs, directory, "former", 0);
    for name in ["kept", "deleted"] {
        fs.take_snapshot(name, SnapshotKind::Manual, 1_700_000_000)
            .unwrap();
    }
    let former = fs.lookup(directory, b"former").unwrap().unwrap().id;
    fs.remove(directory, b"former", false).unwrap();
    fs.forget(former, 2);
    fs.delete_snapshot(snapshots::find(fs, "deleted").unwrap())
        .unwrap();
    fs.set_schedule("24h".parse().unwrap()).unwrap();
}

fn check_snapshots(fs: &Filesystem) {
    let path = [".twillfs", "snapshots", "kept", "inner", "former"];
    let former = path.into_iter().fold(ROOT, |id, name| {
        fs.lookup(id, name.as_bytes()).unwrap().unwrap().id
    });
    let mut bytes = vec![0; FILE_BYTES];
    assert!(fs.read(former, 0, &mut bytes) == Ok(FILE_BYTES) && bytes == content("former"));
    assert_eq!(
        fs.with_timeline(|it| (it.count(), it.calendar.schedule.to_string())),
        (1, "24h".into())
    );
}

fn check_specimen(fs: &Filesystem, name: &str) {
    if name != FROZEN[0] {
        check_snapshots(fs);
    }
    let is_compressed = fs.volume.ledger.totals().saved_bytes() > 0;
    assert_eq!(
        is_compressed,
        features(name).compression != Compression::Off
    );
    let find = |directory, name: &[u8]| fs.lookup(directory, name).unwrap().unwrap();
    let read = |id, offset| {
        let mut bytes = vec![0xff; FILE_BYTES];
        assert_eq!(fs.read(id, offset, &mut bytes), Ok(FILE_BYTES));
        bytes
    };
    for name in FAMILIES
        .map(|family| family.to_string())
        .into_iter()
        .chain(["journaled".into()])
    {
        assert!(
            read(find(ROOT, name.as_bytes()).id, 0) == content(&name),
            "{name}"
        );
    }
    let inner = find(ROOT, b"inner");
    assert_eq!(
        (inner.inode.mode, inner.inode.uid, inner.inode.gid),
        (libc::S_IFDIR | 0o2750, OWNER.uid, OWNER.gid)
    );
    let mut names = Vec::new();
    let listed = fs.list(inner.id, 0, |_, entry| {
        names.push(String::from_utf8(entry.name.clone()).unwrap());
        true
    });
    assert_eq!(
        (listed, names.join(" ")),
        (Ok(()), ". .. sparse symlink device clone".into())
    );
    let sparse = find(inner.id, b"sparse");
    assert_eq!(sparse, find(ROOT, b"linked \xff"));
    assert_eq!((sparse.inode.links, sparse.inode.modified), (2, OLD_TIME));
    assert_eq!(
        fs.attribute(sparse.id, b"user.colour").unwrap(),
        &b"ochre"[..]
    );
    assert!(
        read(sparse.id, 0) == [0; FILE_BYTES] && read(sparse.id, FAR_OFFSET) == content("sparse")
    );
    assert!(read(find(inner.id, b"clone").id, 0) == content("sparse"));
    assert_eq!(
        fs.read_link(find(inner.id, b"symlink").id).unwrap(),
        &b"../rdp"[..]
    );
    assert_eq!(find(inner.id, b"device").inode.device, 0x0103);
    assert_eq!(fs.lookup(ROOT, b"unlinked"), Ok(None));
}

fn tar(arguments: &[&str], archive: &Path, folder: &Path) {
    let status = Command::new("tar")
        .arg("-C")
        .arg(folder)
        .arg("-zf")
        .arg(archive)
        .args(arguments)
        .status();
    assert!(status.unwrap().success());
}

fn thaw(name: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    tar(
        &["-x", "--no-same-owner"],
        &Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/volumes")
            .join(name),
        folder.path(),
    );
    folder
}

#[test]
fn a_volume_written_now_holds_what_the_frozen_ones_do() {
    for name in &FROZEN[1..] {
        let folder = TempDir::new().unwrap();
        write_specimen(folder.path(), name);
        if let Some(archives) = std::env::var_os("TWILLFS_FREEZE") {
            let arguments = ["-c", "--sort=name", "--numeric-owner", "--mtime=@0", "."];
            tar(&arguments, &Path::new(&archives).join(name), folder.path());
        }
        check_specimen(&open((folder.path(), name), 3, true).unwrap(), name);
    }
}

#[test]
fn frozen_volumes_open_whole_and_finish_what_they_had_begun() {
    for name in FROZEN {
        let folder = thaw(name);
        let fs = open((folder.path(), name), 3, false).unwrap();
        let (jobs, mut worker) = Jobs::new(Arc::clone(&fs)).unwrap();
        assert!(
            jobs.status()
                .jobs
                .iter()
                .any(|it| it.kind == JobKind::Scrub)
        );
        let inodes = fs.inode_count().unwrap();
        while worker.step() {}
        let status = jobs.status();
        assert_eq!(
            (status.state, status.counters.repaired_blocks),
            (VolumeState::Healthy, 0)
        );
        assert!(status.last_scrub.is_some());
        assert_eq!(fs.inode_count(), Ok(inodes - 1));
        check_specimen(&fs, name);
    }
}

#[test]
fn frozen_volumes_open_with_any_two_members_lost() {
    let pairs = (0..MEMBER_COUNT).flat_map(|second| (0..second).map(move |first| [first, second]));
    for (name, lost) in pairs.flat_map(|pair| FROZEN.map(|name| (name, pair))) {
        let folder = thaw(name);
        lost.iter().for_each(|index| {
            std::fs::remove_dir_all(folder.path().join(format!("d{index}"))).unwrap()
        });
        check_specimen(&open((folder.path(), name), 3, true).unwrap(), name);
    }
}

#[test]
fn a_newer_format_or_an_unknown_incompatible_feature_is_refused_and_a_compatible_one_is_not() {
    let open_relabelled = |change: fn(&mut Label)| {
        let folder = thaw(FROZEN[0]);
        let path = folder.path().join("d2/label.1");
        let mut label = Label::parse(&std::fs::read(&path).unwrap()).unwrap();
        change(&mut label);
        std::fs::write(path, record::seal(&MAGIC, &label)).unwrap();
        open((folder.path(), FROZEN[0]), 3, false)
            .map(drop)
            .map_err(|error| error.to_string())
    };
    let newer = open_relabelled(|label| label.format = FORMAT_VERSION + 1).unwrap_err();
    assert!(
        newer.contains("d2: it has format version") && newer.contains("upgrade twillfs"),
        "{newer}"
    );
    let unknown = open_relabelled(|label| label.incompatible_features = 1 << 40).unwrap_err();
    assert!(
        unknown.contains("0x10000000000") && unknown.contains("upgrade twillfs"),
        "{unknown}"
    );
    assert_eq!(
        open_relabelled(|label| label.compatible_features = 1 << 40),
        Ok(())
    );
}
