//! The slack: free slots that are already allocated on the members.
//!
//! A commit takes the lowest free slots. So if those are allocated beforehand, and are as many as
//! the commit can possibly write, it succeeds even though another program has filled the disks.

use std::ops::Range;

use super::mirror::{Mirror, Role, slot_offset};
use super::pages::{FANOUT, Pages};
use crate::member::{Disk, FileName, MemberId, PAGE, Traffic, on_each};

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
const GAPS_PER_REQUEST: usize = 256;
const WORTH_TRIMMING_PAGES: usize = 64;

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
    written + written.min(pages.table_pages() + written / FANOUT as usize) + FIXED_PAGES
}

pub(super) fn allocate_slots(disk: &dyn Disk, slots: Range<u32>) -> std::io::Result<()> {
    let starts = slots.clone().step_by(SLOTS_PER_REQUEST);
    starts.into_iter().try_for_each(|start| {
        let end = slots.end.min(start + SLOTS_PER_REQUEST as u32);
        disk.allocate(FileName::Meta, slot_offset(start)..slot_offset(end))
    })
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
        ((pages.used_slots() + pages.slack() + pages.untrimmed) * PAGE) as u64
    }

    /// Makes the slack this many pages, on the members that `may_take` the pages it grows by.
    pub fn grow_slack(
        &self,
        wanted: usize,
        coverage: Coverage,
        may_take: impl Fn(MemberId, usize) -> bool,
    ) -> bool {
        let _head = self.head.lock();
        let (slots, growth) = {
            let pages = self.pages.read();
            let growth = wanted.saturating_sub(pages.slack());
            (pages.slack_end..pages.end_of_more_slack(growth), growth)
        };
        if growth == 0 {
            return true;
        }
        let holders = self.links(|it| it.role >= Role::Complete && it.link.is_sound());
        let is_enough = |has_it: &dyn Fn(MemberId) -> bool| match coverage {
            Coverage::EveryHolder => holders.iter().all(|link| has_it(link.label.member)),
            Coverage::Majority => self.tally(has_it).is_some(),
        };
        if !is_enough(&|member| may_take(member, growth)) {
            return false;
        }
        let links = self.links(|replica| may_take(replica.link.label.member, growth));
        let end = slots.end;
        let outcomes = on_each(&links, Traffic::Write, move |link, disk| {
            allocate_slots(disk, slots.clone())?;
            // What the journal brings back after a power cut counts on this room too.
            disk.sync(FileName::Meta)?;
            link.refresh(disk)
        });
        let has_it = |member| {
            let mut answers = links.iter().zip(&outcomes);
            answers.any(|(link, outcome)| link.label.member == member && outcome.is_ok())
        };
        let has_grown = is_enough(&has_it);
        let mut pages = self.pages.write();
        if has_grown {
            pages.set_slack_end(end);
        } else {
            pages.untrimmed += growth;
        }
        has_grown
    }

    /// Stops counting on more slack than this, so that `trim` may give the rest back.
    pub fn limit_slack(&self, most: usize) {
        self.pages.write().limit_slack(most);
    }

    pub fn is_worth_trimming(&self) -> bool {
        let Slack { held, resting, .. } = self.slack(Pending::default());
        held.saturating_sub(resting) + self.pages.read().untrimmed >= WORTH_TRIMMING_PAGES
    }

    /// Gives the free slots beyond the slack back to the disks. Returns false if some filesystem
    /// can do that only at the end of a file.
    pub fn trim(&self) -> bool {
        let _head = self.head.lock();
        let mut pages = self.pages.write();
        pages.untrimmed = 0;
        let (gaps, end) = pages.gaps_beyond_slack();
        drop(pages);
        let links = self.links(|replica| replica.role == Role::Holder);
        let can_punch = gaps.chunks(GAPS_PER_REQUEST).fold(true, |could, gaps| {
            let gaps = gaps.to_vec();
            let punched = on_each(&links, Traffic::Write, move |_, disk| {
                let bytes = |gap: &Range<u32>| slot_offset(gap.start)..slot_offset(gap.end);
                (gaps.iter()).try_fold(true, |could, gap| {
                    Ok(could && disk.punch(FileName::Meta, bytes(gap))?)
                })
            });
            could && punched.into_iter().flatten().all(|could| could)
        });
        on_each(&links, Traffic::Write, move |link, disk| {
            if disk.length(FileName::Meta)? > slot_offset(end) {
                disk.truncate(FileName::Meta, slot_offset(end))?;
            }
            link.refresh(disk)
        });
        can_punch
    }
}
