//! The mirror's pages, as the file that redb expects.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Mirror, fetched};
use crate::base::PAGE;

#[derive(Clone)]
pub struct Backend {
    pub mirror: Arc<Mirror>,
    /// Cleared to cut an instance of redb off from the pages.
    pub live: Arc<AtomicBool>,
    pub written: Arc<WrittenPages>,
}

/// The pages that redb has written, while someone wants to know.
pub type WrittenPages = Mutex<Option<BTreeSet<u64>>>;

pub type BackendResult<T> = std::result::Result<T, redb::BackendError>;

pub fn failure(kind: io::ErrorKind) -> redb::BackendError {
    io::Error::from(kind).into()
}

impl Backend {
    pub fn cut_off(&self) {
        self.live.store(false, Relaxed);
    }

    /// Splits a byte range into its part of each page: the page, the offset in it, the length.
    fn parts(
        &self,
        offset: u64,
        length: usize,
    ) -> BackendResult<impl Iterator<Item = (u64, usize, usize)>> {
        let end = offset.saturating_add(length as u64);
        if end > redb::StorageBackend::len(self)? {
            return Err(failure(io::ErrorKind::UnexpectedEof));
        }
        let page_bytes = PAGE as u64;
        Ok(
            (offset / page_bytes..end.div_ceil(page_bytes)).map(move |page| {
                let (from, to) = (
                    offset.max(page * page_bytes),
                    end.min((page + 1) * page_bytes),
                );
                (page, (from % page_bytes) as usize, (to - from) as usize)
            }),
        )
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> BackendResult<u64> {
        if !self.live.load(Relaxed) {
            return Err(failure(io::ErrorKind::NotConnected));
        }
        Ok(self.mirror.length())
    }

    fn read(&self, offset: u64, mut out: &mut [u8]) -> BackendResult<()> {
        let end = offset
            .saturating_add(out.len() as u64)
            .div_ceil(PAGE as u64);
        for (page, start, length) in self.parts(offset, out.len())? {
            let content = fetched::read_page(&self.mirror, page..end).map_err(io::Error::other)?;
            let (now, later) = out.split_at_mut(length);
            now.copy_from_slice(&content[start..start + length]);
            out = later;
        }
        Ok(())
    }

    fn write(&self, offset: u64, mut data: &[u8]) -> BackendResult<()> {
        // A reader may try to make room in redb's cache, and does without. Only a writer may wait,
        // or change a page while the free ones are being sought.
        if fetched::is_reading() {
            return Err(failure(io::ErrorKind::WouldBlock));
        }
        for (page, start, length) in self.parts(offset, data.len())? {
            let mut content = match length {
                PAGE => [0; PAGE],
                _ => *self.mirror.read_page(page).map_err(io::Error::other)?.1,
            };
            let (now, later) = data.split_at(length);
            content[start..start + length].copy_from_slice(now);
            if let Some(written) = &mut *self.written.lock() {
                written.insert(page);
            }
            (self.mirror.write_page(page, content)).map_err(io::Error::other)?;
            data = later;
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> BackendResult<()> {
        self.len()?;
        if length > self.mirror.tree.largest_length() {
            return Err(failure(io::ErrorKind::FileTooLarge));
        }
        Ok(self.mirror.set_length(length).map_err(io::Error::other)?)
    }

    /// The mirror's commit makes all writes durable at once, so their order needs no barrier.
    fn sync_data(&self) -> BackendResult<()> {
        self.len().map(drop)
    }
}

impl std::fmt::Debug for Backend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Backend")
    }
}
