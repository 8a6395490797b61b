//! The slack: free slots that are already allocated on the members.
//!
//! A commit takes these first. So if they are as many as it can possibly write, it succeeds even
//! though another program has filled the disks.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::mirror::{Mirror, Role, slot_offset};
use super::pages::Pages;
use super::slots::ranges_of;
use crate::base::PAGE;
use crate::member::{FileName, Link, MemberId, Traffic, on_each};

/// Of a branch of the B-tree that is half full of the longest keys.
const LEAST_FANOUT: usize = 6;
/// redb's header and its own tables, and the top of our page table.
const FIXED_PAGES: usize = 40;
/// The resting slack is twice what these can cost.
const RESTING_CHANGES: Pending = Pending {
    keys: 64,
    bytes: 16 << 10,
};
/// Without `fallocate` this is a write, and a longer one would look like a hung disk.
const SLOTS_PER_REQUEST: usize = 4096;
pub(super) const RANGES_PER_REQUEST: usize = 256;
/// More than the commit of a whole journal can write.
const MOST_FOUND_SLOTS: usize = 1 << 18;

/// Changes that no commit has taken yet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pending {
    pub keys: usize,
    pub bytes: usize,
}

/// In pages.
#[derive(Clone, Copy, Debug)]
pub struct Slack {
    pub held: usize,
    /// The most that a commit of the changes can write.
    pub needed: usize,
    /// What is held while the volume is quiet.
    pub resting: usize,
}

/// Which copies have to get the slack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    EveryHolder,
    Majority,
}

/// A key can rewrite a page and its sibling at every level, but no page is written twice.
/// The slot map is left out, since `Pages::slack` keeps room for all of it.
fn most_pages_written(pages: &Pages, Pending { keys, bytes }: Pending) -> usize {
    let widths = std::iter::successors(Some(pages.used_slots()), |width| {
        Some(width / LEAST_FANOUT).filter(|&above| above > 0)
    });
    let copied: usize = widths.map(|width| width.min(2 * keys)).sum();
    // New pages may be half empty, and need branches above them.
    let added = 3 * bytes / PAGE;
    // redb saves its allocator's state, and lists the pages that it has replaced.
    let bookkeeping = pages.length as usize / PAGE / 4096 + copied / 256;
    let written = copied + added + bookkeeping;
    written
        + written.min(pages.table_pages() + written / pages.tree.fanout() as usize)
        + FIXED_PAGES
}

/// Takes the slots in order. Returns the links on which all of them are now allocated, durably.
pub(super) fn allocate_slots(mut links: Vec<Arc<Link>>, slots: &[u32]) -> Vec<Arc<Link>> {
    let mut parts = slots.chunks(SLOTS_PER_REQUEST).map(ranges_of).peekable();
    while let Some(ranges) = parts.next() {
        let is_last = parts.peek().is_none();
        let outcomes = on_each(&links, Traffic::Write, move |link, disk| {
            (ranges.iter()).try_for_each(|range| disk.allocate(FileName::Meta, bytes_of(range)))?;
            if is_last {
                // What the journal brings back after a power cut counts on this room too.
                disk.sync(FileName::Meta)?;
            }
            link.refresh(disk)
        });
        let mut outcomes = outcomes.iter();
        links.retain(|_| outcomes.next().is_some_and(Result::is_ok));
    }
    links
}

pub(super) fn bytes_of(slots: &Range<u32>) -> Range<u64> {
    slot_offset(slots.start)..slot_offset(slots.end)
}

fn slots_within(bytes: &Range<u64>) -> Range<u32> {
    let slot = |pages: u64| pages.min(1 << 31) as u32;
    slot(bytes.start.div_ceil(PAGE as u64))..slot(bytes.end / PAGE as u64)
}

/// The next parts of the member's `meta` file that have been written, in bytes.
fn written_ranges(link: &Arc<Link>, from: u64) -> io::Result<Vec<Range<u64>>> {
    let mut answers = on_each(std::slice::from_ref(link), Traffic::Read, move |_, disk| {
        let mut ranges = Vec::<Range<u64>>::new();
        while ranges.len() < RANGES_PER_REQUEST {
            let offset = ranges.last().map_or(from, |last| last.end);
            match disk.written_from(FileName::Meta, offset)? {
                Some(range) if range.end > offset => ranges.push(range),
                _ => break,
            }
        }
        Ok(ranges)
    });
    answers.remove(0)
}

impl Mirror {
    pub fn slack(&self, pending: Pending) -> Slack {
        let pages = self.pages.read();
        Slack {
            held: pages.slack(),
            needed: most_pages_written(&pages, pending),
            resting: 2 * most_pages_written(&pages, RESTING_CHANGES),
        }
    }

    /// On each member: the pages in use, the slack, and what is still to be trimmed.
    pub fn allocated_bytes(&self) -> u64 {
        let pages = self.pages.read();
        ((pages.used_slots() + pages.slots.slack() + pages.slots.untrimmed) * PAGE) as u64
    }

    /// Makes the slack this many pages, on the members that `may_take` the pages it grows by.
    pub fn grow_slack(
        &self,
        wanted: usize,
        coverage: Coverage,
        may_take: impl Fn(MemberId, usize) -> bool,
    ) -> bool {
        let _head = self.head.lock();
        // The new slots may lengthen the slot map, which then needs more.
        loop {
            let count = self.pages.read().slack_lacking(wanted);
            if count == 0 {
                return true;
            }
            let links = self.links(|replica| may_take(replica.link.label.member, count));
            if !self.is_covered(&links, coverage) {
                return false;
            }
            let holes = self.pages.write().slots.lowest_holes(count);
            if !self.fill_holes(&holes, links, coverage) {
                return false;
            }
        }
    }

    /// Makes the slack the lowest free slots, so that pages which are rewritten move down.
    pub fn lower_slack(&self, pages: usize) -> bool {
        let _head = self.head.lock();
        let count = pages + self.pages.read().kept_for_seal();
        let holes = self.pages.write().slots.holes_among_lowest(count);
        let is_filled = self.fill_holes(&holes, self.links(|_| true), Coverage::Majority);
        if is_filled {
            self.limit_slack(pages);
        }
        is_filled
    }

    fn is_covered(&self, links: &[Arc<Link>], coverage: Coverage) -> bool {
        let has_it = |member| links.iter().any(|link| link.label.member == member);
        let holders = self.links(|it| it.role >= Role::Complete && it.link.is_sound());
        let is_everyone = holders.iter().all(|link| has_it(link.label.member));
        self.tally(has_it).is_some() && (coverage == Coverage::Majority || is_everyone)
    }

    /// The caller holds `head`.
    fn fill_holes(&self, holes: &[u32], links: Vec<Arc<Link>>, coverage: Coverage) -> bool {
        if self.pages.read().require_consistent().is_err() {
            return false;
        }
        let is_filled = self.is_covered(&allocate_slots(links, holes), coverage);
        let slots = &mut self.pages.write().slots;
        if is_filled {
            slots.add_slack(holes);
        } else {
            slots.untrimmed += holes.len();
        }
        is_filled
    }

    /// Takes up the free slots that earlier mounts have written and not given back. What they
    /// only allocated cannot be seen, and is the lowest holes.
    pub fn find_slack(&self) {
        let _head = self.head.lock();
        let holders = self.links(|replica| replica.role >= Role::Complete);
        let mut counts = BTreeMap::<u32, usize>::new();
        for link in &holders {
            let (mut offset, mut found) = (0, Vec::new());
            while found.len() < MOST_FOUND_SLOTS
                && let Ok(ranges) = written_ranges(link, offset)
                && let Some(last) = ranges.last()
            {
                offset = last.end;
                for written in ranges.iter().map(slots_within) {
                    let slots = &self.pages.read().slots;
                    let holes = slots.gaps_from(written.start).flatten();
                    let holes = holes.take_while(|slot| written.contains(slot));
                    found.extend(holes.take(MOST_FOUND_SLOTS.saturating_sub(found.len())));
                }
            }
            (found.into_iter()).for_each(|slot| *counts.entry(slot).or_default() += 1);
        }
        // A member that was away may have missed their punching.
        counts.retain(|_, count| 2 * *count > holders.len());
        let found: Vec<_> = counts.into_keys().collect();
        self.pages.write().slots.add_slack(&found);
    }

    /// Stops counting on more slack than this, so that `trim` may give the rest back.
    pub fn limit_slack(&self, most: usize) {
        self.pages.write().limit_slack(most);
    }

    /// What a trim would give back on each member, as far as this mount knows.
    pub fn surplus_bytes(&self) -> u64 {
        let Slack { held, resting, .. } = self.slack(Pending::default());
        ((held.saturating_sub(resting) + self.pages.read().slots.untrimmed) * PAGE) as u64
    }
}
