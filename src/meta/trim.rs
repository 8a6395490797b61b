//! Gives the free slots that are not slack back to the disks.

use std::sync::Arc;

use super::mirror::{Head, Mirror, Role, slot_offset};
use super::slack::{RANGES_PER_REQUEST, bytes_of};
use crate::base::sync::MutexGuard;
use crate::member::{FileName, Link, Traffic, on_each};

struct Progress {
    /// The slot to go on from.
    next: Option<u32>,
    can_punch: bool,
}

impl Mirror {
    /// Returns false if some filesystem can give space back only at the end of a file.
    pub fn trim(&self) -> bool {
        self.pages.write().slots.untrimmed = 0;
        let (mut next, mut can_punch) = (Some(0), true);
        while let Some(start) = next {
            let head = self.head.lock();
            let holders = self.links(|replica| replica.role == Role::Holder);
            let progress = self.trim_some(&head, &holders, start);
            (next, can_punch) = (progress.next, can_punch && progress.can_punch);
            // A commit or an fsync that is waiting goes before the next batch.
            MutexGuard::unlock_fair(head);
        }
        can_punch
    }

    pub(super) fn trim_on(&self, head: &Head, links: &[Arc<Link>]) {
        let mut next = (!links.is_empty()).then_some(0);
        while let Some(start) = next {
            next = self.trim_some(head, links, start).next;
        }
    }

    /// Punches a batch of gaps, and after the last cuts the file short. A hole may be taken at any
    /// time, but it is not written while `head` is held.
    fn trim_some(&self, _: &Head, links: &[Arc<Link>], start: u32) -> Progress {
        let pages = self.pages.read();
        if pages.require_consistent().is_err() {
            let (next, can_punch) = (None, true);
            return Progress { next, can_punch };
        }
        let end = pages.slots.end();
        let gaps = (pages.slots.gaps_from(start)).take_while(|gap| gap.start < end);
        let gaps: Vec<_> = gaps.take(RANGES_PER_REQUEST).collect();
        drop(pages);
        let next = gaps.get(RANGES_PER_REQUEST - 1).map(|last| last.end);
        let punched = on_each(links, Traffic::Write, move |_, disk| {
            (gaps.iter()).try_fold(true, |could, gap| {
                Ok(could && disk.punch(FileName::Meta, bytes_of(gap))?)
            })
        });
        if next.is_none() {
            on_each(links, Traffic::Write, move |link, disk| {
                if disk.length(FileName::Meta)? > slot_offset(end) {
                    disk.truncate(FileName::Meta, slot_offset(end))?;
                }
                link.refresh(disk)
            });
        }
        let can_punch = punched.into_iter().flatten().all(|could| could);
        Progress { next, can_punch }
    }
}
