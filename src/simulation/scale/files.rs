//! The cost of a mount and of each operation, among 1 million files and among 10 million.

use std::fs::File;
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::{Advice, fadvise};

use super::harness::{
    Size, directory_of, drop_kernel_caches, file_name, inode_of, make, make_numbered_file, serve,
};
use crate::fs::{Filesystem, Origin, Privileges, RenameMode};
use crate::meta::FIRST_COOKIE;
use crate::meta::format::InodeId;
use crate::volume::{self, Options, Shape, Volume};

const WITH_DATA_ONE_IN: u64 = 16;
const DATA: [u8; 100] = [7; 100];
const SAMPLE: usize = 2000;
/// For the operations that take milliseconds.
const SMALL_SAMPLE: usize = 100;

fn file_count(size: Size) -> u64 {
    size.pick(1_000_000, 10_000_000)
}

fn open(size: Size) -> Arc<Volume> {
    Volume::open(&size.member_paths("files"), Options::default()).unwrap()
}

fn write(fs: &Filesystem, id: InodeId) {
    (fs.write(id, 0, &DATA, Origin::Call(Privileges::Keep))).unwrap();
}

/// Distinct files, whose indexes leave this remainder. With 0 they have data.
fn sample(size: Size, remainder: u64, count: usize) -> Vec<u64> {
    let mut indexes = Vec::new();
    while indexes.len() < count {
        let group = fastrand::u64(..file_count(size) / WITH_DATA_ONE_IN);
        let index = group * WITH_DATA_ONE_IN + remainder;
        indexes.extend(Some(index).filter(|index| !indexes.contains(index)));
    }
    indexes
}

fn metadata_files(size: Size) -> impl Iterator<Item = File> {
    let paths = size.member_paths("files").into_iter();
    paths.map(|path| File::open(path.join("meta")).unwrap())
}

/// Each operation begins with none of the metadata in the kernel's cache. The names end as they
/// began, so that this can be repeated.
#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn cold() {
    let size = Size::chosen();
    drop_kernel_caches();
    let service = size.mount("mount", || open(size));
    let fs = &*service.fs;
    let time = |name: &str, indexes: &[u64], operation: &dyn Fn(u64)| {
        for file in metadata_files(size) {
            fadvise(file, 0, None, Advice::DontNeed).unwrap();
        }
        let began = Instant::now();
        indexes.iter().copied().for_each(operation);
        fs.volume.committer.commit().unwrap();
        let microseconds = began.elapsed().as_secs_f64() * 1e6 / indexes.len() as f64;
        size.report(&format!("{name}, µs"), microseconds);
    };
    time("lookup", &sample(size, 0, SAMPLE), &|index| {
        let found = fs.lookup(directory_of(index), file_name(index).as_bytes());
        fs.forget(found.unwrap().unwrap().id, 1);
    });
    time("getattr", &sample(size, 0, SAMPLE), &|index| {
        fs.attributes(inode_of(index)).unwrap();
    });
    time("read", &sample(size, 0, SAMPLE), &|index| {
        let mut out = [0; DATA.len()];
        fs.read(inode_of(index), 0, &mut out).unwrap();
        assert_eq!(out, DATA);
    });
    time("readdir", &sample(size, 0, SMALL_SAMPLE), &|index| {
        let mut ids = Vec::new();
        let listed = fs.list_nodes(directory_of(index), 0, |cookie, _, node| {
            ids.extend((cookie >= FIRST_COOKIE).then_some(node.id));
            true
        });
        listed.unwrap();
        ids.into_iter().for_each(|id| fs.forget(id, 1));
    });
    time("write", &sample(size, 0, SAMPLE), &|index| {
        write(fs, inode_of(index))
    });
    time("fsync", &sample(size, 0, SMALL_SAMPLE), &|index| {
        write(fs, inode_of(index));
        fs.sync().unwrap();
    });
    let rename = |index, from: &str, to: &str| {
        let mode = RenameMode::Move {
            may_replace: false,
            whiteout: None,
        };
        let [from, to] = [from, to].map(|name| (directory_of(index), name.as_bytes()));
        fs.rename(from, to, mode).unwrap();
    };
    // Each has a sample of its own, which the one before has not brought into memory.
    let unused_name = |index| file_name(index + file_count(size));
    let [renamed, unlinked, created] = [1, 2, 3].map(|it| sample(size, it, SAMPLE));
    let unlink = |index, name: String| {
        let directory = directory_of(index);
        let node = fs.lookup(directory, name.as_bytes()).unwrap().unwrap();
        fs.remove(directory, name.as_bytes(), false).unwrap();
        fs.forget(node.id, 1);
    };
    let create = |index, name: String| {
        make(fs, directory_of(index), &name, libc::S_IFREG);
    };
    time("rename", &renamed, &|it| {
        rename(it, &file_name(it), &unused_name(it))
    });
    time("unlink", &unlinked, &|it| unlink(it, file_name(it)));
    time("create", &created, &|it| create(it, unused_name(it)));
    size.report_peak_memory("operations");
    (renamed.into_iter()).for_each(|it| rename(it, &unused_name(it), &file_name(it)));
    (unlinked.into_iter()).for_each(|it| create(it, file_name(it)));
    (created.into_iter()).for_each(|it| unlink(it, unused_name(it)));
    service.stop().unwrap();
}

#[test]
#[ignore = "a phase of scripts/bench-scale"]
fn build() {
    let (size, began) = (Size::chosen(), Instant::now());
    volume::create(
        &size.member_paths("files"),
        &Shape::default(),
        &Default::default(),
    )
    .unwrap();
    let service = serve(open(size));
    for index in 0..file_count(size) {
        let id = make_numbered_file(&service.fs, index);
        if index.is_multiple_of(WITH_DATA_ONE_IN) {
            write(&service.fs, id);
        }
    }
    service.stop().unwrap();
    size.report("build, s", began.elapsed().as_secs_f64());
    size.report_peak_memory("build");
    size.report_metadata(&service.fs.volume);
}
