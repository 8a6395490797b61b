//! redb over the mirror. Only this, `backend` and `probe` name a redb type.
//!
//! redb stops at the first failed read, so after any error it is closed and opened again. The pages
//! written until then are a state that a crash could have left, which redb recovers from.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use redb::{
    ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
};

use super::backend::Backend;
use super::key::Key;
use super::{Error, Mirror, Result, probe};
use crate::base::sync::Mutex;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("twillfs");

/// A new value for each key, or `None` for a removal.
pub type Changes = BTreeMap<Key, Option<Bytes>>;

thread_local! {
    static CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread will be turned into an error.
pub fn panic_is_contained() -> bool {
    CONTAINED.get()
}

/// redb trusts its pages, and panics on ones that pass our checksums but were never written by it.
fn contained<T>(work: impl FnOnce() -> std::result::Result<T, redb::Error>) -> Result<T> {
    let outer = CONTAINED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    CONTAINED.set(outer);
    match outcome {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(_) | redb::Error::PreviousIo)) => Err(Error::Unreadable),
        Ok(Err(error)) => Err(Error::Invalid(error.to_string())),
        Err(_) => Err(Error::Invalid("a page is malformed".into())),
    }
}

fn apply(database: &redb::Database, changes: &Changes) -> std::result::Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Saves the allocator's state, so that opening never has to walk the whole tree.
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(TABLE)?;
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(&key.0[..], &value[..])?,
            None => table.remove(&key.0[..])?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

pub struct Database {
    mirror: Arc<Mirror>,
    cache_bytes: usize,
    open: Mutex<Option<Open>>,
}

struct Open {
    database: Option<redb::Database>,
    live: Arc<AtomicBool>,
}

/// The table as of one moment.
pub struct Snapshot {
    table: ReadOnlyTable<&'static [u8], &'static [u8]>,
    live: Arc<AtomicBool>,
}

impl Database {
    pub fn open(mirror: Arc<Mirror>, cache_bytes: usize) -> Result<Self> {
        // redb would take empty storage for a request to make a new database.
        if mirror.length() == 0 {
            return Err(Error::Invalid("it is empty".into()));
        }
        Ok(Self::create(mirror, cache_bytes))
    }

    pub fn create(mirror: Arc<Mirror>, cache_bytes: usize) -> Self {
        Self {
            mirror,
            cache_bytes,
            open: Mutex::new(None),
        }
    }

    pub fn snapshot(&self) -> Result<Snapshot> {
        self.with_database(|database, live| {
            Ok(Snapshot {
                table: database.begin_read()?.open_table(TABLE)?,
                live: Arc::clone(live),
            })
        })
    }

    /// Applies all of the changes or none. They are durable only after the mirror's next commit.
    pub fn apply(&self, changes: &Changes) -> Result<()> {
        self.with_database(|database, _| apply(database, changes))
    }

    /// Packs the records into the fewest pages. No snapshot may be open.
    pub fn repack(&self) -> Result<()> {
        self.with_database(|database, _| Ok(database.compact(redb::CompactionMode::Maximum)?))?;
        // Compaction does not save the allocator's state.
        self.apply(&Changes::new())
    }

    /// Frees the slots of pages that redb keeps for reuse, changing at most so many pages of the
    /// page table. Returns whether that left some. No snapshot may be open.
    pub fn release_free_pages(&self, most_table_pages: usize) -> Result<bool> {
        let mut slot = self.open.lock();
        *slot = None;
        let backend = Backend {
            mirror: Arc::clone(&self.mirror),
            live: Arc::new(AtomicBool::new(true)),
        };
        let commit_nothing = |database: &redb::Database| apply(database, &Changes::new());
        let free = contained(|| probe::free_pages(backend, commit_nothing))?;
        Ok(self.mirror.discard(&free, most_table_pages)? < free.len())
    }

    /// Moves up to `limit` pages from the end of the `meta` file to free slots nearer its start.
    /// Returns whether there were any.
    pub fn move_pages_down(&self, slack: usize, limit: usize) -> Result<bool> {
        let _no_writer = self.open.lock();
        self.mirror.move_pages_down(slack, limit)
    }

    /// Of redb's file, most of which may never have been written.
    pub fn length(&self) -> u64 {
        self.mirror.length()
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&mut redb::Database, &Arc<AtomicBool>) -> std::result::Result<T, redb::Error>,
    ) -> Result<T> {
        let mut slot = self.open.lock();
        slot.take_if(|open| !open.live.load(Relaxed));
        let open = slot.get_or_insert_with(|| Open {
            database: None,
            live: Arc::new(AtomicBool::new(true)),
        });
        let outcome = contained(|| {
            let database = match &mut open.database {
                Some(database) => database,
                vacant => {
                    let backend = Backend {
                        mirror: Arc::clone(&self.mirror),
                        live: Arc::clone(&open.live),
                    };
                    vacant.insert(
                        redb::Builder::new()
                            .set_cache_size(self.cache_bytes)
                            .create_with_backend(backend)?,
                    )
                }
            };
            work(database, &open.live)
        });
        outcome.inspect_err(|_| open.live.store(false, Relaxed))
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.live.store(false, Relaxed);
        let _ = contained(|| {
            self.database = None;
            Ok(())
        });
    }
}

impl Snapshot {
    pub fn is_live(&self) -> bool {
        self.live.load(Relaxed)
    }

    pub fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        self.guarded(|| {
            Ok(self
                .table
                .get(&key.0[..])?
                .map(|value| Bytes::copy_from_slice(value.value())))
        })
    }

    pub fn record_count(&self) -> Result<u64> {
        self.guarded(|| Ok(self.table.len()?))
    }

    /// About what the table would take once repacked. It reads every page.
    pub fn packed_bytes(&self) -> Result<u64> {
        let stats = self.guarded(|| Ok(self.table.stats()?))?;
        Ok(stats.stored_bytes() + stats.metadata_bytes())
    }

    /// Visits the entries from `start` on, until `visit` returns false.
    pub fn scan(&self, start: &Key, mut visit: impl FnMut(&[u8], &[u8]) -> bool) -> Result<()> {
        self.guarded(|| {
            for entry in self.table.range(&start.0[..]..)? {
                let (key, value) = entry?;
                if !visit(key.value(), value.value()) {
                    break;
                }
            }
            Ok(())
        })
    }

    fn guarded<T>(&self, work: impl FnOnce() -> std::result::Result<T, redb::Error>) -> Result<T> {
        contained(work).inspect_err(|_| self.live.store(false, Relaxed))
    }
}
