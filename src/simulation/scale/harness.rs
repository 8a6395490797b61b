//! What the phases share: their settings, the measure of a mount, and the form of a figure.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::daemon::Service;
use crate::fs::{Filesystem, NewNode};
use crate::meta::format::InodeId;
use crate::volume::Volume;

pub const MEMBER_COUNT: usize = 6;
pub const FILES_PER_DIRECTORY: u64 = 1000;

#[derive(Clone, Copy)]
pub enum Size {
    Small,
    Large,
}

pub fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use scripts/bench-scale"))
}

impl Size {
    pub fn chosen() -> Self {
        match &*setting("TWILLFS_SCALE_SIZE") {
            "small" => Self::Small,
            "large" => Self::Large,
            other => panic!("{other} is neither small nor large"),
        }
    }

    pub fn pick<T>(self, small: T, large: T) -> T {
        match self {
            Self::Small => small,
            Self::Large => large,
        }
    }

    pub fn member_path(self, benchmark: &str, position: usize) -> PathBuf {
        let folder = PathBuf::from(setting("TWILLFS_SCALE_DIR"));
        folder.join(format!("{benchmark}-{}-{position}", self.name()))
    }

    pub fn member_paths(self, benchmark: &str) -> Vec<PathBuf> {
        let path = |position| self.member_path(benchmark, position);
        (0..MEMBER_COUNT).map(path).collect()
    }

    /// In the form that scripts/bench/medians.py reads.
    pub fn report(self, figure: &str, value: f64) {
        println!("figure\t{figure}\t{}\t{value:.3}", self.name());
    }

    pub fn report_peak_memory(self, figure: &str) {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM"));
        let kibibytes = line.and_then(|line| line.split_whitespace().nth(1)?.parse::<f64>().ok());
        self.report(&format!("{figure}, peak MiB"), kibibytes.unwrap() / 1024.0);
    }

    pub fn report_metadata(self, volume: &Volume) {
        let bytes = volume.mirror.used_bytes();
        self.report("metadata, MiB", bytes as f64 / f64::from(1 << 20));
    }

    /// Opens a volume as a mount does, and reports the cost.
    pub fn mount(self, figure: &str, open: impl FnOnce() -> Arc<Volume>) -> Service {
        let began = Instant::now();
        let volume = open();
        let opened = began.elapsed();
        let service = serve(volume);
        self.report(&format!("{figure}, ms"), milliseconds(began.elapsed()));
        self.report(&format!("{figure}, open alone, ms"), milliseconds(opened));
        self.report_peak_memory(figure);
        service
    }

    fn name(self) -> &'static str {
        self.pick("small", "large")
    }
}

pub fn serve(volume: Arc<Volume>) -> Service {
    assert!(volume.space.is_writable());
    Service::run(volume, Box::new(drop)).unwrap()
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn drop_kernel_caches() {
    rustix::fs::sync();
    std::fs::write("/proc/sys/vm/drop_caches", "3").expect("the rights of root");
}

/// Scrambled, so that names and inodes are in different orders.
pub fn file_name(index: u64) -> String {
    format!("{:08x}", (index as u32).wrapping_mul(2_654_435_761))
}

pub fn directory_of(index: u64) -> InodeId {
    InodeId(InodeId::ROOT.0 + 1 + index / FILES_PER_DIRECTORY * (FILES_PER_DIRECTORY + 1))
}

pub fn inode_of(index: u64) -> InodeId {
    InodeId(directory_of(index).0 + 1 + index % FILES_PER_DIRECTORY)
}

pub fn make(fs: &Filesystem, directory: InodeId, name: &str, kind: u32) -> InodeId {
    let new = NewNode {
        mode: kind | 0o755,
        ..NewNode::default()
    };
    let id = fs.make(directory, Some(name.as_bytes()), &new).unwrap().id;
    fs.forget(id, 1);
    id
}

/// For a new volume, with each index in turn.
pub fn make_numbered_file(fs: &Filesystem, index: u64) -> InodeId {
    if index.is_multiple_of(FILES_PER_DIRECTORY) {
        make(fs, InodeId::ROOT, &format!("dir{index}"), libc::S_IFDIR);
    }
    let id = make(fs, directory_of(index), &file_name(index), libc::S_IFREG);
    assert_eq!(id, inode_of(index));
    id
}
