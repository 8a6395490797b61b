//! Fake drives behind the member traits, with crashes and faults that strike in the middle of I/O.

use std::hash::{DefaultHasher, Hash};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::drive::{Drive, Fault, errno};
use super::features::Features;
use super::medium::Change;
use crate::base::{PAGE, record, sync};
use crate::member::{
    Access, Caching, Directory, Disk, FileName, Home, Label, Presence, shard_group, vanished,
};
use crate::volume::Keeper;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Power {
    On,
    /// Simulated members take a request in turn, where real ones take it together. So in a crash
    /// the drives from this one on still get the request, as far as its sync.
    Failing(usize),
    Off,
}

#[derive(Clone)]
pub struct Hardware {
    pub drives: Vec<Drive>,
    pub random: Rng,
    pub features: Features,
    /// For every mount, if the volume is encrypted.
    pub keeper: Option<Arc<Keeper>>,
    /// The changes and syncs that are left before a crash.
    pub crash_in: Option<u32>,
    /// The requests that are left before each fault, and its drive.
    pub armed: Vec<(u32, usize, Fault)>,
    pub fired: Vec<Fault>,
    /// Of every change and sync so far.
    pub trace: DefaultHasher,
    /// Each request takes up to this long, in the scheduler's time.
    pub most_latency: Duration,
    /// Reads of the metadata do not return while this is set.
    pub are_page_reads_hung: bool,
    power: Power,
    handles: u64,
}

#[derive(Clone)]
pub struct Machine(Arc<Mutex<Hardware>>);

impl Hardware {
    pub fn strike(&mut self, drive: usize, fault: Fault) {
        log::debug!("drive {drive}: {fault:?}");
        self.fired.push(fault);
        self.drives[drive].strike(fault, &mut self.random);
    }

    fn latency(&mut self) -> Option<Duration> {
        (!self.most_latency.is_zero()).then(|| self.most_latency.mul_f32(self.random.f32()))
    }

    fn count_request(&mut self) {
        for (left, drive, fault) in std::mem::take(&mut self.armed) {
            match left.checked_sub(1) {
                Some(left) => self.armed.push((left, drive, fault)),
                None => self.strike(drive, fault),
            }
        }
    }

    fn count_change(&mut self, drive: usize) {
        if self.crash_in == Some(0) {
            log::debug!("crash");
            self.power = Power::Failing(drive);
        }
        self.crash_in = self.crash_in.and_then(|left| left.checked_sub(1));
    }

    fn require_power(&mut self, drive: usize) -> io::Result<()> {
        self.power = match self.power {
            Power::On => Power::On,
            Power::Failing(last) if drive >= last => Power::Failing(drive),
            _ => Power::Off,
        };
        (self.power != Power::Off)
            .then_some(())
            .ok_or_else(|| errno(libc::EIO))
    }
}

impl Machine {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Hardware {
            drives: Vec::new(),
            random: Rng::with_seed(seed),
            features: Features::default(),
            keeper: None,
            crash_in: None,
            armed: Vec::new(),
            fired: Vec::new(),
            trace: DefaultHasher::new(),
            most_latency: Duration::ZERO,
            are_page_reads_hung: false,
            power: Power::On,
            handles: 0,
        })))
    }

    pub fn hardware(&self) -> MutexGuard<'_, Hardware> {
        self.0.lock()
    }

    /// A second machine with copies of the drives, cured and unlocked.
    pub fn copy(&self) -> Self {
        let copy = Self(Arc::new(Mutex::new(self.hardware().clone())));
        copy.cure();
        copy.restart(false);
        copy
    }

    /// Calls off what is armed, and ends the faults that last. Damage stays.
    pub fn cure(&self) {
        self.disarm();
        self.hardware().drives.iter_mut().for_each(Drive::cure);
    }

    pub fn disarm(&self) {
        let mut hardware = self.hardware();
        (hardware.crash_in, hardware.armed) = (None, Vec::new());
    }

    pub fn has_crashed(&self) -> bool {
        self.hardware().power != Power::On
    }

    /// Without a power cut only the process has died, and unsynced writes are still at risk.
    pub fn restart(&self, power_cut: bool) {
        let hardware = &mut *self.hardware();
        hardware.power = Power::On;
        for drive in &mut hardware.drives {
            drive.disconnect();
            if power_cut {
                drive.medium.cut_power(&mut hardware.random);
            }
        }
    }

    pub fn add_drive(&self, total_bytes: usize) -> usize {
        let drives = &mut self.hardware().drives;
        drives.push(Drive::new(total_bytes));
        drives.len() - 1
    }

    /// As a snapshot of the disk would, so that unsynced writes may or may not be in the copy.
    pub fn copy_drive(&self, drive: usize) -> usize {
        let hardware = &mut *self.hardware();
        let mut copy = hardware.drives[drive].clone();
        copy.cure();
        copy.disconnect();
        copy.medium.cut_power(&mut hardware.random);
        hardware.drives.push(copy);
        hardware.drives.len() - 1
    }

    /// That of the member whose label is on the drive.
    pub fn token_on(&self, drive: usize) -> Option<u64> {
        let medium = &self.hardware().drives[drive].medium;
        let label = |copy| Label::parse(medium.file(FileName::Label(copy))?.page(0).bytes()).ok();
        (0..2).find_map(label).map(|label| label.token)
    }

    pub fn flip_a_bit(&self, drive: usize, file: FileName, page: usize) {
        let hardware = &mut *self.hardware();
        let old = hardware.drives[drive]
            .file(file)
            .expect("a file")
            .page(page);
        let change = Change::Write(page, old.with_flipped_bit(&mut hardware.random));
        hardware.drives[drive].medium.tamper(file, &change);
    }

    pub fn directory(&self, drive: usize) -> Arc<dyn Directory> {
        Arc::new(FakeDirectory {
            machine: self.clone(),
            drive,
            path: format!("/drives/{drive}").into(),
        })
    }

    pub fn directories(&self) -> Vec<Arc<dyn Directory>> {
        let count = self.hardware().drives.len();
        (0..count).map(|drive| self.directory(drive)).collect()
    }
}

pub fn drive_at(path: &Path) -> Option<usize> {
    path.file_name()?.to_str()?.parse().ok()
}

struct FakeDirectory {
    machine: Machine,
    drive: usize,
    path: PathBuf,
}

struct FakeDisk {
    machine: Machine,
    drive: usize,
    connection: u64,
    handle: u64,
}

impl Directory for FakeDirectory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        let hardware = &mut *self.machine.hardware();
        hardware.require_power(self.drive)?;
        let drive = &mut hardware.drives[self.drive];
        if drive.is_absent() {
            return Err(errno(libc::ENOENT));
        }
        let conflicts = |&held: &Access| held == Access::Write || access == Access::Write;
        if drive.locks.values().any(conflicts) {
            return Err(errno(libc::EWOULDBLOCK));
        }
        hardware.handles += 1;
        drive.locks.insert(hardware.handles, access);
        Ok(Arc::new(FakeDisk {
            machine: self.machine.clone(),
            drive: self.drive,
            connection: drive.connection,
            handle: hardware.handles,
        }))
    }
}

fn page_at(offset: u64) -> usize {
    assert!(offset.is_multiple_of(PAGE as u64), "I/O is in whole pages");
    offset as usize / PAGE
}

fn pages_in(range: Range<u64>) -> Range<usize> {
    page_at(range.start)..page_at(range.end)
}

impl FakeDisk {
    fn request<T>(&self, act: impl FnOnce(&mut Drive, &mut Rng) -> io::Result<T>) -> io::Result<T> {
        let latency = self.machine.hardware().latency();
        latency.into_iter().for_each(sync::sleep);
        let hardware = &mut *self.machine.hardware();
        hardware.require_power(self.drive)?;
        hardware.count_request();
        let drive = &mut hardware.drives[self.drive];
        if drive.connection != self.connection {
            return Err(errno(libc::EIO));
        }
        drive.feed_neighbour();
        act(drive, &mut hardware.random)
    }

    fn modify(
        &self,
        what: impl Hash + std::fmt::Debug,
        act: impl FnOnce(&mut Drive, &mut Rng) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut hardware = self.machine.hardware();
        hardware.count_change(self.drive);
        (self.drive, &what).hash(&mut hardware.trace);
        drop(hardware);
        let outcome = self.request(|drive, random| match drive.locks.get(&self.handle) {
            Some(Access::Write) => act(drive, random),
            _ => Err(errno(libc::EROFS)),
        });
        log::trace!("drive {}: {what:?}: {outcome:?}", self.drive);
        outcome
    }

    fn change(&self, file: FileName, change: Change) -> io::Result<()> {
        self.modify((file, change.name()), |drive, random| {
            drive.change(file, change, random)
        })
    }
}

impl Disk for FakeDisk {
    fn create(&self, file: FileName) -> io::Result<()> {
        self.change(file, Change::Create)
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        self.modify((from, to), |drive, random| drive.rename(from, to, random))
    }

    fn read(&self, file: FileName, offset: u64, out: &mut [u8], _: Caching) -> io::Result<usize> {
        while file == FileName::Meta && self.machine.hardware().are_page_reads_hung {
            sync::sleep(Duration::from_millis(10));
        }
        self.request(|drive, random| drive.read(file, page_at(offset), out, random))
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], _: Caching) -> io::Result<()> {
        let pages = pages_in(offset..offset + data.len() as u64);
        // Nonces come from the kernel, and not from the seed.
        let is_plain = self.machine.hardware().features.cipher.is_none();
        self.modify(
            (file, &pages, is_plain.then(|| record::checksum(data))),
            |drive, random| drive.write(file, pages.start, data, random),
        )
    }

    fn sync(&self, file: FileName) -> io::Result<()> {
        let crashing = self.machine.has_crashed();
        self.modify((file, "sync"), |drive, random| {
            if !crashing {
                return drive.sync(file, random);
            }
            if random.u32(..3) == 0 {
                drive.sync(file, random)?;
            }
            drive.disconnect();
            Err(errno(libc::EIO))
        })
    }

    fn allocate(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        self.change(file, Change::Allocate(pages_in(range)))
    }

    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<bool> {
        if self.machine.hardware().drives[self.drive].cannot_punch {
            return Ok(false);
        }
        self.change(file, Change::Punch(pages_in(range)))
            .map(|()| true)
    }

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()> {
        self.change(
            file,
            Change::Truncate(length.div_ceil(PAGE as u64) as usize),
        )
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        self.change(file, Change::Remove)
    }

    fn length(&self, file: FileName) -> io::Result<u64> {
        self.request(|drive, _| Ok((drive.file(file)?.pages().len() * PAGE) as u64))
    }

    fn written_from(&self, file: FileName, offset: u64) -> io::Result<Option<Range<u64>>> {
        let bytes = |pages: Range<usize>| (pages.start * PAGE) as u64..(pages.end * PAGE) as u64;
        self.request(|drive, _| Ok(drive.file(file)?.written_from(page_at(offset)).map(bytes)))
    }

    fn list_shards(&self, groups: Range<u16>) -> io::Result<Vec<u64>> {
        let mut shards = self.request(|drive, _| Ok(drive.medium.shards()))?;
        shards.retain(|&id| groups.contains(&shard_group(id)));
        Ok(shards)
    }

    fn is_empty(&self) -> io::Result<bool> {
        self.request(|drive, _| Ok(drive.medium.names().is_empty()))
    }

    fn check(&self) -> io::Result<Presence> {
        let checked = self.request(|drive, _| {
            drive.confirm_in_place()?;
            Ok(Presence {
                disturbed: std::mem::take(&mut drive.disturbed),
                ..drive.presence(self.drive as u64)
            })
        });
        checked.map_err(|_| vanished())
    }

    fn space(&self) -> io::Result<Presence> {
        self.request(|drive, _| Ok(drive.presence(self.drive as u64)))
    }

    fn home(&self) -> Home {
        Home {
            path: self.drive as u64,
            ..Home::default()
        }
    }

    fn release(&self) {
        self.machine.hardware().drives[self.drive]
            .locks
            .remove(&self.handle);
    }
}

impl Drop for FakeDisk {
    fn drop(&mut self) {
        self.release();
    }
}
