//! Makes the live records those of the newest snapshot again. It reads the same after each step.

use std::ops::Range;

use bytes::Bytes;

use super::index::Changed;
use crate::meta::format::{Entry, Generation, Inode, InodeId, Snapshot};
use crate::meta::key::{Key, Kind, Part, numbers, split_inode};
use crate::meta::mapping::invalid;
use crate::meta::value::decode;
use crate::meta::{Reference, Result, Tables};

impl Tables {
    /// Does about `limit` records, and returns false if none was left. All later snapshots have
    /// been swept. Nothing is to be saved of what this changes.
    pub fn roll_back(
        &mut self,
        (to, snapshot): (Generation, &Snapshot),
        limit: usize,
    ) -> Result<bool> {
        let inodes = Key::of(Kind::Inode);
        let later = self.suffixes(&inodes, &inodes.clone().number(snapshot.next_inode), limit)?;
        for tail in &later {
            match split_inode(tail)? {
                (inode, Part::Extent, rest) => {
                    let [end] = numbers(rest)?;
                    let last_byte = end
                        .checked_sub(1)
                        .filter(|&it| it < 1 << 63)
                        .ok_or_else(invalid)?..end;
                    let extent = self
                        .extents(inode, &last_byte, 1)?
                        .pop()
                        .ok_or_else(invalid)?;
                    self.discard(inode, &extent, &extent.range())?;
                }
                _ => self.restore(snapshot, inodes.clone().bytes(tail), None)?,
            }
        }
        if !later.is_empty() {
            return Ok(true);
        }
        let mut left = limit;
        for change in self.first_changes(to, limit)? {
            let count = match change {
                _ if left == 0 => break,
                Changed::Range(inode, range) => self.restore_range(to, inode, &range, left)?,
                Changed::Record(key) => {
                    let (_, value) = self.versions(&key, to, 1)?.pop().ok_or_else(invalid)?;
                    self.remove_version(&key, to);
                    self.restore(snapshot, key, value).map(|()| 1)?
                }
            };
            left = left.saturating_sub(count);
        }
        Ok(left < limit)
    }

    /// Also sees to what follows from the record, and has no version of its own.
    fn restore(&mut self, snapshot: &Snapshot, key: Key, value: Option<Bytes>) -> Result<()> {
        match split_inode(key.tail())? {
            (directory, Part::Name, _) => {
                if let Some(Entry { inode, cookie }) = self.get(&key)?
                    && cookie >= snapshot.next_cookie
                {
                    self.remove(Key::of_inode(directory, Part::Listing).number(cookie));
                    self.remove(Key::of_inode(inode, Part::Link).number(cookie));
                }
            }
            (id, Part::Attributes, _) => {
                let inode: Option<Inode> = value.as_deref().map(decode).transpose()?;
                let existed = self.get_raw(&key)?.is_some();
                self.count_inodes(i64::from(inode.is_some()) - i64::from(existed))?;
                self.set_orphan(id, inode.is_some_and(|it| it.links == 0 || it.trimming))?;
            }
            _ => {}
        }
        match value {
            Some(value) => self.put_raw(key, value),
            None => self.remove(key),
        }
        Ok(())
    }

    /// Returns how many records that took.
    fn restore_range(
        &mut self,
        to: Generation,
        inode: InodeId,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<usize> {
        let later = self.extents(inode, range, limit)?;
        for extent in &later {
            if extent.born <= to {
                return Err(invalid());
            }
            self.discard(inode, extent, range)?;
        }
        if later.len() == limit {
            return Ok(limit);
        }
        let (saved, reached) = self.saved_extents(to, inode, range, limit)?;
        for extent in &saved {
            self.erase(extent);
            self.insert_joined(Reference {
                until: None,
                ..*extent
            })?;
        }
        self.unmark_changed(to, inode, range, reached);
        Ok(1 + later.len() + saved.len())
    }
}
