//! The operations of the `fs` layer as data, and how each is played on a volume.

use std::ops::Range;

use super::content::NOISE;
use crate::fs::{
    Allocation, Filesystem, NewAttributes, NewNode, NewTime, Node, Origin, Owner, Privileges,
    RenameMode, Result, Seek, SetMode,
};
use crate::meta::format::{InodeId, Time};

pub type Name = &'static str;
/// A directory, and a name in it.
pub type Place = (InodeId, Name);
/// A file, and an offset in it.
pub type Position = (InodeId, u64);
/// Stands for these bytes of the noise.
pub type Noise = Range<usize>;

#[derive(Clone, Debug)]
pub enum Operation {
    Make {
        at: Place,
        mode: u32,
        umask: u32,
        owner: Owner,
        target: Noise,
    },
    /// Makes a file with no name in this directory, and holds it.
    MakeUnnamed(InodeId),
    Link(InodeId, Place),
    Unlink(Place),
    RemoveDirectory(Place),
    Rename(Place, Place, RenameMode),
    Write(Position, Noise),
    /// A write of mapped pages, which leaves the times alone.
    WriteBack(Position, Noise),
    Truncate(InodeId, u64),
    SetMode(InodeId, u32),
    SetOwner(InodeId, Owner),
    SetModified(InodeId, Time),
    Allocate(Position, u64, Allocation),
    Clone(Position, Position, u64),
    SetAttribute(InodeId, Name, Noise, SetMode),
    RemoveAttribute(InodeId, Name),
    /// Takes a reference, as an open file does.
    Hold(InodeId),
    Release(InodeId),
    Lookup(Place),
    Read(Position, usize),
    Seek(Position, Seek),
    ReadLink(InodeId),
    Attribute(InodeId, Name),
}

#[derive(PartialEq, Eq)]
pub enum Answer {
    Nothing,
    Inode(InodeId),
    Number(u64),
    Bytes(Vec<u8>),
}

impl std::fmt::Debug for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Nothing => f.write_str("nothing"),
            Self::Inode(id) => id.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Bytes(bytes) => {
                let checksum = crate::base::record::checksum(bytes);
                write!(f, "{} bytes with checksum {checksum:x}", bytes.len())
            }
        }
    }
}

pub fn noise(range: &Noise) -> &'static [u8] {
    &NOISE[range.clone()]
}

pub fn read(fs: &Filesystem, (id, offset): Position, length: usize) -> Result<Vec<u8>> {
    let mut out = vec![0xee; length];
    let count = fs.read(id, offset, &mut out)?;
    out.truncate(count);
    Ok(out)
}

impl Operation {
    pub fn is_query(&self) -> bool {
        use Operation::*;
        matches!(
            self,
            Hold(_) | Release(_) | Lookup(_) | Read(..) | Seek(..) | ReadLink(_) | Attribute(..)
        )
    }

    pub fn play(&self, fs: &Filesystem) -> Result<Answer> {
        let nothing = |()| Answer::Nothing;
        let forgotten = |node: Node| {
            fs.forget(node.id, 1);
            Answer::Inode(node.id)
        };
        let set = |id, change: &dyn Fn(&mut NewAttributes<'_>)| {
            let mut new = NewAttributes::default();
            change(&mut new);
            fs.set_attributes(id, &new).map(|_| Answer::Nothing)
        };
        let bytes = |(directory, name): Place| (directory, name.as_bytes());
        match *self {
            Self::Make {
                at: (directory, name),
                mode,
                umask,
                owner,
                ref target,
            } => {
                let new = NewNode {
                    mode,
                    umask,
                    owner,
                    target: noise(target),
                    device: 0,
                };
                let made = fs.make(directory, Some(name.as_bytes()), &new);
                made.map(forgotten)
            }
            Self::MakeUnnamed(directory) => {
                let new = NewNode {
                    mode: libc::S_IFREG,
                    ..NewNode::default()
                };
                Ok(Answer::Inode(fs.make(directory, None, &new)?.id))
            }
            Self::Link(id, (directory, name)) => {
                fs.link(id, directory, name.as_bytes()).map(forgotten)
            }
            Self::Unlink((directory, name)) | Self::RemoveDirectory((directory, name)) => {
                let is_directory = matches!(self, Self::RemoveDirectory(_));
                let removed = fs.remove(directory, name.as_bytes(), is_directory);
                removed.map(nothing)
            }
            Self::Rename(from, to, mode) => fs.rename(bytes(from), bytes(to), mode).map(nothing),
            Self::Write((id, offset), ref data) => {
                let origin = Origin::Call(Privileges::Drop {
                    is_in_group: &|_| false,
                });
                fs.write(id, offset, noise(data), origin).map(nothing)
            }
            Self::WriteBack((id, offset), ref data) => fs
                .write(id, offset, noise(data), Origin::EarlierMapping)
                .map(nothing),
            Self::Truncate(id, size) => set(id, &|new| new.size = Some(size)),
            Self::SetMode(id, mode) => set(id, &|new| new.mode = Some(mode)),
            Self::SetOwner(id, Owner { uid, gid }) => {
                set(id, &|new| (new.uid, new.gid) = (Some(uid), Some(gid)))
            }
            Self::SetModified(id, time) => set(id, &|new| new.modified = Some(NewTime::At(time))),
            Self::Allocate((id, offset), length, how) => {
                fs.allocate(id, offset, length, how).map(nothing)
            }
            Self::Clone(from, to, length) => fs.clone_range(from, to, length).map(Answer::Number),
            Self::SetAttribute(id, name, ref value, mode) => fs
                .set_attribute(id, name.as_bytes(), noise(value), mode, &|_| true)
                .map(nothing),
            Self::RemoveAttribute(id, name) => {
                fs.remove_attribute(id, name.as_bytes()).map(nothing)
            }
            Self::Hold(id) => fs.lookup(id, b".").map(|_| Answer::Nothing),
            Self::Release(id) => {
                fs.forget(id, 1);
                Ok(Answer::Nothing)
            }
            Self::Lookup((directory, name)) => {
                let found = fs.lookup(directory, name.as_bytes())?;
                Ok(found.map_or(Answer::Nothing, forgotten))
            }
            Self::Read(at, length) => read(fs, at, length).map(Answer::Bytes),
            Self::Seek((id, offset), wanted) => fs.seek(id, offset, wanted).map(Answer::Number),
            Self::ReadLink(id) => Ok(Answer::Bytes(fs.read_link(id)?.into())),
            Self::Attribute(id, name) => {
                Ok(Answer::Bytes(fs.attribute(id, name.as_bytes())?.into()))
            }
        }
    }
}
