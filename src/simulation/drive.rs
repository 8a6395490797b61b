//! One fake disk, and all that can go wrong with it.

use std::collections::BTreeMap;
use std::io;

use fastrand::Rng;

use super::medium::{Change, File, Medium, Page};
use crate::base::PAGE;
use crate::member::{Access, Backing, FileName, Presence, vanished};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Its directory is renamed. Open files go on working.
    Moved,
    /// It loses power, and comes back stale when cured.
    Unplugged,
    Wiped,
    /// It is restored from its backup.
    RolledBack,
    LostFiles,
    LostRoots,
    FlippedBits,
    BadSectors,
    ReadOnly,
    IoErrors,
    FailedSyncs,
    LostWrites,
    MisplacedWrites,
    /// Another program takes its free space.
    Full,
}

impl Fault {
    pub const ALL: [Self; 14] = [
        Self::Moved,
        Self::Unplugged,
        Self::Wiped,
        Self::RolledBack,
        Self::LostFiles,
        Self::LostRoots,
        Self::FlippedBits,
        Self::BadSectors,
        Self::ReadOnly,
        Self::IoErrors,
        Self::FailedSyncs,
        Self::LostWrites,
        Self::MisplacedWrites,
        Self::Full,
    ];

    /// Whether it can leave damage that only reading everything would find.
    pub fn is_silent(self) -> bool {
        use Fault::*;
        matches!(
            self,
            RolledBack | LostRoots | FlippedBits | BadSectors | LostWrites | MisplacedWrites
        )
    }
}

#[derive(Clone, Default)]
pub struct Drive {
    pub medium: Medium,
    pub backup: Medium,
    /// Handles from an earlier connection are dead.
    pub connection: u64,
    /// By handle.
    pub locks: BTreeMap<u64, Access>,
    pub disturbed: bool,
    pub cannot_punch: bool,
    total_pages: usize,
    foreign_pages: usize,
    /// Another program takes each page as soon as it is free.
    has_greedy_neighbour: bool,
    /// The faults that last until cured, each with the percentage of requests that it hits.
    ailments: Vec<(Fault, u32)>,
}

pub fn errno(code: i32) -> io::Error {
    io::Error::from_raw_os_error(code)
}

impl Drive {
    pub fn new(total_bytes: usize) -> Self {
        Self {
            total_pages: total_bytes / PAGE,
            ..Self::default()
        }
    }

    pub fn disconnect(&mut self) {
        self.connection += 1;
        self.locks.clear();
    }

    pub fn cure(&mut self) {
        self.ailments.clear();
        (self.foreign_pages, self.has_greedy_neighbour) = (0, false);
    }

    pub fn has_greedy_neighbour(&self) -> bool {
        self.has_greedy_neighbour
    }

    pub fn set_greedy_neighbour(&mut self, is_there: bool) {
        self.has_greedy_neighbour = is_there;
        self.feed_neighbour();
    }

    /// Between any two requests.
    pub fn feed_neighbour(&mut self) {
        if self.has_greedy_neighbour {
            self.leave_free(0);
        }
    }

    pub fn strike(&mut self, fault: Fault, random: &mut Rng) {
        match fault {
            Fault::Wiped => {
                self.disconnect();
                self.medium = Medium::default();
            }
            Fault::RolledBack => {
                self.disconnect();
                self.medium = self.backup.clone();
                self.medium.cut_power(random);
            }
            Fault::LostFiles => {
                for name in self.medium.names() {
                    if random.u32(..4) == 0 {
                        self.medium.tamper(name, &Change::Remove);
                    }
                }
                self.disturbed = true;
            }
            Fault::LostRoots => {
                for slot in 0..2 {
                    (self.medium).tamper(FileName::Meta, &Change::Write(slot, Page::Zeros));
                }
            }
            Fault::FlippedBits => self.spoil_pages(random, Page::with_flipped_bit),
            Fault::BadSectors => self.spoil_pages(random, |_, _| Page::Unreadable),
            Fault::Full => {
                let left = [0, random.usize(..16), random.usize(..400)][random.usize(..3)];
                self.leave_free(left);
            }
            Fault::Unplugged => {
                self.disconnect();
                self.medium.cut_power(random);
                self.ailments.push((fault, 100));
            }
            Fault::Moved | Fault::ReadOnly => self.ailments.push((fault, 100)),
            _ => self.ailments.push((fault, [3, 25, 100][random.usize(..3)])),
        }
    }

    pub fn leave_free(&mut self, pages: usize) {
        self.foreign_pages += self.free_pages().saturating_sub(pages);
    }

    fn spoil_pages(&mut self, random: &mut Rng, spoil: impl Fn(&Page, &mut Rng) -> Page) {
        let percent = [2, 15, 60][random.usize(..3)];
        for name in self.medium.names() {
            let file = self.medium.file(name).cloned().unwrap_or_default();
            for (index, page) in file.pages().iter().enumerate() {
                if matches!(page, Page::Data(_)) && random.u32(..100) < percent {
                    self.medium
                        .tamper(name, &Change::Write(index, spoil(page, random)));
                }
            }
        }
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.ailments.iter().any(|ailment| ailment.0 == fault)
    }

    fn suffers(&self, fault: Fault, random: &mut Rng) -> bool {
        self.ailments
            .iter()
            .any(|&(ailment, percent)| ailment == fault && random.u32(..100) < percent)
    }

    pub fn is_absent(&self) -> bool {
        self.has(Fault::Moved) || self.has(Fault::Unplugged)
    }

    pub fn confirm_in_place(&self) -> io::Result<()> {
        let labelled = (0..2).any(|copy| self.medium.file(FileName::Label(copy)).is_some());
        (labelled && !self.is_absent())
            .then_some(())
            .ok_or_else(vanished)
    }

    fn free_pages(&self) -> usize {
        self.total_pages
            .saturating_sub(self.foreign_pages + self.medium.allocated_pages())
    }

    pub fn presence(&self, filesystem: u64) -> Presence {
        let reserve = self.medium.file(FileName::Reserve);
        Presence {
            total_bytes: (self.total_pages * PAGE) as u64,
            free_bytes: (self.free_pages() * PAGE) as u64,
            reserve_bytes: reserve.map_or(0, |file| file.pages().len() * PAGE) as u64,
            backing: Backing::simulated(filesystem),
            disturbed: false,
        }
    }

    pub fn file(&self, name: FileName) -> io::Result<&File> {
        self.medium.file(name).ok_or_else(|| errno(libc::ENOENT))
    }

    pub fn read(
        &self,
        name: FileName,
        first: usize,
        out: &mut [u8],
        random: &mut Rng,
    ) -> io::Result<usize> {
        if self.suffers(Fault::IoErrors, random) {
            return Err(errno(libc::EIO));
        }
        let pages = self.file(name)?.pages().get(first..).unwrap_or_default();
        let mut count = 0;
        for (out, page) in out.chunks_mut(PAGE).zip(pages) {
            if matches!(page, Page::Unreadable) {
                return Err(errno(libc::EIO));
            }
            out.copy_from_slice(page.bytes());
            count += PAGE;
        }
        Ok(count)
    }

    fn require_writable(&self) -> io::Result<()> {
        if self.has(Fault::ReadOnly) {
            return Err(errno(libc::EROFS));
        }
        Ok(())
    }

    /// A write that fails may have landed in part.
    pub fn write(
        &mut self,
        name: FileName,
        mut first: usize,
        data: &[u8],
        random: &mut Rng,
    ) -> io::Result<()> {
        self.require_writable()?;
        let length = self.file(name)?.pages().len();
        if self.suffers(Fault::LostWrites, random) {
            return Ok(());
        }
        if self.suffers(Fault::MisplacedWrites, random) {
            first = random.usize(..=length);
        }
        let failing = self.suffers(Fault::IoErrors, random);
        let failing_at = failing.then(|| first + random.usize(..=data.len() / PAGE));
        let mut free = self.free_pages();
        for (index, bytes) in (first..).zip(data.chunks(PAGE)) {
            if failing_at == Some(index) {
                break;
            }
            let needed = usize::from(matches!(self.file(name)?.page(index), Page::Hole));
            free = free
                .checked_sub(needed)
                .ok_or_else(|| errno(libc::ENOSPC))?;
            self.medium
                .change(name, Change::Write(index, Page::of(bytes)));
        }
        failing_at.map_or(Ok(()), |_| Err(errno(libc::EIO)))
    }

    pub fn change(&mut self, name: FileName, change: Change, random: &mut Rng) -> io::Result<()> {
        self.require_writable()?;
        match &change {
            _ if self.suffers(Fault::IoErrors, random) => return Err(errno(libc::EIO)),
            Change::Create if !matches!(name, FileName::Label(_)) => self.confirm_in_place()?,
            Change::Create | Change::Remove => {}
            Change::Allocate(range) => {
                let file = self.file(name)?;
                let holes = range.clone().filter(|&page| *file.page(page) == Page::Hole);
                if holes.count() > self.free_pages() {
                    return Err(errno(libc::ENOSPC));
                }
            }
            _ => drop(self.file(name)?),
        }
        self.medium.change(name, change);
        Ok(())
    }

    pub fn rename(&mut self, from: FileName, to: FileName, random: &mut Rng) -> io::Result<()> {
        self.require_writable()?;
        self.confirm_in_place()?;
        self.file(from)?;
        if self.suffers(Fault::IoErrors, random) {
            return Err(errno(libc::EIO));
        }
        self.medium.rename(from, to);
        Ok(())
    }

    pub fn sync(&mut self, name: FileName, random: &mut Rng) -> io::Result<()> {
        self.require_writable()?;
        self.confirm_in_place()?;
        self.file(name)?;
        if self.suffers(Fault::FailedSyncs, random) {
            self.medium.fail_sync(name, random);
            return Err(errno(libc::EIO));
        }
        self.medium.sync(name);
        Ok(())
    }
}
