//! Reads slots from the members. Any member may supply one, however stale it is, since the pointer
//! decides.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::mirror::{Mirror, slot_offset};
use super::pointer::{Page, Pointer};
use super::{Error, Result};
use crate::base::sync::Instant;
use crate::base::{Buffer, PAGE};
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
    round.start(tag, link, Traffic::Read, move |link, disk| {
        let (began, mut bytes) = (Instant::now(), Buffer::zeroed(PAGE));
        disk.read(
            FileName::Meta,
            slot_offset(slot),
            &mut bytes,
            Caching::Cached,
        )?;
        link.note_page_read(began.elapsed());
        Ok(bytes)
    });
}

impl Sources {
    /// The home's cache is tried even if it is busy, since a hit costs it nothing.
    fn read_if_quick(&self, slot: u32, missed: &[AtomicU64]) -> Option<Page> {
        let (link, offset) = (self.links.get(self.home)?, slot_offset(slot));
        let read_around = || {
            let region = offset / REGION_BYTES;
            let is_again = missed[region as usize % missed.len()].swap(region, Relaxed) == region;
            // On flash the rest of a region costs many times its one page, and may never be wanted.
            if self.home == 0 && (is_again || link.seeks_slowly()) {
                link.warm(FileName::Meta, region * REGION_BYTES, REGION_BYTES as usize);
            }
        };
        let mut page = [0; PAGE];
        let is_read = link.read_if_quick(FileName::Meta, offset, &mut page[..], read_around);
        is_read.then_some(page)
    }
}

impl Mirror {
    fn sources(&self, slot: u32) -> Sources {
        let mut links = self.members.readable_links();
        // Before the ranking, so that one slow member does not change the home of every region.
        let turn = (slot_offset(slot) / REGION_BYTES) as usize % links.len().max(1);
        links.rotate_left(turn);
        links.extend((self.members.former().iter()).filter_map(|it| it.readable_link()));
        let nearest = links
            .iter()
            .map(|it| it.distance())
            .min()
            .unwrap_or_default();
        let ranked = links.into_iter().enumerate().map(|(place, link)| {
            let (member, is_far) = (link.label.member, link.is_far_beside(nearest));
            let rank = (
                link.is_slow(),
                !self.is_holder(member),
                !link.is_sound(),
                is_far,
            );
            // One server supplies all, since its blocks are cached and do not line up with regions.
            match link.meter {
                Some(_) => (rank, 0, member.0 as usize, link),
                None => (rank, link.reads_in_flight(), place, link),
            }
        });
        let mut ranked: Vec<_> = ranked.collect();
        ranked.sort_by_key(|&(rank, reads, place, _)| (rank, reads, place));
        let home = (0..ranked.len()).min_by_key(|&index| (ranked[index].0, ranked[index].2));
        Sources {
            links: ranked.into_iter().map(|(.., link)| link).collect(),
            home: home.unwrap_or(0),
        }
    }

    pub(super) fn read_slot(
        &self,
        pointer: Pointer,
        is_current: impl Fn() -> bool,
    ) -> Result<Box<Page>> {
        self.find_slot(pointer, is_current, |stored| {
            self.tree.open(pointer, stored)
        })
    }

    /// What the slot holds, for another copy.
    pub(super) fn read_stored_slot(&self, pointer: Pointer) -> Result<Box<Page>> {
        let check = |stored: &Page| self.tree.open(pointer, stored).map(|_| Box::new(*stored));
        self.find_slot(pointer, || true, check)
    }

    /// A member that answers wrongly has its copy checked, unless the pointer is no longer current:
    /// the slot may then rightly hold something else.
    fn find_slot(
        &self,
        pointer: Pointer,
        is_current: impl Fn() -> bool,
        accept: impl Fn(&Page) -> Option<Box<Page>>,
    ) -> Result<Box<Page>> {
        let sources = self.sources(pointer.slot);
        let quick = sources.read_if_quick(pointer.slot, &self.missed_regions);
        if let Some(page) = quick.as_ref().and_then(&accept) {
            return Ok(page);
        }
        let mut round = Round::default();
        let mut wrong = Vec::new();
        let mut unasked = sources.links.iter().enumerate();
        loop {
            let deadline = unasked.next().map(|(index, link)| {
                ask(&mut round, index, link, pointer.slot);
                Instant::now() + link.slow_deadline()
            });
            match round.wait_until(deadline) {
                Some((index, answer)) => match answer.ok().and_then(|it| accept(it.first_chunk()?))
                {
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
            let open = |stored: Buffer| self.tree.open(pointers[index], stored.first_chunk()?);
            pages[index] = answer.ok().and_then(open);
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
