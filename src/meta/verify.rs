//! Checks and repairs copies of the metadata. Catching up, healing and scrubbing are all this.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::journal::{JOURNAL_BYTES, provide_journal, repair_unused_journal};
use super::load::BATCH_PAGES;
use super::mirror::{Head, Mirror, Replica, Role, slot_offset};
use super::pointer::{Pointer, Tree};
use super::root::Roots;
use super::slack::allocate_slots;
use super::slots::ROOT_SLOTS;
use super::{Error, Result};
use crate::base::{Buffer, PAGE};
use crate::member::{Caching, Disk, FileName, Link, Traffic, Unverified, on_each};

/// Commits wait for no more than this many pages to be checked.
const STEP_PAGES: u32 = 256;

impl Mirror {
    /// Does a little checking. Returns whether there was any to do.
    pub fn verify_step(&self) -> Result<bool> {
        let behind = |link: &Arc<Link>| {
            let replicas = self.replicas.lock();
            let replica = replicas.get(&link.label.member);
            replica.map_or(!link.is_full(), |replica| {
                replica.cursor.is_some() || !Arc::ptr_eq(&replica.link, link)
            })
        };
        if !self.members.sound_links().iter().any(behind) {
            return Ok(false);
        }
        self.verify_some(&mut self.head.lock())
    }

    /// Drops the copy on a member that has lost or shortened its files.
    pub fn audit(&self, link: &Arc<Link>) {
        let _head = self.head.lock();
        let meta_bytes = slot_offset(self.pages.read().written_end());
        let mut intact = on_each(std::slice::from_ref(link), Traffic::Read, move |_, disk| {
            let holds = |(file, bytes)| disk.length(file).is_ok_and(|length| length >= bytes);
            Ok([
                (FileName::Meta, meta_bytes),
                (FileName::Journal, JOURNAL_BYTES as u64),
            ]
            .map(holds))
        });
        let [has_pages, has_journal] = intact.remove(0).unwrap_or_default();
        // One that is joining gets its journal in the first step, and its pages in the others.
        let is_as_expected = |replica: &Replica| match (replica.role, replica.cursor) {
            (Role::Joining, Some(0)) => true,
            (Role::Joining, _) => has_journal,
            _ => has_pages && has_journal,
        };
        (self.replicas.lock()).retain(|_, it| !Arc::ptr_eq(&it.link, link) || is_as_expected(it));
    }

    pub(super) fn verify_some(&self, head: &mut Head) -> Result<bool> {
        self.pages.read().require_consistent()?;
        self.enrol_newcomers();
        let lowest = self
            .replicas
            .lock()
            .values()
            .filter_map(|replica| replica.cursor)
            .min();
        let Some(cursor) = lowest else {
            return Ok(false);
        };
        let links = self.links(|replica| replica.cursor == Some(cursor));
        let (outcomes, next) = if cursor == 0 {
            self.relist_lost_leaves();
            (self.verify_files(head, &links), Some(ROOT_SLOTS))
        } else if self.list_some_leaves(head)? {
            self.verify_pages(head, cursor, &links)?
        } else {
            return Ok(true);
        };
        let mut replicas = self.replicas.lock();
        for (link, outcome) in links.iter().zip(&outcomes) {
            let member = link.label.member;
            let Some((replica, &repaired)) = replicas.get_mut(&member).zip(outcome.as_ref().ok())
            else {
                replicas.remove(&member);
                continue;
            };
            self.repaired_pages.fetch_add(repaired, Relaxed);
            if replica.role != Role::Joining {
                link.counts.checksum_errors.fetch_add(repaired, Relaxed);
            } else if next.is_none() {
                replica.role = Role::Complete;
            }
            // A read may have sent it back meanwhile.
            if replica.cursor == Some(cursor) {
                replica.cursor = next;
            }
        }
        // A member that is sound and still fails, being full, would be enrolled again for ever.
        let stuck = links
            .iter()
            .zip(&outcomes)
            .any(|(link, outcome)| outcome.is_err() && link.is_sound());
        let others_go_on = replicas.values().any(|replica| replica.cursor.is_some());
        if stuck && !others_go_on {
            return Err(Error::Full);
        }
        Ok(true)
    }

    /// Only between checks, or a member that keeps failing would always be the next to be served.
    fn enrol_newcomers(&self) {
        let links = self.members.sound_links();
        let mut replicas = self.replicas.lock();
        replicas.retain(|_, replica| links.iter().any(|link| Arc::ptr_eq(link, &replica.link)));
        if replicas.values().any(|replica| replica.cursor.is_some()) {
            return;
        }
        for link in links {
            let member = link.label.member;
            replicas.entry(member).or_insert(Replica {
                link,
                role: Role::Joining,
                spare_root_slot: 0,
                cursor: Some(0),
            });
        }
    }

    /// Checks the labels, the roots and that the files exist.
    fn verify_files(&self, head: &Head, links: &[Arc<Link>]) -> Vec<io::Result<u64>> {
        let (journal_end, keys) = (
            head.journal.map(|(page, _)| page),
            self.members.keys.clone(),
        );
        let found = on_each(links, Traffic::Write, move |link, disk| {
            let mut repaired = link.repair_label(disk)?;
            link.spending_reserve(disk, || {
                disk.create(FileName::Meta)
                    .and_then(|()| provide_journal(disk))
            })?;
            if let Some(page) = journal_end {
                repaired += u64::from(repair_unused_journal(disk, page)?);
            }
            disk.sync(FileName::Meta)?;
            Ok((
                repaired,
                Roots::read(disk, link.label.volume, keys.as_deref()),
            ))
        });
        let mut replicas = self.replicas.lock();
        let note = |(link, found): (&Arc<Link>, io::Result<(u64, Roots)>)| {
            let (repaired, roots) = found?;
            let replica = replicas
                .get_mut(&link.label.member)
                .ok_or(io::ErrorKind::NotFound)?;
            let newest = roots.newest.map(|root| root.id);
            // After a failed commit the newest root is the one to overwrite.
            let unsettled =
                newest.is_some_and(|id| id > head.settled && id.mount() == head.root.id.mount());
            replica.spare_root_slot = roots.spare_slot ^ u32::from(unsettled);
            let lost_root = replica.role == Role::Holder && newest < Some(head.settled);
            if lost_root {
                replica.role = Role::Complete;
            }
            Ok(repaired + u64::from(lost_root))
        };
        links.iter().zip(found).map(note).collect()
    }

    /// A member that has them may have come since the last check.
    fn relist_lost_leaves(&self) {
        let pages = &mut *self.pages.write();
        pages.unlisted.extend(&pages.lost);
    }

    /// Learns the checksums under a few more leaves. Returns whether that was the last of them.
    fn list_some_leaves(&self, _: &Head) -> Result<bool> {
        let pages = self.pages.read();
        let batch: Vec<_> = pages.unlisted.iter().copied().take(BATCH_PAGES).collect();
        let (unread, pointers): (Vec<_>, Vec<_>) = (batch.iter())
            .filter_map(|&leaf| Some((leaf, *pages.unread.get(&leaf)?)))
            .unzip();
        drop(pages);
        for (leaf, node) in unread.into_iter().zip(self.read_slots(&pointers)) {
            match node {
                Ok(node) => self.add_leaf(leaf, node)?,
                Err(error) => self.give_up_page(error)?,
            }
        }
        for leaf in batch {
            self.pages.write().list_leaf(leaf);
        }
        Ok(self.pages.read().unlisted.is_empty())
    }

    /// Counts a page that nobody has supplied as lost, unless an absent member may have it.
    fn give_up_page(&self, error: Error) -> Result<()> {
        if self.members.readable_links().len() < self.members.all().len() {
            return Err(error);
        }
        self.lost_pages.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Returns the pages repaired on each link, and where to go on.
    fn verify_pages(
        &self,
        head: &Head,
        cursor: u32,
        links: &[Arc<Link>],
    ) -> Result<(Vec<io::Result<u64>>, Option<u32>)> {
        let pages = self.pages.read();
        let start = pages
            .written_from(cursor)
            .next()
            .map_or(cursor, |first| first.slot);
        let expected: Arc<[_]> = pages
            .written_from(start)
            .take_while(|page| page.slot < start + STEP_PAGES)
            .collect();
        drop(pages);
        let Some(end) = expected.last().map(|last| last.slot + 1) else {
            // One that was away has missed the trims of that time.
            let joining = self.links(|it| it.role == Role::Joining && it.cursor == Some(cursor));
            self.trim_on(head, &joining);
            self.allocate_slack_on(links);
            // What a stale copy read back may not have been durable.
            return Ok((
                on_each(links, Traffic::Write, |_, disk| {
                    disk.sync(FileName::Meta).map(|()| 0)
                }),
                None,
            ));
        };
        let tree = self.tree.clone();
        let checked = on_each(links, Traffic::Read, move |link, disk| {
            bad_pages(link, disk, start..end, (&tree, &expected))
        });
        let mut outcomes = Vec::new();
        for (link, bad) in links.iter().zip(checked) {
            outcomes.push(match bad {
                Ok(bad) if bad.is_empty() => Ok(0),
                Ok(bad) => self.repair_pages(link, &bad)?,
                Err(error) => Err(error),
            });
        }
        self.retry_lost_leaves_in(start..end)?;
        Ok((outcomes, Some(end)))
    }

    /// A leaf may have failed only for a moment. If one is read now, the check starts again.
    fn retry_lost_leaves_in(&self, slots: Range<u32>) -> Result<()> {
        let pages = self.pages.read();
        let is_here =
            |leaf: &u64| (pages.unread.get(leaf)).is_some_and(|it| slots.contains(&it.slot));
        let leaves: Vec<_> = pages.lost.iter().copied().filter(is_here).collect();
        drop(pages);
        leaves
            .into_iter()
            .for_each(|leaf| drop(self.load_leaf(leaf)));
        self.pages.read().require_consistent()
    }

    /// Last, since slots go on being freed that the copies were never given. One that has no room
    /// for them is better than no copy.
    fn allocate_slack_on(&self, links: &[Arc<Link>]) {
        let pages = self.pages.read();
        let unwritten = pages.unwritten.keys().copied();
        let mut slots: Vec<_> = pages.slots.slack_slots().chain(unwritten).collect();
        drop(pages);
        slots.sort_unstable();
        allocate_slots(links.to_vec(), &slots);
    }

    fn repair_pages(&self, link: &Arc<Link>, bad: &[Pointer]) -> Result<io::Result<u64>> {
        let mut good = Vec::new();
        for &pointer in bad {
            match self.read_stored_slot(pointer) {
                Ok(page) => good.push((slot_offset(pointer.slot), page)),
                Err(error) => self.give_up_page(error)?,
            }
        }
        let mut written = on_each(
            std::slice::from_ref(link),
            Traffic::Write,
            move |link, disk| {
                link.spending_reserve(disk, || {
                    good.iter().try_for_each(|(offset, page)| {
                        disk.write(FileName::Meta, *offset, &page[..], Caching::Cached)
                    })
                })?;
                disk.sync(FileName::Meta).map(|()| good.len() as u64)
            },
        );
        Ok(written.remove(0))
    }
}

fn bad_pages(
    link: &Link,
    disk: &dyn Disk,
    slots: Range<u32>,
    (tree, expected): (&Tree, &[Pointer]),
) -> io::Result<Vec<Pointer>> {
    let buffer = Buffer::dirty(slots.len() * PAGE);
    let found = Unverified::read(
        link,
        disk,
        FileName::Meta,
        slot_offset(slots.start),
        buffer,
        Caching::Direct,
    )?;
    let (pages, _) = found.bytes.as_chunks();
    let is_bad = |&&it: &&Pointer| {
        tree.open(it, &pages[(it.slot - slots.start) as usize])
            .is_none()
    };
    Ok(expected.iter().filter(is_bad).copied().collect())
}
