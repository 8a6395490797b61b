//! Finds the pages that redb holds free, which it has no way to be asked for.
//!
//! A transaction writes only to free pages until it commits, or a crash would damage the database.
//! So one is begun, filled until the database would have to grow, and never committed. Its writes
//! go no further than memory, and each names a free page.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{StorageBackend, TableDefinition};

use super::backend::{Backend, BackendResult, failure};
use crate::base::PAGE;

const SCRATCH: TableDefinition<u64, &[u8]> = TableDefinition::new("scratch");
/// Two do not fit in a page.
const FILLING: [u8; PAGE / 2] = [0; PAGE / 2];

/// Each page, without the zeros at its end. `None` while writes still go through.
type Diverted = Mutex<Option<BTreeMap<u64, Box<[u8]>>>>;

#[derive(Debug)]
struct Probe {
    below: Backend,
    diverted: Arc<Diverted>,
}

/// No other instance may be open. `commit_nothing` is run on the one that this opens.
pub fn free_pages(
    below: Backend,
    commit_nothing: impl Fn(&redb::Database) -> Result<(), redb::Error>,
) -> Result<Vec<u64>, redb::Error> {
    let diverted = Arc::<Diverted>::default();
    let most_pages = below.len().map_or(0, |length| length / PAGE as u64);
    let probe = Probe {
        below: below.clone(),
        diverted: Arc::clone(&diverted),
    };
    let database = (redb::Builder::new().set_cache_size(0)).create_with_backend(probe)?;
    // What a commit has replaced becomes free only in a later one.
    let settled = commit_nothing(&database).and_then(|()| commit_nothing(&database));
    *diverted.lock() = Some(BTreeMap::new());
    let fill = || -> Result<(), redb::Error> {
        let transaction = database.begin_write()?;
        let mut table = transaction.open_table(SCRATCH)?;
        let filled = (0..most_pages).try_for_each(|key| table.insert(key, &FILLING[..]).map(drop));
        // Before the transaction is dropped, which would make redb write for other reasons.
        below.cut_off();
        Ok(filled?)
    };
    // It ends in an error when the database may not grow, and what it has written stands in any case.
    let _ = settled.as_ref().map(|()| fill());
    below.cut_off();
    drop(database);
    let pages = diverted.lock().take().unwrap_or_default();
    settled.map(|()| pages.into_keys().collect())
}

impl StorageBackend for Probe {
    fn len(&self) -> BackendResult<u64> {
        self.below.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> BackendResult<()> {
        let diverted = self.diverted.lock();
        let page = (diverted.as_ref()).and_then(|pages| pages.get(&(offset / PAGE as u64)));
        match page.filter(|_| out.len() == PAGE) {
            Some(start) => {
                out.fill(0);
                out[..start.len()].copy_from_slice(start);
                Ok(())
            }
            None => self.below.read(offset, out),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> BackendResult<()> {
        self.len()?;
        match &mut *self.diverted.lock() {
            None => self.below.write(offset, data),
            // The header is the one page that is written in place.
            Some(_) if offset == 0 || data.len() != PAGE => {
                Err(failure(io::ErrorKind::Unsupported))
            }
            Some(pages) => {
                let (words, _) = data.as_chunks::<64>();
                let kept = words.iter().rposition(|word| *word != [0; 64]);
                let length = kept.map_or(0, |last| 64 * (last + 1));
                pages.insert(offset / PAGE as u64, data[..length].into());
                Ok(())
            }
        }
    }

    fn set_len(&self, length: u64) -> BackendResult<()> {
        match *self.diverted.lock() {
            None => self.below.set_len(length),
            Some(_) => Err(failure(io::ErrorKind::FileTooLarge)),
        }
    }

    fn sync_data(&self) -> BackendResult<()> {
        self.below.sync_data()
    }
}
