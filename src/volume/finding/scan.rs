//! Looks for labels, with a thread for each place, since any disk may hang.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Instant;

use super::hints;
use crate::member::Access;
use crate::member::bucket::{Terms, is_url};
use crate::member::label::LabelError;
use crate::member::{Label, LocalDirectory, Mount, MountTable, is_absence};
use crate::volume::{Options, directory_at};

/// Below the top of a filesystem.
const LEVELS: usize = 2;
/// A folder with more than this holds files, and not disks.
const MOST_ENTRIES: usize = 20_000;
/// The kernel's own, and those on other machines.
const PASSED_OVER: &str = "autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs \
    efivarfs erofs fusectl hugetlbfs mqueue nfsd nsfs proc pstore rpc_pipefs securityfs selinuxfs \
    squashfs sysfs tracefs 9p afs ceph cifs glusterfs lustre nfs nfs4 smb3";

/// For reading a bucket whoever holds it. Only an opening for writing would fence them.
pub(super) const LOOKING: Terms = Terms {
    takeover: true,
    size_bytes: None,
};

/// A directory with a label.
#[derive(Clone, Debug)]
pub struct Sighted {
    pub path: PathBuf,
    pub label: Label,
    /// `None` if its label does not say.
    pub is_at_home: Option<bool>,
    /// It is root's or this user's, or this user has used it. Anyone can leave a label in /tmp.
    pub is_trusted: bool,
    pub(super) is_in_use: bool,
    identity: (u64, u64),
    /// Where one directory shows at several paths, the lowest is used.
    rank: (bool, bool, usize),
}

enum News {
    Member(Box<Sighted>),
    /// Nothing is there, or a directory with no label.
    Vacant(PathBuf),
    Unreadable(PathBuf, LabelError),
    Done,
}

pub struct Scan {
    channel: (Sender<News>, Receiver<News>),
    running: usize,
    hints: Vec<PathBuf>,
    asked: BTreeSet<PathBuf>,
    /// Every path at which a label has been read.
    labelled: BTreeSet<PathBuf>,
    pub sighted: Vec<Sighted>,
    pub vacant: BTreeSet<PathBuf>,
    pub unreadable: Vec<(PathBuf, LabelError)>,
}

impl Sighted {
    pub fn at(path: &Path) -> Result<Self, LabelError> {
        if is_url(path) {
            return Self::in_bucket(path);
        }
        let directory = LocalDirectory(path.into());
        let disk = directory.open_unlocked()?;
        let (label, about) = (Label::read(&*disk)?, fs::metadata(path)?);
        let is_elsewhere = label.home.is_some_and(|it| it.path != disk.home().path);
        let is_read_only = rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_err();
        Ok(Self {
            path: path.into(),
            label,
            is_at_home: label.is_at_home(disk.home()),
            is_trusted: [0, rustix::process::geteuid().as_raw()].contains(&about.uid()),
            is_in_use: directory.is_in_use(),
            identity: (about.dev(), about.ino()),
            rank: (is_elsewhere, is_read_only, path.as_os_str().len()),
        })
    }

    fn in_bucket(url: &Path) -> Result<Self, LabelError> {
        let options = Options {
            terms: LOOKING,
            ..Options::default()
        };
        let disk = directory_at(url, &options).open(Access::Read)?;
        let label = Label::read(&*disk)?;
        Ok(Self {
            path: url.into(),
            label,
            is_at_home: label.is_at_home(disk.home()),
            is_trusted: true,
            is_in_use: false,
            identity: (u64::MAX, disk.home().path),
            rank: (false, false, 0),
        })
    }

    /// Whether it is the same directory as any of them.
    pub fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| other.identity == self.identity)
    }
}

fn look_at(path: &Path) -> News {
    match Sighted::at(path) {
        Ok(sighted) => News::Member(Box::new(sighted)),
        Err(LabelError::Absent) => News::Vacant(path.into()),
        Err(LabelError::Io(error)) if is_absence(&error) => News::Vacant(path.into()),
        Err(error) => News::Unreadable(path.into(), error),
    }
}

/// It follows no link, and enters no other mount.
fn walk(folder: &Path, levels: usize, mounts: &BTreeSet<PathBuf>, news: &Sender<News>) {
    if LocalDirectory(folder.into()).has_label() {
        return drop(news.send(look_at(folder)));
    }
    let entries = (levels > 0).then(|| fs::read_dir(folder));
    for entry in entries
        .into_iter()
        .flatten()
        .flatten()
        .take(MOST_ENTRIES)
        .flatten()
    {
        if !mounts.contains(&entry.path()) && entry.file_type().is_ok_and(|it| it.is_dir()) {
            walk(&entry.path(), levels - 1, mounts, news);
        }
    }
}

/// FUSE filesystems with a type of their own are views of others, or remote.
fn is_local(mount: &Mount) -> bool {
    let kind = mount.kind.to_string_lossy();
    !kind.starts_with("fuse.") && !PASSED_OVER.split(' ').any(|it| it == kind)
}

impl Scan {
    /// Of the hinted paths, and the top levels of every local filesystem.
    pub fn begin() -> Self {
        let mut scan = Self {
            channel: channel(),
            running: 0,
            hints: hints::read(),
            asked: BTreeSet::new(),
            labelled: BTreeSet::new(),
            sighted: Vec::new(),
            vacant: BTreeSet::new(),
            unreadable: Vec::new(),
        };
        scan.ask(scan.hints.clone());
        let table = MountTable::read();
        let all = Arc::new(BTreeSet::from_iter(
            table.iter().map(|it| it.mountpoint.clone()),
        ));
        for top in all
            .iter()
            .filter(|it| table.holding(it).is_some_and(is_local))
        {
            let (top, all) = (top.clone(), Arc::clone(&all));
            scan.start(move |news| walk(&top, LEVELS, &all, news));
        }
        scan
    }

    /// Returns whether any of them is new.
    pub fn ask(&mut self, paths: impl IntoIterator<Item = PathBuf>) -> bool {
        let known = self.asked.len();
        for path in paths
            .into_iter()
            .filter(|path| path.is_absolute() || is_url(path))
        {
            if self.asked.insert(path.clone()) {
                self.start(move |news| drop(news.send(look_at(&path))));
            }
        }
        self.asked.len() > known
    }

    /// Returns whether every place has answered.
    pub fn wait_until(&mut self, deadline: Instant) -> bool {
        while self.running > 0 {
            let left = deadline.saturating_duration_since(Instant::now());
            match self.channel.1.recv_timeout(left) {
                Ok(News::Member(sighted)) => self.note(*sighted),
                Ok(News::Vacant(path)) => drop(self.vacant.insert(path)),
                Ok(News::Unreadable(path, error)) => {
                    self.unreadable.retain(|it| it.0 != path);
                    self.unreadable.push((path, error));
                }
                Ok(News::Done) => self.running -= 1,
                Err(_) => return false,
            }
        }
        true
    }

    pub fn has_answered(&self, path: &Path) -> bool {
        self.labelled.contains(path)
    }

    fn start(&mut self, work: impl FnOnce(&Sender<News>) + Send + 'static) {
        let news = self.channel.0.clone();
        let started = std::thread::Builder::new()
            .name("search".into())
            .spawn(move || {
                work(&news);
                let _ = news.send(News::Done);
            });
        self.running += usize::from(started.is_ok());
    }

    fn note(&mut self, mut new: Sighted) {
        self.labelled.insert(new.path.clone());
        new.is_trusted |= self.hints.contains(&new.path);
        match self
            .sighted
            .iter_mut()
            .find(|it| it.identity == new.identity)
        {
            None => self.sighted.push(new),
            Some(known) => {
                let is_trusted = known.is_trusted || new.is_trusted;
                if (new.rank, &new.path) < (known.rank, &known.path) {
                    *known = new;
                }
                known.is_trusted = is_trusted;
            }
        }
    }
}
