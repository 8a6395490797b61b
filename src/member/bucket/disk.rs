//! A member in a bucket, as the files that the volume expects.
//!
//! Nobody else can take its space, so it keeps no reserve and allocates nothing.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::format::{Change, MARKER};
use super::log::Kind;
use super::session::Session;
use super::state::{Ending, State};
use super::upkeep::Upkeep;
use crate::base::sync::MutexGuard;
use crate::base::{PAGE, record};
use crate::member::Meter;
use crate::member::disk::Cached;
use crate::member::{Access, Caching, Disk, FileName, Home, Presence, shard_group, vanished};

pub struct BucketDisk {
    session: Arc<Session>,
    access: Access,
    upkeep: Arc<Upkeep>,
}

impl From<Ending> for io::Error {
    fn from(ending: Ending) -> Self {
        ending.error()
    }
}

impl BucketDisk {
    pub fn new(session: Arc<Session>, access: Access) -> Self {
        Self {
            session,
            access,
            upkeep: Arc::default(),
        }
    }

    fn for_changing(&self) -> io::Result<MutexGuard<'_, State>> {
        match self.access {
            Access::Read => Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            Access::Write => Ok(self.session.for_changing()?),
        }
    }

    /// `change` is given the length of the file, which has to exist.
    fn change(&self, file: FileName, change: impl FnOnce(&mut State, u64)) -> io::Result<()> {
        if file != FileName::Reserve {
            let mut state = self.for_changing()?;
            let length = state.index.files.get(&file).map(|it| it.length);
            change(&mut state, length.ok_or(io::ErrorKind::NotFound)?);
            self.session.start_uploads(state);
        }
        Ok(())
    }
}

fn punch(state: &mut State, file: FileName, range: Range<u64>) {
    let found = state.index.files.get(&file);
    if found.is_some_and(|it| it.extents_in(range.clone()).next().is_some()) {
        state.change(Change::Punch(file, range.start, range.end));
    }
}

impl Disk for BucketDisk {
    fn create(&self, file: FileName) -> io::Result<()> {
        if file == FileName::Reserve {
            return Ok(());
        }
        let mut state = self.for_changing()?;
        if !state.index.files.contains_key(&file) {
            state.change(Change::Resize(file, 0));
        }
        if !state.lost.is_empty() {
            state.in_repair.insert(file);
        }
        Ok(())
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        match (from, to) {
            (FileName::Reserve, _) => Err(io::ErrorKind::NotFound.into()),
            (_, FileName::Reserve) => self.remove(from),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    fn read(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize> {
        self.session.read((file, offset), out, caching)
    }

    fn read_if_cached(&self, file: FileName, offset: u64, out: &mut [u8]) -> Cached {
        match self.session.read_from_memory(file, offset, out) == Some(out.len()) {
            true => Cached::Hit,
            false => Cached::Unknown,
        }
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], _: Caching) -> io::Result<()> {
        let end = offset + data.len() as u64;
        let is_zeros = data.chunks(PAGE).all(|page| page == [0; PAGE]);
        self.change(file, |state, length| match is_zeros {
            true => {
                punch(state, file, offset..end);
                state.change(Change::Resize(file, length.max(end)));
            }
            false => state.write(file, offset, data),
        })
    }

    fn sync(&self, file: FileName) -> io::Result<()> {
        if file == FileName::Reserve {
            return Ok(());
        }
        let session = &self.session;
        session.append(&mut session.log.lock(), Kind::Changes)?;
        self.length(file).map(drop)
    }

    fn allocate(&self, _: FileName, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<bool> {
        (self.change(file, |state, _| punch(state, file, range))).map(|()| true)
    }

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()> {
        self.change(file, |state, _| state.change(Change::Resize(file, length)))
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        if !self.session.state.lock().index.files.contains_key(&file) {
            return Ok(());
        }
        let mut state = self.for_changing()?;
        if state.index.files.len() > 1 {
            state.change(Change::Remove(file));
            return Ok(());
        }
        drop(state);
        Ok(self.session.dissolve()?)
    }

    /// A file ends where it has lost an object, so that an audit finds it.
    fn length(&self, file: FileName) -> io::Result<u64> {
        let state = self.session.state.lock();
        let length = state.index.files.get(&file).map(|it| it.length);
        Ok((state.first_loss(file).or(length)).ok_or(io::ErrorKind::NotFound)?)
    }

    fn written_from(&self, file: FileName, offset: u64) -> io::Result<Option<Range<u64>>> {
        let state = self.session.state.lock();
        let file = (state.index.files.get(&file)).ok_or(io::ErrorKind::NotFound)?;
        let next = file.extents_in(offset..u64::MAX).next();
        Ok(next.map(|(start, it)| start..start + u64::from(it.length)))
    }

    fn list_shards(&self, groups: Range<u16>) -> io::Result<Vec<u64>> {
        let state = self.session.state.lock();
        let ids = state.index.files.keys().filter_map(|file| match *file {
            FileName::Shard(id) => groups.contains(&shard_group(id)).then_some(id),
            _ => None,
        });
        Ok(ids.collect())
    }

    fn is_empty(&self) -> io::Result<bool> {
        let session = &self.session;
        let folder = session.log.lock().header.as_ref().map(|it| it.folder);
        let mut is_empty = session.state.lock().index.files.is_empty();
        let vanished = session.tenancy.vanished.lock().clone();
        let litter = Vec::from_iter(vanished.iter().chain(&folder).map(|it| it.path()));
        let visited = session.client.visit("", None, |name, _| {
            is_empty &= name == MARKER || litter.iter().any(|it| name.starts_with(it));
            is_empty
        });
        visited.map_err(io::Error::other)?;
        Ok(is_empty)
    }

    fn check(&self) -> io::Result<Presence> {
        let mut state = self.session.state.lock();
        let is_labelled = (0..2).any(|it| state.index.files.contains_key(&FileName::Label(it)));
        match &state.ending {
            None | Some(Ending::Released) if is_labelled => {}
            None | Some(Ending::Released) => return Err(vanished()),
            Some(ending) => return Err(ending.error()),
        }
        let disturbed = std::mem::take(&mut state.is_disturbed);
        drop(state);
        self.upkeep.nudge(&self.session);
        self.space().map(|space| Presence { disturbed, ..space })
    }

    fn confirm(&self) {
        // The check that follows gives the error.
        let _ = self.session.confirm();
    }

    fn space(&self) -> io::Result<Presence> {
        let session = &self.session;
        let live_bytes = session.state.lock().index.live_bytes;
        Ok(Presence {
            total_bytes: session.size_bytes,
            free_bytes: session.size_bytes.saturating_sub(live_bytes),
            backing: session.backing,
            ..Presence::default()
        })
    }

    /// Objects that are copied keep nothing of their own, so only the URL tells.
    fn home(&self) -> Home {
        Home {
            path: record::checksum(self.session.name.as_bytes()),
            ..Home::default()
        }
    }

    fn meter(&self) -> Option<Arc<Meter>> {
        Some(Arc::clone(&self.session.client.meter))
    }

    fn release(&self) {
        self.session.give_up();
    }
}

impl Drop for BucketDisk {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.release();
        }
    }
}
