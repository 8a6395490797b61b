//! Finds the first difference between a volume and a model.

use std::fmt::Debug;
use std::time::SystemTime;

use super::model::{Model, Node};
use super::operation::read;
use crate::fs::{Errno, Filesystem, Seek, node_id};
use crate::meta::format::{InodeId, Time};

/// How much of the holes around data is read too.
const MARGIN_BYTES: u64 = 5000;

pub enum Difference {
    Failed(Errno),
    Differs(String),
}

impl From<Errno> for Difference {
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

type Compared = Result<(), Difference>;

fn same<T: PartialEq + Debug>(what: &str, found: T, expected: T) -> Compared {
    let differs = || Difference::Differs(format!("{what}: {found:?}, not {expected:?}"));
    (found == expected).then_some(()).ok_or_else(differs)
}

pub fn compare(fs: &Filesystem, model: &Model) -> Result<(), String> {
    // The model of one directory knows nothing of the snapshots.
    let roots = match model.root {
        InodeId::ROOT => snapshot_roots(fs).map_err(|errno| format!("the snapshots: {errno}"))?,
        _ => Vec::new(),
    };
    if !roots
        .iter()
        .map(|it| &it.0)
        .eq(model.snapshots.iter().map(|it| &it.0))
    {
        return Err(format!("the snapshots are {roots:?}"));
    }
    compare_files(fs, model)?;
    (roots.iter().zip(&model.snapshots)).try_for_each(|((name, root), (_, files))| {
        compare_files(fs, &files.under(*root)).map_err(|how| format!("snapshot {name}: {how}"))
    })
}

/// As a user finds them.
pub fn snapshot_roots(fs: &Filesystem) -> Result<Vec<(String, InodeId)>, Errno> {
    let mut roots = Vec::new();
    if let Some(control) = fs.lookup(InodeId::ROOT, b".twillfs")? {
        let shelf = fs
            .lookup(control.id, b"snapshots")?
            .ok_or(Errno(libc::ENOENT))?;
        fs.list(shelf.id, 2, |_, entry| {
            roots.push((String::from_utf8_lossy(&entry.name).into(), entry.inode));
            true
        })?;
    }
    Ok(roots)
}

fn compare_files(fs: &Filesystem, model: &Model) -> Result<(), String> {
    // The cheap ones first, since after a crash most of the models tried are wrong.
    for check in [inode, names, attributes, data] {
        for (&id, node) in &model.nodes {
            check(fs, model, id, node).map_err(|difference| match difference {
                Difference::Failed(errno) => format!("inode {}: {errno}", id.0),
                Difference::Differs(how) => format!("inode {}: {how}", id.0),
            })?;
        }
    }
    Ok(())
}

fn inode(fs: &Filesystem, model: &Model, id: InodeId, node: &Node) -> Compared {
    let inode = fs.attributes(id)?.inode;
    let ranges = node.content.data_ranges();
    let data_bytes = ranges.iter().map(|range| range.end - range.start).sum();
    same("mode", inode.mode, node.mode)?;
    same("uid", inode.uid, node.owner.uid)?;
    same("gid", inode.gid, node.owner.gid)?;
    same("links", inode.links as usize, model.links(id))?;
    same("size", inode.size, node.size)?;
    // A truncate that a crash cut short still holds what it has yet to free.
    if !inode.trimming {
        same("mapped bytes", inode.mapped_bytes, data_bytes)?;
    }
    let now: SystemTime = fs.volume.host.now();
    let is_recent = inode.modified.seconds == Time::from(now).seconds;
    same(
        "mtime",
        (!is_recent).then_some(inode.modified),
        node.modified,
    )
}

fn names(fs: &Filesystem, model: &Model, id: InodeId, node: &Node) -> Compared {
    if node.is(libc::S_IFLNK) {
        same("target", &fs.read_link(id)?[..], node.target)?;
    }
    if !node.is(libc::S_IFDIR) || !model.is_linked(id) {
        return Ok(());
    }
    let top = if node_id::is_live(id) {
        InodeId::ROOT
    } else {
        node_id::SHELF
    };
    let parent = model.parents(id).next().unwrap_or(top);
    let entries = node.entries.iter().map(|(&name, &child)| (name, child));
    let described = |(name, child): (&str, InodeId)| {
        let kind = model.nodes.get(&child).map_or(libc::S_IFDIR, |it| it.mode) >> 12;
        (name.as_bytes().to_vec(), child, kind)
    };
    let all = entries.chain([(".", id), ("..", parent)]);
    let mut expected: Vec<_> = all.map(described).collect();
    expected.sort();

    // Three at a time, so that listings are resumed from their cookies.
    let (mut listed, mut after) = (Vec::new(), 0);
    while listed.len() <= expected.len() {
        let before = listed.len();
        fs.list(id, after, |cookie, entry| {
            listed.push((entry.name.clone(), entry.inode, u32::from(entry.kind)));
            after = cookie;
            listed.len() < before + 3
        })?;
        if listed.len() < before + 3 {
            break;
        }
    }
    listed.sort();
    same("listing", &listed, &expected)?;

    let mut with_nodes = Vec::new();
    fs.list_nodes(id, 0, |_, name, node| {
        with_nodes.push((name.to_vec(), node.id, node.inode.mode >> 12));
        true
    })?;
    for (name, child, _) in &with_nodes {
        let found = fs.lookup(id, name)?.map(|node| node.id);
        fs.forget(*child, if name.starts_with(b".") { 1 } else { 2 });
        same("lookup", found, Some(*child))?;
    }
    with_nodes.sort();
    same("listing with nodes", &with_nodes, &expected)
}

fn attributes(fs: &Filesystem, _: &Model, id: InodeId, node: &Node) -> Compared {
    let names = node.attributes.keys().map(|name| name.as_bytes().to_vec());
    same("attributes", fs.attribute_names(id)?, names.collect())?;
    for (name, &value) in &node.attributes {
        same(name, fs.attribute(id, name.as_bytes())? == value, true)?;
    }
    Ok(())
}

fn data(fs: &Filesystem, _: &Model, id: InodeId, node: &Node) -> Compared {
    let (mut position, mut compared) = (0, 0);
    for range in node.content.data_ranges() {
        same("data", fs.seek(id, position, Seek::Data)?, range.start)?;
        position = range.end;
        if range.end <= compared {
            continue;
        }
        same("hole", fs.seek(id, range.start, Seek::Hole)?, range.end)?;
        let start = range.start.saturating_sub(MARGIN_BYTES).max(compared);
        compared = (range.end + MARGIN_BYTES).min(node.size);
        let found = read(fs, (id, start), (compared - start) as usize)?;
        if found != node.content.read(start..compared) {
            let how = format!("wrong bytes in {start}..{compared}");
            return Err(Difference::Differs(how));
        }
    }
    if node.is(libc::S_IFREG) {
        let more = fs.seek(id, position, Seek::Data);
        same("more data", more, Err(Errno(libc::ENXIO)))?;
    }
    Ok(())
}
