//! Inodes and directory entries. An entry is three records: by name for lookups, by cookie for
//! listings, and by inode for paths.

use super::format::{Counters, Entry, Inode, InodeId, Listed};
use super::key::{Key, Kind, Part};
use super::{Error, Result, Tables};

/// Cookies 1 and 2 are `.` and `..`.
pub const FIRST_COOKIE: u64 = 3;
/// A deeper walk towards the root can only be a cycle.
const DEEPEST_PATH: usize = 1 << 16;

fn orphan_key(id: InodeId) -> Key {
    Key::of(Kind::Orphan).number(id.0)
}

impl Tables {
    pub fn format(&mut self, root: &Inode) {
        let counters = Counters {
            next_inode: InodeId::ROOT.0 + 1,
            next_cookie: FIRST_COOKIE,
            inodes: 1,
            has_totals: true,
        };
        self.put(Key::of(Kind::Counters), &counters);
        self.put_inode(InodeId::ROOT, root);
    }

    pub fn inode(&mut self, id: InodeId) -> Result<Option<Inode>> {
        self.get(&Key::of_inode(id, Part::Attributes))
    }

    pub fn put_inode(&mut self, id: InodeId, inode: &Inode) {
        self.put(Key::of_inode(id, Part::Attributes), inode);
    }

    pub fn counters(&mut self) -> Result<Counters> {
        let counters: Counters = self.require(&Key::of(Kind::Counters))?;
        let possible = counters
            .next_inode
            .max(counters.next_cookie)
            .max(counters.inodes)
            < 1 << 62;
        possible
            .then_some(counters)
            .ok_or_else(|| Error::Invalid("a counter is impossible".into()))
    }

    pub fn add_inode(&mut self, inode: &Inode) -> Result<InodeId> {
        let before = self.counters()?;
        self.put(
            Key::of(Kind::Counters),
            &Counters {
                next_inode: before.next_inode + 1,
                inodes: before.inodes + 1,
                ..before
            },
        );
        self.put_inode(InodeId(before.next_inode), inode);
        Ok(InodeId(before.next_inode))
    }

    /// Removes an inode that has no names and no extents left, or else `limit` of its attributes.
    /// Returns whether it is gone.
    pub fn remove_inode(&mut self, id: InodeId, limit: usize) -> Result<bool> {
        let prefix = Key::of(Kind::Inode).number(id.0);
        let rest = self.suffixes(&prefix, &Key::of_inode(id, Part::Link), limit + 1)?;
        for suffix in rest.iter().take(limit) {
            self.remove(prefix.clone().bytes(suffix));
        }
        if rest.len() > limit {
            return Ok(false);
        }
        self.remove(Key::of_inode(id, Part::Attributes));
        self.count_inodes(-1).map(|()| true)
    }

    pub fn count_inodes(&mut self, more: i64) -> Result<()> {
        let mut counters = self.counters()?;
        counters.inodes = counters.inodes.saturating_add_signed(more);
        self.put(Key::of(Kind::Counters), &counters);
        Ok(())
    }

    /// Keeps the ids below this one from being given out.
    pub fn reserve_inodes(&mut self, next_inode: u64) -> Result<()> {
        let mut counters = self.counters()?;
        counters.next_inode = counters.next_inode.max(next_inode);
        self.put(Key::of(Kind::Counters), &counters);
        Ok(())
    }

    /// An orphan is unlinked, or has extents past its size.
    pub fn is_orphan(&mut self, id: InodeId) -> Result<bool> {
        Ok(self.get_raw(&orphan_key(id))?.is_some())
    }

    pub fn set_orphan(&mut self, id: InodeId, is_orphan: bool) -> Result<()> {
        if is_orphan {
            self.put(orphan_key(id), &());
        } else if self.is_orphan(id)? {
            self.remove(orphan_key(id));
        }
        Ok(())
    }

    pub fn orphans_from(&mut self, from: u64, limit: usize) -> Result<Vec<InodeId>> {
        let records = self.records(&Key::of(Kind::Orphan), &orphan_key(InodeId(from)), limit)?;
        Ok(records.into_iter().map(|([id], ())| InodeId(id)).collect())
    }

    pub fn entry(&mut self, directory: InodeId, name: &[u8]) -> Result<Option<Entry>> {
        self.get(&Key::of_inode(directory, Part::Name).bytes(name))
    }

    /// `cookie` is that of an entry being replaced, so that a listing meets the name exactly once.
    pub fn add_entry(
        &mut self,
        directory: InodeId,
        name: &[u8],
        inode: InodeId,
        mode: u32,
        cookie: Option<u64>,
    ) -> Result<()> {
        let cookie = match cookie {
            Some(cookie) => cookie,
            None => {
                let before = self.counters()?;
                self.put(
                    Key::of(Kind::Counters),
                    &Counters {
                        next_cookie: before.next_cookie + 1,
                        ..before
                    },
                );
                before.next_cookie
            }
        };
        self.put(
            Key::of_inode(directory, Part::Name).bytes(name),
            &Entry { inode, cookie },
        );
        let listed = Listed {
            inode,
            kind: (mode >> 12) as u8,
            name: name.to_vec(),
        };
        self.put(
            Key::of_inode(directory, Part::Listing).number(cookie),
            &listed,
        );
        self.put(Key::of_inode(inode, Part::Link).number(cookie), &directory);
        Ok(())
    }

    pub fn remove_entry(&mut self, directory: InodeId, name: &[u8], entry: Entry) {
        self.remove(Key::of_inode(directory, Part::Name).bytes(name));
        self.remove(Key::of_inode(directory, Part::Listing).number(entry.cookie));
        self.remove(Key::of_inode(entry.inode, Part::Link).number(entry.cookie));
    }

    /// Up to `limit` entries with cookies above `after`.
    pub fn list(
        &mut self,
        directory: InodeId,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Listed)>> {
        let prefix = Key::of_inode(directory, Part::Listing);
        let records = self.records(
            &prefix,
            &prefix.clone().number(after.saturating_add(1)),
            limit,
        )?;
        let checked = |([cookie], listed): ([u64; 1], Listed)| {
            let name = &listed.name[..];
            let valid = cookie > after
                && !matches!(name, b"" | b"." | b"..")
                && !name.contains(&b'/')
                && !name.contains(&0);
            valid
                .then_some((cookie, listed))
                .ok_or_else(|| Error::Invalid("a name is malformed".into()))
        };
        records.into_iter().map(checked).collect()
    }

    /// The directory and cookie of up to `limit` of an inode's names.
    pub fn links(&mut self, inode: InodeId, limit: usize) -> Result<Vec<(InodeId, u64)>> {
        let prefix = Key::of_inode(inode, Part::Link);
        let records = self.records(&prefix, &prefix, limit)?;
        Ok(records
            .into_iter()
            .map(|([cookie], directory)| (directory, cookie))
            .collect())
    }

    /// The directory and cookie of each step from a directory up to the root.
    pub fn ancestry(&mut self, mut directory: InodeId) -> Result<Vec<(InodeId, u64)>> {
        let mut steps = Vec::new();
        while let Some(step) = self.links(directory, 1)?.pop() {
            if steps.len() == DEEPEST_PATH {
                return Err(Error::Invalid("the directories form a cycle".into()));
            }
            steps.push(step);
            directory = step.0;
        }
        Ok(steps)
    }

    /// Every path from the root to an inode, with no slash at the start.
    pub fn paths(&mut self, inode: InodeId) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        for link in self.links(inode, usize::MAX)? {
            let mut path = Vec::new();
            for (directory, cookie) in self.ancestry(link.0)?.into_iter().rev().chain([link]) {
                let listed: Listed =
                    self.require(&Key::of_inode(directory, Part::Listing).number(cookie))?;
                path.extend((!path.is_empty()).then_some(b'/'));
                path.extend(listed.name);
            }
            paths.push(path);
        }
        Ok(paths)
    }
}
