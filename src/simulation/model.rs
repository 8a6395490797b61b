//! A filesystem in memory, as simple as can be. Cloning one is cheap, so every state can be kept.

use std::collections::BTreeMap;
use std::sync::Arc;

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_ISGID, S_ISUID};

use super::content::Content;
use super::operation::{Answer, Name, Operation, Place, Position, noise};
use crate::fs::node_id::beside;
use crate::fs::{Errno, Owner, RenameMode, Result, Seek, SetMode};
use crate::meta::format::{InodeId, Time};

pub const LARGEST_FILE_BYTES: u64 = 1 << 60;

#[derive(Clone, Default)]
pub struct Node {
    pub mode: u32,
    pub owner: Owner,
    pub size: u64,
    /// `None` when it comes from the clock.
    pub modified: Option<Time>,
    pub content: Content,
    pub target: &'static [u8],
    pub entries: BTreeMap<Name, InodeId>,
    pub attributes: BTreeMap<Name, &'static [u8]>,
    pub references: u32,
}

#[derive(Clone)]
pub struct Model {
    pub nodes: BTreeMap<InodeId, Arc<Node>>,
    pub next_inode: u64,
    pub root: InodeId,
    /// Oldest first.
    pub snapshots: Vec<(String, Arc<Model>)>,
}

fn require(condition: bool, errno: i32) -> Result<()> {
    condition.then_some(()).ok_or(Errno(errno))
}

fn check_name(name: Name) -> Result<()> {
    require(name.len() <= 255, libc::ENAMETOOLONG)?;
    require(!name.is_empty() && !name.contains('/'), libc::EINVAL)
}

fn check_attribute_name(name: Name) -> Result<()> {
    require(name.len() <= 255, libc::ERANGE)?;
    require(name.starts_with("user."), libc::EOPNOTSUPP)
}

fn end_of(offset: u64, length: u64) -> Result<u64> {
    require(offset + length <= LARGEST_FILE_BYTES, libc::EFBIG).map(|()| offset + length)
}

impl Node {
    pub fn is(&self, kind: u32) -> bool {
        self.mode & S_IFMT == kind
    }

    fn seek(&self, offset: u64, wanted: Seek) -> Result<u64> {
        require(offset < self.size, libc::ENXIO)?;
        let ranges = self.content.data_ranges();
        match (wanted, ranges.iter().find(|range| range.end > offset)) {
            (Seek::Data, Some(next)) => Ok(next.start.max(offset)),
            (Seek::Data, None) => Err(Errno(libc::ENXIO)),
            (Seek::Hole, Some(here)) if here.start <= offset => Ok(here.end),
            (Seek::Hole, _) => Ok(offset),
        }
    }
}

impl Model {
    pub fn new() -> Self {
        Self::below(InodeId::ROOT)
    }

    /// Of one directory in the root, which was made as the root is.
    pub fn below(id: InodeId) -> Self {
        let root = Node {
            mode: S_IFDIR | 0o755,
            owner: Owner {
                uid: rustix::process::geteuid().as_raw(),
                gid: rustix::process::getegid().as_raw(),
            },
            ..Node::default()
        };
        Self {
            nodes: [(id, Arc::new(root))].into(),
            next_inode: id.0 + 1,
            root: id,
            snapshots: Vec::new(),
        }
    }

    /// The directory of each of its names.
    pub fn parents(&self, id: InodeId) -> impl Iterator<Item = InodeId> {
        self.nodes.iter().flat_map(move |(&parent, node)| {
            let names = node.entries.values().filter(move |&&child| child == id);
            names.map(move |_| parent)
        })
    }

    pub fn is_linked(&self, id: InodeId) -> bool {
        id == self.root || self.parents(id).next().is_some()
    }

    pub fn links(&self, id: InodeId) -> usize {
        let node = &self.nodes[&id];
        if node.is(S_IFDIR) && self.is_linked(id) {
            let children = node.entries.values().map(|child| &self.nodes[child]);
            2 + children.filter(|child| child.is(S_IFDIR)).count()
        } else {
            self.parents(id).count()
        }
    }

    /// As the next mount finds it.
    pub fn remounted(&self) -> Self {
        let mut model = self.clone();
        for (&id, _) in self.nodes.iter().filter(|(_, node)| node.references > 0) {
            model.node(id).references = 0;
        }
        model.collect_garbage();
        model
    }

    /// With a new snapshot of itself.
    pub fn snapshotted(&self, name: &str) -> Self {
        let files = Self {
            snapshots: Vec::new(),
            ..self.remounted()
        };
        let mut model = self.clone();
        model.snapshots.push((name.into(), Arc::new(files)));
        model
    }

    pub fn rolled_back(&self, snapshot: usize) -> Self {
        Self {
            nodes: self.snapshots[snapshot].1.nodes.clone(),
            snapshots: self.snapshots[..=snapshot].into(),
            ..self.clone()
        }
    }

    /// With the ids that its files have in the snapshot with this root.
    pub fn under(&self, root: InodeId) -> Self {
        let relabel = |(&id, node): (&InodeId, &Arc<Node>)| {
            let mut node = Node::clone(node);
            node.entries
                .values_mut()
                .for_each(|child| *child = beside(root, *child));
            (beside(root, id), Arc::new(node))
        };
        Self {
            nodes: self.nodes.iter().map(relabel).collect(),
            root,
            ..self.clone()
        }
    }

    /// After a clone of `length` bytes out of a snapshot.
    pub fn restored(&self, (snapshot, from): (usize, Position), to: Position, length: u64) -> Self {
        let (source, mut model) = (&self.snapshots[snapshot].1.nodes[&from.0], self.clone());
        if length > 0 {
            let target = model.modified_file(to.0, to.1 + length).expect("a file");
            target.content.copy(&source.content, from.1, to.1, length);
        }
        model
    }

    /// The answer, and the state afterwards.
    pub fn after(&self, operation: &Operation) -> Result<(Answer, Self)> {
        let mut model = self.clone();
        let answer = model.apply(operation)?;
        model.collect_garbage();
        Ok((answer, model))
    }

    fn collect_garbage(&mut self) {
        let children = self.nodes.values().flat_map(|node| node.entries.values());
        let linked: Vec<_> = children.copied().chain([self.root]).collect();
        self.nodes
            .retain(|id, node| node.references > 0 || linked.contains(id));
    }

    fn node(&mut self, id: InodeId) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&id).expect("a live inode"))
    }

    fn file(&mut self, id: InodeId) -> Result<&mut Node> {
        let node = self.node(id);
        require(!node.is(S_IFDIR), libc::EISDIR)?;
        require(node.is(S_IFREG), libc::EINVAL).map(|()| node)
    }

    fn modified_file(&mut self, id: InodeId, least_size: u64) -> Result<&mut Node> {
        let file = self.file(id)?;
        (file.size, file.modified) = (file.size.max(least_size), None);
        Ok(file)
    }

    fn check_directory(&self, id: InodeId) -> Result<()> {
        require(self.nodes[&id].is(S_IFDIR), libc::ENOTDIR)?;
        require(self.is_linked(id), libc::ENOENT)
    }

    fn entry(&self, (directory, name): Place) -> Result<Option<InodeId>> {
        check_name(name)?;
        self.check_directory(directory)?;
        Ok(self.nodes[&directory].entries.get(name).copied())
    }

    fn set_entry(&mut self, (directory, name): Place, id: Option<InodeId>) {
        let directory = self.node(directory);
        directory.modified = None;
        directory.entries.remove(name);
        directory.entries.extend(id.map(|id| (name, id)));
    }

    fn add_node(&mut self, directory: InodeId, mut node: Node) -> InodeId {
        let parent = &self.nodes[&directory];
        if parent.mode & S_ISGID != 0 {
            node.owner.gid = parent.owner.gid;
            node.mode |= if node.is(S_IFDIR) { S_ISGID } else { 0 };
        }
        let id = InodeId(self.next_inode);
        self.next_inode += 1;
        self.nodes.insert(id, Arc::new(node));
        id
    }

    fn remove(&mut self, place: Place, is_directory: bool) -> Result<()> {
        let node = &self.nodes[&self.entry(place)?.ok_or(Errno(libc::ENOENT))?];
        require(node.is(S_IFDIR) || !is_directory, libc::ENOTDIR)?;
        require(!node.is(S_IFDIR) || is_directory, libc::EISDIR)?;
        require(node.entries.is_empty(), libc::ENOTEMPTY)?;
        self.set_entry(place, None);
        Ok(())
    }

    fn check_outside(&self, directory: InodeId, moved: InodeId) -> Result<()> {
        let mut ancestry = std::iter::successors(Some(directory), |&id| self.parents(id).next());
        require(ancestry.all(|ancestor| ancestor != moved), libc::EINVAL)
    }

    fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Result<()> {
        check_name(from.1).and(check_name(to.1))?;
        let (source, target) = (self.entry(from)?, self.entry(to)?);
        let source = source.ok_or(Errno(libc::ENOENT))?;
        match mode {
            RenameMode::Exchange => require(target.is_some(), libc::ENOENT)?,
            RenameMode::Move { may_replace, .. } => {
                require(may_replace || target.is_none(), libc::EEXIST)?;
            }
        }
        if target == Some(source) {
            return Ok(());
        }
        self.check_outside(to.0, source)?;
        let left_behind = match (mode, target) {
            (RenameMode::Exchange, _) => {
                target.map_or(Ok(()), |target| self.check_outside(from.0, target))?;
                target
            }
            (RenameMode::Move { whiteout, .. }, _) => {
                if target.is_some() {
                    self.remove(to, self.nodes[&source].is(S_IFDIR))?;
                }
                whiteout.map(|owner| {
                    let node = Node {
                        mode: libc::S_IFCHR,
                        owner,
                        ..Node::default()
                    };
                    self.add_node(from.0, node)
                })
            }
        };
        self.set_entry(from, left_behind);
        self.set_entry(to, Some(source));
        Ok(())
    }

    fn clone_range(&mut self, from: Position, to: Position, length: u64) -> Result<u64> {
        let source = self.file(from.0)?.clone();
        let length = length.min(source.size.saturating_sub(from.1));
        let end = end_of(to.1, length)?;
        let overlaps = from.0 == to.0 && from.1.abs_diff(to.1) < length;
        require(!overlaps, libc::EINVAL)?;
        if length > 0 {
            let target = self.modified_file(to.0, end)?;
            target.content.copy(&source.content, from.1, to.1, length);
        }
        Ok(length)
    }

    /// After an error the model may be half changed.
    fn apply(&mut self, operation: &Operation) -> Result<Answer> {
        match *operation {
            Operation::Make {
                at,
                mode,
                umask,
                owner,
                ref target,
            } => {
                check_name(at.1)?;
                require(target.len() < 4096, libc::ENAMETOOLONG)?;
                require(self.entry(at)?.is_none(), libc::EEXIST)?;
                let umask = if mode & S_IFMT == S_IFLNK { 0 } else { umask };
                let node = Node {
                    mode: mode & !umask,
                    owner,
                    size: target.len() as u64,
                    target: noise(target),
                    ..Node::default()
                };
                let id = self.add_node(at.0, node);
                self.set_entry(at, Some(id));
                return Ok(Answer::Inode(id));
            }
            Operation::MakeUnnamed(directory) => {
                self.check_directory(directory)?;
                let node = Node {
                    mode: S_IFREG,
                    references: 1,
                    ..Node::default()
                };
                return Ok(Answer::Inode(self.add_node(directory, node)));
            }
            Operation::Link(id, at) => {
                require(self.entry(at)?.is_none(), libc::EEXIST)?;
                require(!self.nodes[&id].is(S_IFDIR), libc::EPERM)?;
                self.set_entry(at, Some(id));
                return Ok(Answer::Inode(id));
            }
            Operation::Unlink(at) => self.remove(at, false)?,
            Operation::RemoveDirectory(at) => self.remove(at, true)?,
            Operation::Rename(from, to, mode) => self.rename(from, to, mode)?,
            Operation::Write((id, offset), ref data) => {
                let file = self.modified_file(id, end_of(offset, data.len() as u64)?)?;
                file.content.write(offset, noise(data));
                file.mode &= !(S_ISUID | S_ISGID);
            }
            Operation::WriteBack((id, offset), ref data) => {
                let (end, file) = (end_of(offset, data.len() as u64)?, self.file(id)?);
                file.content.write(offset, noise(data));
                file.size = file.size.max(end);
            }
            Operation::Truncate(id, size) => {
                let file = self.modified_file(id, end_of(size, 0)?)?;
                file.content.punch(size..u64::MAX);
                file.size = size;
            }
            Operation::SetMode(id, mode) => {
                let node = self.node(id);
                node.mode = node.mode & S_IFMT | mode;
            }
            Operation::SetOwner(id, owner) => self.node(id).owner = owner,
            Operation::SetModified(id, time) => self.node(id).modified = Some(time),
            Operation::Allocate((id, offset), length, how) => {
                let end = end_of(offset, length)?;
                let file = self.modified_file(id, if how.keep_size { 0 } else { end })?;
                if how.zero {
                    file.content.punch(offset..end);
                }
            }
            Operation::Clone(from, to, length) => {
                return self.clone_range(from, to, length).map(Answer::Number);
            }
            Operation::SetAttribute(id, name, ref value, mode) => {
                check_attribute_name(name)?;
                require(value.len() <= 64 << 10, libc::E2BIG)?;
                let old = self.node(id).attributes.insert(name, noise(value));
                require(old.is_none() || mode != SetMode::Create, libc::EEXIST)?;
                require(old.is_some() || mode != SetMode::Replace, libc::ENODATA)?;
            }
            Operation::RemoveAttribute(id, name) => {
                check_attribute_name(name)?;
                let old = self.node(id).attributes.remove(name);
                require(old.is_some(), libc::ENODATA)?;
            }
            Operation::Hold(id) => self.node(id).references += 1,
            Operation::Release(id) => self.node(id).references -= 1,
            Operation::Lookup((directory, name)) => {
                check_name(name)?;
                let found = self.nodes[&directory].entries.get(name);
                return Ok(found.map_or(Answer::Nothing, |&id| Answer::Inode(id)));
            }
            Operation::Read((id, offset), length) => {
                let file = self.file(id)?;
                let range = offset.min(file.size)..(offset + length as u64).min(file.size);
                return Ok(Answer::Bytes(file.content.read(range)));
            }
            Operation::Seek((id, offset), wanted) => {
                return self.file(id)?.seek(offset, wanted).map(Answer::Number);
            }
            Operation::ReadLink(id) => {
                require(self.nodes[&id].is(S_IFLNK), libc::EINVAL)?;
                return Ok(Answer::Bytes(self.nodes[&id].target.into()));
            }
            Operation::Attribute(id, name) => {
                check_attribute_name(name)?;
                let value = self.nodes[&id].attributes.get(name);
                return Ok(Answer::Bytes(value.ok_or(Errno(libc::ENODATA))?.to_vec()));
            }
        }
        Ok(Answer::Nothing)
    }
}
