//! Reads a member's files: from memory, from the cache, or by ranges of objects.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::cache::BLOCK_BYTES;
use super::format::{Extent, Folder, ObjectId};
use super::objects::Fault;
use super::session::Session;
use super::state::Ending;
use crate::member::{Caching, FileName};

/// Compaction may move the bytes between the look-up and the get, but not again and again.
const TRIES: usize = 4;
/// A read that fails is tried again page by page, which should not cost a get for each.
const REST: Duration = Duration::from_secs(1);

/// What is left of a read when memory has given all that it has.
struct Remainder {
    count: usize,
    /// In the order of their requests.
    wants: Vec<Want>,
}

struct Want {
    folder: Folder,
    object: ObjectId,
    /// What to get for it.
    request: Range<u32>,
    /// The start of the bytes in the object, and their place in the output.
    at: u32,
    out: Range<usize>,
}

fn lost() -> io::Error {
    io::Error::other("an object is missing or cannot be read")
}

impl Want {
    fn fill(&self, (start, bytes): (u32, &[u8]), out: &mut [u8]) {
        let from = (self.at - start) as usize;
        out[self.out.clone()].copy_from_slice(&bytes[from..from + self.out.len()]);
    }
}

impl Session {
    /// `None` if it would take a request.
    pub fn read_from_memory(&self, file: FileName, offset: u64, out: &mut [u8]) -> Option<usize> {
        let left = self.look_up(file, offset, out, Caching::Cached).ok()?;
        left.wants.is_empty().then_some(left.count)
    }

    pub fn read(
        self: &Arc<Self>,
        (file, offset): (FileName, u64),
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize> {
        for _ in 0..TRIES {
            let left = self.look_up(file, offset, out, caching)?;
            if self.fetch(&left.wants, out, caching)? {
                return Ok(left.count);
            }
        }
        Err(lost())
    }

    fn look_up(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<Remainder> {
        let state = self.state.lock();
        if let Some(gone @ Ending::Gone(_)) = &state.ending {
            return Err(gone.error());
        }
        let found = state.index.files.get(&file).zip(state.folder);
        let (file, folder) = found.ok_or(io::ErrorKind::NotFound)?;
        let count = file.length.saturating_sub(offset).min(out.len() as u64) as usize;
        let (mut wants, mut covered) = (Vec::new(), 0);
        for (start, Extent { object, at, length }) in file.extents_in(offset..offset + count as u64)
        {
            let start = (start - offset) as usize;
            out[covered..start].fill(0);
            covered = start + length as usize;
            if let Some(bytes) = state.in_memory(object) {
                let bytes = bytes.get(at as usize..(at + length) as usize);
                out[start..covered].copy_from_slice(bytes.ok_or_else(lost)?);
                continue;
            }
            let usage = state.index.objects.get(&object);
            let usage =
                usage.filter(|_| (state.failing.get(&object)).is_none_or(|it| it.elapsed() > REST));
            let (object_bytes, mut from) = (usage.ok_or_else(lost)?.bytes, at);
            while from < at + length {
                let block = from / BLOCK_BYTES * BLOCK_BYTES;
                let request = match caching {
                    Caching::Cached => block..object_bytes.min(block + BLOCK_BYTES),
                    Caching::Direct => from..at + length,
                };
                let to = request.end.min(at + length);
                wants.push(Want {
                    folder,
                    object,
                    request,
                    at: from,
                    out: start + (from - at) as usize..start + (to - at) as usize,
                });
                from = to;
            }
        }
        drop(state);
        out[covered..count].fill(0);
        wants.retain(|want| caching == Caching::Direct || !self.fill_from_cache(want, out));
        wants.sort_by_key(|want| (want.object, want.request.start));
        Ok(Remainder { count, wants })
    }

    fn fill_from_cache(&self, want: &Want, out: &mut [u8]) -> bool {
        let block = (self.tenancy.cache).get((want.folder, want.object, want.request.start));
        let block = block.filter(|it| it.len() >= want.request.len());
        block.is_some_and(|block| {
            want.fill((want.request.start, &block), out);
            true
        })
    }

    /// Returns whether every object was there.
    fn fetch(
        self: &Arc<Self>,
        wants: &[Want],
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<bool> {
        let go_together = |one: &Want, next: &Want| {
            let is_near = match caching {
                Caching::Cached => next.request == one.request,
                Caching::Direct => next.request.start <= one.request.end + BLOCK_BYTES,
            };
            one.object == next.object && is_near
        };
        let groups = Vec::from_iter(wants.chunk_by(go_together));
        let is_streaming = caching == Caching::Direct && out.len() > BLOCK_BYTES as usize;
        let request = |group: &[Want]| {
            let (session, folder, object) = (Arc::clone(self), group[0].folder, group[0].object);
            let end = group.iter().map(|it| it.request.end).max().unwrap_or(0);
            let range = group[0].request.start..end;
            move || {
                let get = |range| session.get(folder, object, range);
                match is_streaming {
                    true => session.gathering.get((object, range), get),
                    false => get(range),
                }
            }
        };
        let others = groups.iter().skip(1);
        let others = Vec::from_iter(others.map(|it| self.fetchers.compute(request(it))));
        let first = groups.first().map(|it| request(it)());
        let answers = first
            .into_iter()
            .chain(others.into_iter().map(|it| it.wait()));
        let mut is_whole = true;
        for (group, answer) in groups.iter().zip(answers) {
            let Some(bytes) = answer.map_err(|it| it.error())? else {
                is_whole = false;
                continue;
            };
            let start = group[0].request.start;
            group.iter().for_each(|it| it.fill((start, &bytes), out));
            if caching == Caching::Cached {
                (self.tenancy.cache).insert((group[0].folder, group[0].object, start), bytes);
            }
        }
        Ok(is_whole)
    }

    /// `None` for an object that cannot be had just now, or is needed no more.
    pub fn get(
        &self,
        folder: Folder,
        object: ObjectId,
        range: Range<u32>,
    ) -> Result<Option<Bytes>, Ending> {
        let range = range.start.into()..range.end.into();
        let is_absent = match self.client.get(&folder.object(object), Some(range)) {
            Ok(bytes) => {
                self.state.lock().note_found(object);
                return Ok(Some(bytes));
            }
            Err(Fault::Absent) => true,
            // A server that has lost an object's bytes may fail for that one alone.
            Err(Fault::Passing(_) | Fault::Stalled) if self.client.is_answering() => false,
            Err(fault) => return Err(self.end(fault.into())),
        };
        self.state.lock().note_failure(object, is_absent);
        Ok(None)
    }
}
