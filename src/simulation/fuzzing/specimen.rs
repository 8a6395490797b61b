//! A small volume with every kind of record, and a user who tries everything on it.

use std::sync::{LazyLock, Once};

use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use crate::base::{PAGE, record};
use crate::codec::Family;
use crate::fs::node_id::beside;
use crate::fs::{Allocation, Filesystem, Owner, RenameMode, Seek, SetMode};
use crate::jobs::Request;
use crate::member::FileName;
use crate::meta::format::{InodeId, SnapshotKind};
use crate::simulation::compare::snapshot_roots;
use crate::simulation::features::Features;
use crate::simulation::machine::Machine;
use crate::simulation::medium::{Change, Page};
use crate::simulation::mount::{DRIVE_BYTES, layout};
use crate::simulation::operation::Operation::{self, *};
use crate::snapshots::{self, Parcel};
use crate::store::Run;
use crate::volume::Options;

pub const DRIVES: usize = 3;
const ROOT: InodeId = InodeId::ROOT;
const DIRECTORY: InodeId = InodeId(2);
const FILE: InodeId = InodeId(3);
const CLONE: InodeId = InodeId(4);
const UNNAMED: InodeId = InodeId(6);

pub static SPECIMEN: LazyLock<Machine> = LazyLock::new(|| specimen(Features::default()));

/// As a crash left it: with a job, an orphan and one journal record.
pub fn specimen(features: Features) -> Machine {
    let layout = layout(Family::Cauchy, 2, 1, 4096);
    let machine = Machine::formatted_on(0, (&layout, features), &[DRIVE_BYTES; DRIVES]);
    let mount = machine.mount(Options::default()).expect("mounting");
    let volume = &mount.volume;
    let play = |operation: Operation| drop(operation.play(&mount.fs).expect("filling"));
    play(make(ROOT, "directory", S_IFDIR));
    play(make(DIRECTORY, "file", S_IFREG));
    play(make(ROOT, "clone", S_IFREG));
    play(make(ROOT, "symlink", S_IFLNK));
    play(MakeUnnamed(ROOT));
    play(Link(FILE, (ROOT, "link")));
    play(SetAttribute(FILE, "user.a", 0..4, SetMode::Any));
    for (file, data) in [(FILE, 0..20_000), (UNNAMED, 0..9000), (FILE, 9..99)] {
        play(Write((file, 100), data));
        volume.buffer.flush().expect("flushing");
    }
    play(Clone((FILE, 50), (CLONE, 7), 9000));
    let take = |name| {
        mount
            .fs
            .take_snapshot(name, SnapshotKind::Manual, 0)
            .expect("a snapshot")
    };
    for (name, offset) in [("kept", 200), ("deleted", 300)] {
        take(name);
        play(Write((FILE, offset), 0..50));
        play(make(DIRECTORY, name, S_IFREG));
    }
    mount
        .jobs
        .delete_snapshots(&["deleted".into()])
        .expect("deleting");
    let run = Run {
        page: 0,
        bytes: 20_000,
    };
    let lost = [(run, vec![0..999, 5000..6000])];
    (volume
        .ledger
        .record_damage(mount.segments()[0].id, &lost, false))
    .expect("recording");
    mount.jobs.submit(Request::Scrub).expect("a job");
    play(Write((CLONE, 500), 0..20));
    volume.committer.sync().expect("syncing");
    machine.copy()
}

fn make(directory: InodeId, name: &'static str, kind: u32) -> Operation {
    Make {
        at: (directory, name),
        mode: kind | 0o755,
        umask: 0,
        owner: Owner::default(),
        target: 0..usize::from(kind == S_IFLNK),
    }
}

pub fn page(machine: &Machine, drive: usize, file: FileName, index: usize) -> Vec<u8> {
    let hardware = machine.hardware();
    let file = hardware.drives[drive].file(file).expect("a file");
    file.page(index).bytes().to_vec()
}

pub fn put_pages(machine: &Machine, drive: usize, file: FileName, first: usize, bytes: &[u8]) {
    let medium = &mut machine.hardware().drives[drive].medium;
    for (index, page) in (first..).zip(bytes.chunks(PAGE)) {
        medium.tamper(file, &Change::Write(index, Page::of(page)));
    }
}

/// Changes the payload of a sealed record, and seals it again.
pub fn resealed(sealed: &[u8], change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let magic = sealed.first_chunk().expect("a page");
    let mut payload = record::unseal(magic, sealed).expect("a record").to_vec();
    change(&mut payload);
    record::seal_bytes(magic, &payload).to_vec()
}

/// The fuzzer's hook aborts on every panic, even one of redb's that becomes an error.
fn overlook_contained_panics() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !crate::meta::panic_is_contained() {
                hook(panic);
            }
        }));
    });
}

/// Anything may fail, and nothing may panic or hang. Returns whether the volume mounted.
pub fn exercise(machine: &Machine) -> bool {
    overlook_contained_panics();
    let Ok(mut mount) = machine.mount(Options::default()) else {
        return false;
    };
    let mut work = |request: Request| {
        let _ = mount.jobs.submit(request);
        (0..24).all(|_| mount.worker.step());
        mount.jobs.status();
        mount.fs.clone()
    };
    let fs = work(Request::Scrub);
    (ROOT.0..=UNNAMED.0).for_each(|id| use_inode(&fs, InodeId(id)));
    let _ = fs.sync();
    for (_, root) in snapshot_roots(&fs).unwrap_or_default() {
        (ROOT.0..=UNNAMED.0).for_each(|id| use_inode(&fs, beside(root, InodeId(id))));
    }
    let (name, since, token) = ("kept".into(), None, None);
    let _ = snapshots::send(&fs, &Parcel { name, since, token }, std::io::sink());
    let _ = snapshots::diff(&fs, ("kept", None), &mut |_| Ok(()));
    let _ = snapshots::find(&fs, "kept").and_then(|it| fs.begin_rollback(it));
    work(Request::Compact);
    let _ = mount.unmount();
    true
}

fn use_inode(fs: &Filesystem, id: InodeId) {
    let _ = fs.list_nodes(id, 0, |_, _, _| true);
    let _ = fs.attribute_names(id);
    let size = fs.attributes(id).map_or(0, |node| node.inode.size);
    let punch = Allocation {
        zero: true,
        keep_size: false,
    };
    let operations = [
        Lookup((id, "..")),
        Read((id, 0), 70_000),
        Read((id, size.saturating_sub(9)), 99),
        Operation::Seek((id, 0), Seek::Data),
        Operation::Seek((id, 100), Seek::Hole),
        ReadLink(id),
        Attribute(id, "user.a"),
        Write((id, 300), 0..99),
        Clone((id, 0), (CLONE, 30_000), 9000),
        Allocate((id, 900), 999, punch),
        Truncate(id, 4000),
        Link(id, (ROOT, "another")),
        make(id, "new", S_IFDIR),
        Rename((ROOT, "directory"), (id, "new"), RenameMode::Exchange),
        RemoveDirectory((id, "new")),
        Unlink((ROOT, "another")),
        Unlink((id, "file")),
    ];
    for operation in operations {
        let _ = operation.play(fs);
    }
}
