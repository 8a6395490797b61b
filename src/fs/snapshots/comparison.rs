//! What differs between two snapshots, at a cost in proportion to that.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use crate::fs::claims::Span;
use crate::fs::transaction::Transaction;
use crate::fs::{Errno, Filesystem, Result, node_id};
use crate::meta::format::{Generation, Inode, InodeId, Listed};
use crate::meta::key::{Key, Part};
use crate::meta::{self, Reference, Tables};
use crate::store::Address;

const NAMES_PER_HOLD: usize = 128;
const EXTENTS_PER_HOLD: usize = 256;

/// Neither snapshot can be deleted while this lives.
pub struct Comparison<'a> {
    fs: &'a Filesystem,
    /// With none, everything is new.
    pub old: Option<Generation>,
    /// `None` is the live files, which may change meanwhile.
    pub new: Option<Generation>,
    generations: Vec<Generation>,
    /// The old snapshot has no inode from here on.
    first_new_inode: u64,
    next_inode: u64,
}

/// An inode that may differ. One that has no name counts as absent.
pub struct Subject {
    pub id: InodeId,
    pub before: Option<Inode>,
    pub after: Option<Inode>,
    /// Those whose indexes name it.
    generations: Vec<Generation>,
}

/// Visits the items of several sorted sequences in order, each once, with the sequences that have it.
fn merge<T: Ord, E: From<Errno>>(
    generations: &[Generation],
    mut next: impl FnMut(Generation, Option<&T>) -> Result<Option<T>>,
    mut visit: impl FnMut(&T, Vec<Generation>) -> std::result::Result<(), E>,
) -> std::result::Result<(), E> {
    let mut heads = BTreeSet::new();
    for &generation in generations {
        heads.extend(next(generation, None)?.map(|it| (it, generation)));
    }
    while let Some((item, first)) = heads.pop_first() {
        let mut sources = vec![first];
        while heads.first().is_some_and(|head| head.0 == item) {
            sources.extend(heads.pop_first().map(|head| head.1));
        }
        for &generation in &sources {
            let later = next(generation, Some(&item))?.filter(|later| *later > item);
            heads.extend(later.map(|it| (it, generation)));
        }
        visit(&item, sources)?;
    }
    Ok(())
}

impl Filesystem {
    /// `old` is not after `new`. Fails with ESTALE if either has been deleted.
    pub fn compare(&self, (old, new): Span) -> Result<Comparison<'_>> {
        self.query(|state| {
            let live_next_inode = state.tables.counters()?.next_inode;
            let timeline = &state.tables.timeline;
            let new = new.or(timeline.anchor());
            let next_inode = |it| {
                timeline
                    .get(it)
                    .map(|it| it.next_inode)
                    .ok_or(Errno(libc::ESTALE))
            };
            let (first_new_inode, next_inode) = (
                old.map_or(Ok(0), next_inode)?,
                new.map_or(Ok(live_next_inode), next_inode)?,
            );
            let end = new.unwrap_or(Generation(u32::MAX));
            self.claims.spans.lock().push((old, new));
            Ok(Comparison {
                fs: self,
                old,
                new,
                generations: old.map_or(Vec::new(), |old| timeline.recorded(old.min(end)..end)),
                first_new_inode,
                next_inode,
            })
        })
    }
}

impl Drop for Comparison<'_> {
    fn drop(&mut self) {
        let mut spans = self.fs.claims.spans.lock();
        let place = spans.iter().position(|&it| it == (self.old, self.new));
        place.map(|place| spans.swap_remove(place));
    }
}

impl Comparison<'_> {
    fn read<T>(
        &self,
        as_of: Option<Generation>,
        mut look: impl FnMut(&mut Tables) -> meta::Result<T>,
    ) -> Result<T> {
        (self.fs).query(|state| {
            state.as_of(as_of, |state: &mut Transaction<'_>| Ok(look(state.tables)?))
        })
    }

    fn before<T: Default>(&self, look: impl FnMut(&mut Tables) -> meta::Result<T>) -> Result<T> {
        self.old
            .map_or(Ok(T::default()), |old| self.read(Some(old), look))
    }

    /// `None` if it is absent or has no name.
    pub fn inode(&self, as_of: Option<Generation>, id: InodeId) -> Result<Option<Inode>> {
        self.read(as_of, |tables| {
            Ok(tables.inode(id)?.filter(|it| it.links > 0))
        })
    }

    /// The node by which to read it.
    pub fn node_after(&self, id: InodeId) -> InodeId {
        self.new.map_or(id, |new| node_id::in_snapshot(new, id))
    }

    /// In the order of their ids.
    pub fn each_inode<E: From<Errno>>(
        &self,
        from: u64,
        mut visit: impl FnMut(&Subject) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut offer = |&id: &InodeId, generations| {
            let before = self.old.map_or(Ok(None), |old| self.inode(Some(old), id))?;
            let after = self.inode(self.new, id)?;
            let subject = Subject {
                id,
                before,
                after,
                generations,
            };
            before.or(after).map_or(Ok(()), |_| visit(&subject))
        };
        let next_changed = |generation, last: Option<&InodeId>| {
            let from = last.map_or(from, |it| it.0 + 1);
            let next = self.read(None, |tables| tables.next_changed_inode(generation, from))?;
            Ok(next.filter(|it| it.0 < self.first_new_inode))
        };
        merge(&self.generations, next_changed, &mut offer)?;
        let mut from = from.max(self.first_new_inode);
        while let Some(id) = self.read(None, |tables| tables.next_known_inode(from))?
            && id.0 < self.next_inode
        {
            offer(&id, Vec::new())?;
            from = id.0 + 1;
        }
        Ok(())
    }

    /// The entries of a directory that differ, in order, each with its inode before and after.
    pub fn each_entry<E: From<Errno>>(
        &self,
        subject: &Subject,
        mut visit: impl FnMut(&[u8], [Option<InodeId>; 2]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        if !subject
            .before
            .or(subject.after)
            .is_some_and(|it| it.is_directory())
        {
            return Ok(());
        }
        self.each_name(subject, Part::Name, |name| {
            let look = |tables: &mut Tables| Ok(tables.entry(subject.id, name)?.map(|it| it.inode));
            match [self.before(look)?, self.read(self.new, look)?] {
                [before, after] if before == after => Ok(()),
                inodes => visit(name, inodes),
            }
        })
    }

    /// The extended attributes that differ, in order, each with its new value.
    pub fn each_attribute<E: From<Errno>>(
        &self,
        subject: &Subject,
        mut visit: impl FnMut(&[u8], Option<Bytes>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        if !subject.after.is_some_and(|it| it.has_attributes) && subject.before.is_none() {
            return Ok(());
        }
        self.each_name(subject, Part::ExtendedAttribute, |name| {
            let key = Key::of_inode(subject.id, Part::ExtendedAttribute).bytes(name);
            let look = |tables: &mut Tables| tables.get::<Bytes>(&key);
            let before = subject.before.map_or(Ok(None), |_| self.before(look))?;
            match self.read(self.new, look)? {
                after if before == after => Ok(()),
                after => visit(name, after),
            }
        })
    }

    fn each_name<E: From<Errno>>(
        &self,
        subject: &Subject,
        part: Part,
        mut visit: impl FnMut(&[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        if subject.before.is_some() {
            let next = |generation, last: Option<&Vec<u8>>| {
                let last = last.map_or(&[][..], Vec::as_slice);
                self.read(None, |tables| {
                    tables.next_changed_name(generation, (subject.id, part), last)
                })
            };
            return merge(&subject.generations, next, |name, _| visit(name));
        }
        let prefix = Key::of_inode(subject.id, part);
        let mut start = prefix.clone();
        loop {
            let names = self.read(self.new, |it| it.suffixes(&prefix, &start, NAMES_PER_HOLD))?;
            names.iter().try_for_each(|name| visit(name))?;
            match names.get(NAMES_PER_HOLD - 1) {
                Some(last) => start = prefix.clone().bytes(last).bytes(&[0]),
                None => return Ok(()),
            }
        }
    }

    /// The ranges of a file that may differ, from an offset up to its size. They are in order, and apart.
    pub fn each_range<E: From<Errno>>(
        &self,
        subject: &Subject,
        from: u64,
        mut visit: impl FnMut(Range<u64>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let size = subject.after.filter(Inode::is_file).map_or(0, |it| it.size);
        if from >= size {
            return Ok(());
        } else if subject.before.is_none() {
            return visit(from..size);
        }
        let next = |generation, last: Option<&(u64, u64)>| {
            let rest = last.map_or(from, |it| it.1)..size;
            let mut next = self.read(None, |it| {
                it.changed_ranges(generation, subject.id, &rest, 1)
            })?;
            Ok(next.pop().map(|it| (it.start, it.end)))
        };
        let mut reached = from;
        merge(&subject.generations, next, |&(start, end), _| {
            let range = start.max(reached)..end.min(size);
            reached = reached.max(range.end);
            if range.is_empty() {
                Ok(())
            } else {
                visit(range)
            }
        })
    }

    /// The first few in a range of a file of the new snapshot, whole and in order, and an offset
    /// before which there are no others.
    pub fn extents(&self, id: InodeId, range: &Range<u64>) -> Result<(Vec<Reference>, u64)> {
        let new = self.new.ok_or(Errno(libc::EINVAL))?;
        self.read(None, |tables| {
            tables.past_extents(new, id, range, EXTENTS_PER_HOLD)
        })
    }

    /// Up to `limit` of the extents, of any snapshot, that lie in the same run.
    pub fn neighbours(&self, address: Address, limit: usize) -> Result<Vec<Reference>> {
        self.read(None, |tables| {
            tables.references(address.segment, address.run, limit)
        })
    }

    /// The directory and the name of up to `limit` of an inode's entries.
    pub fn names(
        &self,
        as_of: Option<Generation>,
        id: InodeId,
        limit: usize,
    ) -> Result<Vec<(InodeId, Vec<u8>)>> {
        self.read(as_of, |tables| {
            let links = tables.links(id, limit)?.into_iter();
            let named = |(directory, cookie)| {
                let listed: Listed =
                    tables.require(&Key::of_inode(directory, Part::Listing).number(cookie))?;
                Ok((directory, listed.name))
            };
            links.map(named).collect()
        })
    }

    /// Every path from the root to an inode, with no slash at the start.
    pub fn paths(&self, as_of: Option<Generation>, id: InodeId) -> Result<Vec<Vec<u8>>> {
        self.read(as_of, |tables| tables.paths(id))
    }

    /// Whether the data or the extended attributes of a file may differ.
    pub fn has_other_contents(&self, subject: &Subject) -> Result<bool> {
        let attributes = self.each_attribute(subject, |_, _| Err(None));
        was_stopped(attributes.and_then(|()| self.each_range(subject, 0, |_| Err(None))))
    }

    /// Whether a user could tell the two apart.
    pub fn has_differences(&self) -> Result<bool> {
        was_stopped(self.each_inode(0, |subject| {
            // What is left of a truncation goes in the background, and is no change.
            let seen = |it: Inode| Inode {
                mapped_bytes: 0,
                trimming: false,
                ..it
            };
            if subject.before.map(seen) != subject.after.map(seen)
                || self.has_other_contents(subject)?
            {
                return Err(None);
            }
            self.each_entry(subject, |_, _| Err(None))
        }))
    }
}

/// A search stops at its first find with `Err(None)`.
fn was_stopped(outcome: std::result::Result<(), Option<Errno>>) -> Result<bool> {
    outcome
        .map(|()| false)
        .or_else(|stop| stop.map_or(Ok(true), Err))
}
