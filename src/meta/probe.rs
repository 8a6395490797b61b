//! Finds the pages that redb holds free, which it has no way to be asked for.
//!
//! A transaction writes only to free pages until it commits, or a crash would damage the database.
//! So a second instance begins one, fills it until the database would have to grow, and never
//! commits. Its writes go no further than memory, and each names a free page.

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

/// Each page, without the zeros at its end. `None` once the search has ended.
type Diverted = Mutex<Option<BTreeMap<u64, Box<[u8]>>>>;

#[derive(Debug)]
struct Probe {
    below: Backend,
    length: u64,
    diverted: Arc<Diverted>,
}

/// The database may not be written until `on_begun` is called. After that it is not read.
pub fn free_pages(below: Backend, on_begun: impl FnOnce()) -> Result<Vec<u64>, redb::Error> {
    let diverted = Arc::new(Mutex::new(Some(BTreeMap::new())));
    let length = below.mirror.length();
    let probe = Probe {
        below: below.clone(),
        length,
        diverted: Arc::clone(&diverted),
    };
    // A repair would commit, and so free pages that the first instance still uses.
    let database = (redb::Builder::new().set_cache_size(0))
        .set_repair_callback(|repair| repair.abort())
        .create_with_backend(probe)?;
    let transaction = database.begin_write()?;
    let table = transaction.open_table(SCRATCH);
    below.cut_off();
    on_begun();
    // It ends in an error when the database may not grow, and what it has written stands in any case.
    let _table = table.map(|mut table| {
        let _ =
            (0..length / PAGE as u64).try_for_each(|key| table.insert(key, &FILLING[..]).map(drop));
        table
    });
    // Before anything is dropped, which would make redb write for other reasons.
    let pages = diverted.lock().take().unwrap_or_default();
    Ok(pages.into_keys().collect())
}

impl StorageBackend for Probe {
    fn len(&self) -> BackendResult<u64> {
        Ok(self.length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> BackendResult<()> {
        let diverted = self.diverted.lock();
        let page = (diverted.as_ref()).and_then(|pages| pages.get(&(offset / PAGE as u64)));
        let Some(start) = page.filter(|_| out.len() == PAGE) else {
            drop(diverted);
            return self.below.read(offset, out);
        };
        out.fill(0);
        out[..start.len()].copy_from_slice(start);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> BackendResult<()> {
        match &mut *self.diverted.lock() {
            // The header is the one page that is written in place, and opening does so.
            Some(_) if offset == 0 && self.below.len().is_ok() => Ok(()),
            Some(pages) if offset != 0 && data.len() == PAGE => {
                let (words, _) = data.as_chunks::<64>();
                let kept = words.iter().rposition(|word| *word != [0; 64]);
                let length = kept.map_or(0, |last| 64 * (last + 1));
                pages.insert(offset / PAGE as u64, data[..length].into());
                Ok(())
            }
            _ => Err(failure(io::ErrorKind::Unsupported)),
        }
    }

    fn set_len(&self, _: u64) -> BackendResult<()> {
        Err(failure(io::ErrorKind::FileTooLarge))
    }

    fn sync_data(&self) -> BackendResult<()> {
        Ok(())
    }
}
