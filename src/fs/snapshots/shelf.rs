//! One tree of the live files, `.twillfs/snapshots`, and the snapshots in that.

use crate::fs::node_id::{self, CONTROL, CONTROL_NAME, SHELF, SHELF_NAME};
use crate::fs::transaction::Transaction;
use crate::fs::{Errno, Node, Result};
use crate::meta::FIRST_COOKIE;
use crate::meta::format::{Generation, Inode, InodeId, Listed, Time};

pub(in crate::fs) fn directory_entry(inode: InodeId, name: &str) -> Listed {
    Listed {
        inode,
        kind: (libc::S_IFDIR >> 12) as u8,
        name: name.into(),
    }
}

impl Transaction<'_> {
    pub(in crate::fs) fn node(&mut self, id: InodeId) -> Result<Node> {
        let inode = match id {
            CONTROL | SHELF => self.shelf_inode(id)?,
            _ if node_id::is_live(id) => self.at(id, Self::inode)?,
            _ => self.at(id, |state, id| {
                let (inode, as_of) = (state.inode(id)?, state.tables.as_of.unwrap_or_default());
                // It tells a file from one of an earlier snapshot with the same tag.
                let generation = inode.generation.wrapping_add(as_of.0);
                Ok(Inode {
                    generation,
                    ..inode
                })
            })?,
        };
        Ok(Node { id, inode })
    }

    /// A directory that has not been removed.
    pub(in crate::fs) fn require_directory(&mut self, id: InodeId) -> Result<()> {
        match id {
            CONTROL | SHELF => self.shelf_inode(id).map(drop),
            _ => self.at(id, Self::directory).map(drop),
        }
    }

    pub(in crate::fs) fn parent(&mut self, directory: InodeId) -> Result<InodeId> {
        self.require_directory(directory)?;
        match directory {
            CONTROL => Ok(InodeId::ROOT),
            SHELF => Ok(CONTROL),
            _ if node_id::is_snapshot_root(directory) => Ok(SHELF),
            _ => self.at(directory, |state, id| {
                let link = state.tables.links(id, 1)?.pop();
                Ok(node_id::beside(
                    directory,
                    link.map_or(InodeId::ROOT, |it| it.0),
                ))
            }),
        }
    }

    pub(in crate::fs) fn child(
        &mut self,
        directory: InodeId,
        name: &[u8],
    ) -> Result<Option<InodeId>> {
        let timeline = &self.tables.timeline;
        let has_shelf = timeline.count() > 0;
        Ok(match directory {
            CONTROL => (has_shelf && name == SHELF_NAME.as_bytes()).then_some(SHELF),
            SHELF => (str::from_utf8(name)
                .ok()
                .and_then(|name| timeline.named(name)))
            .map(|it| node_id::in_snapshot(it, InodeId::ROOT)),
            _ => match self.at(directory, |state, id| Ok(state.tables.entry(id, name)?))? {
                Some(entry) => Some(node_id::beside(directory, entry.inode)),
                None => {
                    (has_shelf && directory == InodeId::ROOT && name == CONTROL_NAME.as_bytes())
                        .then_some(CONTROL)
                }
            },
        })
    }

    /// Up to `limit` entries with cookies above `after`, which is that of `..` or later.
    pub(in crate::fs) fn entries(
        &mut self,
        directory: InodeId,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Listed)>> {
        match directory {
            CONTROL => {
                let shelf = (FIRST_COOKIE, directory_entry(SHELF, SHELF_NAME));
                Ok(Vec::from_iter((after < FIRST_COOKIE).then_some(shelf)))
            }
            SHELF => {
                let first = Generation((after - (FIRST_COOKIE - 1)).try_into().unwrap_or(u32::MAX));
                let listed = self.tables.timeline.listed(first..).take(limit);
                Ok(Vec::from_iter(listed.map(|(generation, snapshot)| {
                    let root = node_id::in_snapshot(generation, InodeId::ROOT);
                    (
                        FIRST_COOKIE + u64::from(generation.0),
                        directory_entry(root, &snapshot.name),
                    )
                })))
            }
            _ => {
                let mut entries = self.at(directory, |state, id| {
                    Ok(state.tables.list(id, after, limit)?)
                })?;
                for (_, entry) in &mut entries {
                    entry.inode = node_id::beside(directory, entry.inode);
                }
                Ok(entries)
            }
        }
    }

    fn shelf_inode(&mut self, id: InodeId) -> Result<Inode> {
        let timeline = &self.tables.timeline;
        let (_, newest) = timeline.listed(..).next_back().ok_or(Errno(libc::ESTALE))?;
        let time = Time {
            seconds: newest.created_unix_seconds as i64,
            // The kernel keeps a listing until the time changes.
            nanoseconds: (timeline.revision % 1_000_000_000) as u32,
        };
        let links = 2 + if id == SHELF {
            timeline.count() as u32
        } else {
            1
        };
        let root = self.at(InodeId::ROOT, Self::inode)?;
        Ok(Inode {
            mode: libc::S_IFDIR | 0o555,
            uid: root.uid,
            gid: root.gid,
            links,
            accessed: time,
            modified: time,
            changed: time,
            ..Inode::default()
        })
    }
}
