//! Walks the volume, and makes each file again.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{
    self as sys, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags,
};

use super::marks::LostRanges;
use crate::base::{Buffer, PAGE};
use crate::fs::{Errno, Filesystem, Node, Seek, node_id};
use crate::member::is_full;
use crate::meta::FIRST_COOKIE;
use crate::meta::format::{InodeId, Listed, Time};
use crate::snapshots;
use crate::volume::{Error, Options, Volume};

const CHUNK_BYTES: usize = 1 << 20;
const ENTRIES_AT_A_TIME: usize = 256;
/// Each level holds a descriptor.
const DEEPEST_LEVEL: usize = 900;
const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

#[derive(Debug, Default)]
pub struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// Paths from the volume's root. Each is copied with holes for what could not be read.
    pub damaged_files: Vec<String>,
    /// Names that the destination refused. Each has a warning.
    pub unwritten: u64,
    pub warnings: Vec<String>,
    pub snapshot_count: usize,
}

enum Failure {
    Reading,
    Writing(io::Error),
}

impl From<Errno> for Failure {
    fn from(_: Errno) -> Self {
        Self::Reading
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Writing(error)
    }
}

impl From<rustix::io::Errno> for Failure {
    fn from(errno: rustix::io::Errno) -> Self {
        Self::Writing(errno.into())
    }
}

type Outcome = Result<(), Failure>;

struct Extraction<'a> {
    fs: &'a Filesystem,
    root: &'a OwnedFd,
    to: &'a Path,
    /// The first copy of each file with several names, and what it lacks.
    linked: HashMap<InodeId, (PathBuf, LostRanges)>,
    /// The damaged files of the folders that are being copied.
    unmarked: Vec<(OsString, LostRanges)>,
    ancestors: HashSet<InodeId>,
    report: Extracted,
}

/// With no snapshot, the live files.
pub fn extract(
    directories: &[PathBuf],
    options: Options,
    snapshot: Option<&str>,
    to: &Path,
) -> Result<Extracted, Error> {
    let unusable =
        |error: io::Error| Error::other(format!("cannot extract to {}: {error}", to.display()));
    if std::fs::read_dir(to).is_ok_and(|mut entries| {
        entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != "lost+found"))
    }) {
        return Err(Error::other(format!(
            "{} is not empty; extract to a new or empty directory",
            to.display()
        )));
    }
    let absolute = |path: &Path| {
        path.ancestors()
            .find_map(|path| std::path::absolute(path).ok()?.canonicalize().ok())
    };
    if let Some(member) = directories.iter().find(|member| {
        member
            .canonicalize()
            .is_ok_and(|member| absolute(to).is_some_and(|to| to.starts_with(member)))
    }) {
        return Err(Error::other(format!(
            "{} is inside the member {}; extract somewhere else",
            to.display(),
            member.display()
        )));
    }
    let volume = Volume::open(
        directories,
        Options {
            salvage: true,
            ..options
        },
    )?;
    let fs = &Filesystem::new(Arc::clone(&volume));
    let top = match snapshot {
        Some(name) => node_id::in_snapshot(
            snapshots::find(fs, name).inspect_err(|_| volume.close())?,
            InodeId::ROOT,
        ),
        None => InodeId::ROOT,
    };
    let root = std::fs::create_dir_all(to).and_then(|()| Ok(sys::open(to, FOLDER, Mode::empty())?));
    let extracted = root.and_then(|root| {
        let mut extraction = Extraction {
            fs,
            root: &root,
            to,
            linked: HashMap::new(),
            unmarked: Vec::new(),
            ancestors: HashSet::new(),
            report: Extracted {
                snapshot_count: fs.with_timeline(|it| it.count()),
                ..Extracted::default()
            },
        };
        let outcome = extraction.copy_children(top, &root, Path::new(""));
        extraction.note(Path::new("."), outcome)?;
        sys::syncfs(&root)?;
        Ok(extraction.report)
    });
    volume.close();
    extracted.map_err(unusable)
}

impl Extraction<'_> {
    /// Only a full destination stops the extraction.
    fn note(&mut self, path: &Path, outcome: Outcome) -> io::Result<()> {
        match outcome {
            Ok(()) => {}
            Err(Failure::Writing(error)) if is_full(&error) => return Err(error),
            Err(Failure::Writing(error)) => {
                self.report.unwritten += 1;
                let warning = format!("cannot write {}: {error}", path.display());
                self.report.warnings.push(warning);
            }
            Err(Failure::Reading) => {
                let path = path.to_string_lossy().into_owned();
                self.report.damaged_files.push(path);
            }
        }
        Ok(())
    }

    fn copy_children(&mut self, directory: InodeId, folder: &OwnedFd, path: &Path) -> Outcome {
        let of_outer_folders = self.unmarked.len();
        let outcome = self.copy_entries(directory, folder, path);
        for (name, lost) in self.unmarked.split_off(of_outer_folders) {
            self.note(
                &path.join(&name),
                lost.mark(folder, &name).map_err(Into::into),
            )?;
        }
        outcome
    }

    /// Fails if any bytes are lost.
    fn note_loss(&mut self, name: &OsStr, lost: LostRanges) -> Outcome {
        if lost.is_empty() {
            return Ok(());
        }
        self.unmarked.push((name.into(), lost));
        Err(Failure::Reading)
    }

    fn copy_entries(&mut self, directory: InodeId, folder: &OwnedFd, path: &Path) -> Outcome {
        let mut after = FIRST_COOKIE - 1;
        loop {
            let mut entries: Vec<Listed> = Vec::new();
            let listed = self.fs.list(directory, after, |cookie, entry| {
                after = cookie;
                entries.push(entry.clone());
                entries.len() < ENTRIES_AT_A_TIME
            });
            for entry in &entries {
                let name = OsStr::from_bytes(&entry.name);
                let outcome = self.copy_node(entry.inode, folder, name, &path.join(name));
                self.note(&path.join(name), outcome)?;
            }
            listed?;
            if entries.len() < ENTRIES_AT_A_TIME {
                return Ok(());
            }
        }
    }

    fn copy_node(&mut self, id: InodeId, folder: &OwnedFd, name: &OsStr, path: &Path) -> Outcome {
        if let Some((first, lost)) = self.linked.get(&id) {
            sys::linkat(self.root, first, folder, name, AtFlags::empty())?;
            return self.note_loss(name, lost.clone());
        }
        let mut lost = LostRanges::default();
        let node = self.fs.attributes(id)?;
        let private = Mode::RUSR | Mode::WUSR;
        let filled = match FileType::from_raw_mode(node.inode.mode) {
            FileType::Directory => self.copy_directory(id, folder, name, path),
            FileType::Symlink => Ok(sys::symlinkat(&self.fs.read_link(id)?[..], folder, name)?),
            FileType::RegularFile => {
                let file = sys::openat(
                    folder,
                    name,
                    OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC,
                    private,
                )?;
                self.report.files += 1;
                (self.copy_data(&node, &file.into(), &mut lost))
                    .and_then(|()| self.note_loss(name, lost.clone()))
            }
            special => Ok(sys::mknodat(
                folder,
                name,
                special,
                private,
                node.inode.device.into(),
            )?),
        };
        let is_copied =
            filled.is_ok() || (matches!(filled, Err(Failure::Reading)) && !lost.is_empty());
        if is_copied && node.inode.links > 1 && !node.inode.is_directory() {
            self.linked.insert(id, (path.into(), lost));
        }
        if let Err(Failure::Writing(error)) = self.copy_attributes(&node, folder, name, path) {
            self.report.warnings.push(format!(
                "cannot set all the attributes of {}: {error}",
                path.display()
            ));
        }
        filled
    }

    fn copy_directory(
        &mut self,
        id: InodeId,
        folder: &OwnedFd,
        name: &OsStr,
        path: &Path,
    ) -> Outcome {
        if self.ancestors.len() == DEEPEST_LEVEL || !self.ancestors.insert(id) {
            return Err(io::Error::other("it is nested too deeply").into());
        }
        let made = sys::mkdirat(folder, name, Mode::RWXU).or_else(|errno| {
            if name == "lost+found" {
                Ok(())
            } else {
                Err(errno)
            }
        });
        let inner =
            made.and_then(|()| sys::openat(folder, name, FOLDER | OFlags::NOFOLLOW, Mode::empty()));
        let outcome = inner
            .map_err(Failure::from)
            .and_then(|inner| self.copy_children(id, &inner, path));
        self.ancestors.remove(&id);
        outcome
    }

    fn copy_data(&mut self, node: &Node, file: &File, lost: &mut LostRanges) -> Outcome {
        let (fs, mut buffer, mut position) = (self.fs, Buffer::dirty(CHUNK_BYTES), 0);
        file.set_len(node.inode.size)?;
        loop {
            let start = fs.seek(node.id, position, Seek::Data);
            let data = match start.and_then(|start| Ok(start..fs.seek(node.id, start, Seek::Hole)?))
            {
                Ok(data) => data,
                Err(Errno(libc::ENXIO)) => return Ok(()),
                Err(_) => {
                    lost.push(position..node.inode.size.max(position));
                    return Ok(());
                }
            };
            position = data.end;
            for offset in data.step_by(CHUNK_BYTES) {
                let chunk = &mut buffer[..CHUNK_BYTES.min((position - offset) as usize)];
                if !self.copy_range(node.id, offset, chunk, file)? {
                    for (page, offset) in chunk.chunks_mut(PAGE).zip((offset..).step_by(PAGE)) {
                        if !self.copy_range(node.id, offset, page, file)? {
                            lost.push(offset..offset + page.len() as u64);
                        }
                    }
                }
            }
        }
    }

    /// Returns whether it could be read.
    fn copy_range(
        &mut self,
        id: InodeId,
        offset: u64,
        buffer: &mut [u8],
        file: &File,
    ) -> io::Result<bool> {
        let Ok(length) = self.fs.read(id, offset, buffer) else {
            return Ok(false);
        };
        self.report.bytes += length as u64;
        file.write_all_at(&buffer[..length], offset).map(|()| true)
    }

    fn copy_attributes(
        &self,
        Node { id, inode }: &Node,
        folder: &OwnedFd,
        name: &OsStr,
        path: &Path,
    ) -> Outcome {
        let (uid, gid) = (
            Uid::from_raw_unchecked(inode.uid),
            Gid::from_raw_unchecked(inode.gid),
        );
        // Only root can give files away. Set-id bits must not pass to whoever is extracting.
        let owned = sys::chownat(
            folder,
            name,
            Some(uid),
            Some(gid),
            AtFlags::SYMLINK_NOFOLLOW,
        )
        .is_ok();
        let mut outcome = Ok(());
        for attribute in self.fs.attribute_names(*id)? {
            let value = self.fs.attribute(*id, &attribute)?;
            outcome = outcome.and(sys::lsetxattr(
                self.to.join(path),
                &attribute[..],
                &value,
                XattrFlags::empty(),
            ));
        }
        if inode.kind() != libc::S_IFLNK {
            sys::chmodat(
                folder,
                name,
                Mode::from_raw_mode(inode.mode & if owned { 0o7777 } else { 0o1777 }),
                AtFlags::empty(),
            )?;
        }
        let time = |time: Time| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanoseconds.into(),
        };
        let times = Timestamps {
            last_access: time(inode.accessed),
            last_modification: time(inode.modified),
        };
        sys::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(outcome?)
    }
}
