//! Reads slots from the members. Any member may supply one, however stale it is, since the checksum
//! decides.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::mirror::{Mirror, slot_offset};
use super::pages::{Page, Pointer};
use super::{Error, Result};
use crate::base::sync::Instant;
use crate::base::{Buffer, PAGE, record};
use crate::member::{Caching, FileName, Link, Round, Traffic};

/// Reading a whole one turns a seek for each page into one for many.
const REGION_BYTES: u64 = 256 << 10;

/// The members to ask for one slot.
struct Sources {
    /// The best first.
    links: Vec<Arc<Link>>,
    /// Which of them usually serves the slot's region, so that the kernel caches it only once.
    home: usize,
}

fn ask(round: &mut Round<Buffer>, tag: usize, link: &Arc<Link>, slot: u32) {
    round.start(tag, link, Traffic::Read, move |_, disk| {
        let (offset, mut bytes) = (slot_offset(slot), Buffer::zeroed(PAGE));
        disk.read(FileName::Meta, offset, &mut bytes, Caching::Cached)
            .map(|_| bytes)
    });
}

fn verified(answer: io::Result<Buffer>, pointer: Pointer) -> Option<Box<Page>> {
    let page = Box::new(*answer.ok()?.first_chunk()?);
    (record::checksum(&page[..]) == pointer.checksum).then_some(page)
}

impl Sources {
    /// The home's cache is tried even if it is busy, since a hit costs it nothing.
    fn read_if_quick(&self, pointer: Pointer, missed: &[AtomicU64]) -> Option<Box<Page>> {
        let (link, offset) = (self.links.get(self.home)?, slot_offset(pointer.slot));
        let read_around = || {
            let region = offset / REGION_BYTES;
            let is_again = missed[region as usize % missed.len()].swap(region, Relaxed) == region;
            // On flash the rest of a region costs many times its one page, and may never be wanted.
            if self.home == 0 && (is_again || link.seeks_slowly()) {
                link.warm(FileName::Meta, region * REGION_BYTES, REGION_BYTES as usize);
            }
        };
        let mut page = Box::new([0; PAGE]);
        let is_read = link.read_if_quick(FileName::Meta, offset, &mut page[..], read_around);
        (is_read && record::checksum(&page[..]) == pointer.checksum).then_some(page)
    }
}

impl Mirror {
    fn sources(&self, slot: u32) -> Sources {
        let mut links = self.members.readable_links();
        // Before the ranking, so that one slow member does not change the home of every region.
        let turn = (slot_offset(slot) / REGION_BYTES) as usize % links.len().max(1);
        links.rotate_left(turn);
        links.extend((self.members.former().iter()).filter_map(|it| it.readable_link()));
        let ranked = links.into_iter().enumerate().map(|(place, link)| {
            let is_holder = self.is_holder(link.label.member);
            let rank = (link.is_slow(), !is_holder, !link.is_sound());
            (rank, link.reads_in_flight(), place, link)
        });
        let mut ranked: Vec<_> = ranked.collect();
        ranked.sort_by_key(|&(rank, reads, place, _)| (rank, reads, place));
        let home = (0..ranked.len()).min_by_key(|&index| (ranked[index].0, ranked[index].2));
        Sources {
            links: ranked.into_iter().map(|(.., link)| link).collect(),
            home: home.unwrap_or(0),
        }
    }

    /// A member that answers wrongly has its copy checked, unless the pointer is no longer current:
    /// the slot may then rightly hold something else.
    pub(super) fn read_slot(
        &self,
        pointer: Pointer,
        is_current: impl Fn() -> bool,
    ) -> Result<Box<Page>> {
        let sources = self.sources(pointer.slot);
        if let Some(page) = sources.read_if_quick(pointer, &self.missed_regions) {
            return Ok(page);
        }
        let mut round = Round::default();
        let mut wrong = Vec::new();
        let mut unasked = sources.links.iter().enumerate();
        loop {
            let deadline = unasked.next().map(|(index, link)| {
                ask(&mut round, index, link, pointer.slot);
                Instant::now() + self.host.slow_deadline
            });
            match round.wait_until(deadline) {
                Some((index, answer)) => match verified(answer, pointer) {
                    Some(page) => {
                        (wrong.into_iter()).for_each(|it| self.check_from(it, pointer.slot));
                        return Ok(page);
                    }
                    None if is_current() => wrong.push(sources.links[index].label.member),
                    None => return Err(Error::Unreadable),
                },
                None if deadline.is_none() => return Err(Error::Unreadable),
                None => {}
            }
        }
    }

    /// Reads several at once, from all members. None of the slots may be written meanwhile.
    pub(super) fn read_slots(&self, pointers: &[Pointer]) -> Vec<Result<Box<Page>>> {
        let mut round = Round::default();
        for (index, pointer) in pointers.iter().enumerate() {
            if let Some(link) = self.sources(pointer.slot).links.first() {
                ask(&mut round, index, link, pointer.slot);
            }
        }
        let mut pages = vec![None; pointers.len()];
        let deadline = || Some(Instant::now() + self.host.slow_deadline);
        while let Some((index, answer)) = round.wait_until(deadline()) {
            pages[index] = verified(answer, pointers[index]);
        }
        let or_from_anyone = |(page, &pointer): (Option<_>, _)| {
            page.map_or_else(|| self.read_slot(pointer, || true), Ok)
        };
        pages
            .into_iter()
            .zip(pointers)
            .map(or_from_anyone)
            .collect()
    }
}
