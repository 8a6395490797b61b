//! redb over the mirror. Only this, `backend`, `contained`, `probe` and `read view` name a redb type.
//!
//! redb stops at the first failed read, so after any error it is closed and opened again. The pages
//! written until then are a state that a crash could have left, which redb recovers from.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::Peekable;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata, Table, TableDefinition};

use super::backend::{Backend, WrittenPages};
use super::contained::contained;
use super::key::Key;
use super::read_view::ReadView;
use super::{Error, Mirror, Result, probe};
use crate::base::sync::Mutex;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("twillfs");
/// What a leaf takes for a record, beyond its key and value.
pub const RECORD_OVERHEAD_BYTES: usize = 8;
/// After so many in a row, more are likely to follow with no old key between them.
const TELLING_NEW_KEYS: usize = 3;

/// A new value for each key, or `None` for a removal.
pub type Changes = BTreeMap<Key, Option<Bytes>>;
type Records<'a> = Table<'a, &'static [u8], &'static [u8]>;
type RedbResult<T> = std::result::Result<T, redb::Error>;

pub struct Database {
    mirror: Arc<Mirror>,
    cache_bytes: usize,
    open: Mutex<Option<Open>>,
    written: Arc<WrittenPages>,
    view_count: AtomicU64,
}

struct Open {
    database: Option<redb::Database>,
    backend: Backend,
}

/// Pages that redb kept for reuse when they were looked for. There may be one of these at a time.
pub struct FreePages<'a> {
    database: &'a Database,
    pages: Vec<u64>,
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
            written: Arc::default(),
            view_count: AtomicU64::new(0),
        }
    }

    pub fn read_view(&self) -> Result<ReadView> {
        self.with_database(|database, backend| {
            Ok(ReadView {
                table: database.begin_read()?.open_table(TABLE)?,
                backend: backend.clone(),
                serial: self.view_count.fetch_add(1, Relaxed),
            })
        })
    }

    pub fn record_count(&self) -> Result<u64> {
        self.with_database(|database, _| Ok(database.begin_read()?.open_table(TABLE)?.len()?))
    }

    /// Applies all of the changes or none. They are durable only after the mirror's next commit.
    pub fn apply(&self, changes: &Changes) -> Result<()> {
        self.write(|table| {
            let (mut changes, mut new_in_a_row) = (changes.iter().peekable(), 0);
            while let Some((key, value)) = changes.next() {
                let is_new = match value {
                    Some(value) => table.insert(&key.0[..], &value[..])?.is_none(),
                    None => table.remove(&key.0[..]).map(|_| false)?,
                };
                new_in_a_row = if is_new { new_in_a_row + 1 } else { 0 };
                if new_in_a_row == TELLING_NEW_KEYS {
                    fill_gap_after(table, key, &mut changes)?;
                    new_in_a_row = 0;
                }
            }
            Ok(())
        })
    }

    /// Writes about so many bytes of records again, into full pages. Returns where to go on.
    pub fn repack(&self, start: &Key, most_bytes: usize) -> Result<Option<Key>> {
        self.write(|table| {
            let (mut records, mut bytes) = (Vec::new(), 0);
            let count = table.len()?;
            for entry in table.range(&start.0[..]..)? {
                let (key, value) = entry?;
                bytes += key.value().len() + value.value().len() + RECORD_OVERHEAD_BYTES;
                records.push((Key::from_bytes(key.value()), value.value().to_vec()));
                if bytes >= most_bytes {
                    break;
                }
            }
            let Some((last, _)) = records.last() else {
                return Ok(None);
            };
            table.retain_in(&start.0[..]..=&last.0[..], |_, _| false)?;
            let mut gap = table.lower_bound_mut(Bound::Included(&start.0[..]))?;
            for (key, value) in &records {
                gap.insert_before(&key.0[..], &value[..])?;
            }
            gap.close()?;
            require_count(table, count)?;
            Ok((bytes >= most_bytes).then(|| last.clone().bytes(&[0])))
        })
    }

    /// Takes a time that grows with their number. The database is free again, and `on_begun` is
    /// called, as soon as the search has begun.
    pub fn find_free_pages(&self, on_begun: impl FnOnce()) -> Result<FreePages<'_>> {
        let no_writer = self.open.lock();
        *self.written.lock() = Some(BTreeSet::new());
        let mut free = FreePages {
            database: self,
            pages: Vec::new(),
        };
        let on_begun = move || {
            drop(no_writer);
            on_begun();
        };
        free.pages = contained(|| probe::free_pages(self.new_backend(), on_begun))?;
        Ok(free)
    }

    /// Moves up to `limit` pages from the end of the `meta` file to free slots nearer its start.
    /// Returns whether there were any.
    pub fn move_pages_down(&self, slack: usize, limit: usize) -> Result<bool> {
        let _no_writer = self.open.lock();
        self.mirror.move_pages_down(slack, limit)
    }

    fn write<T>(&self, change: impl FnOnce(&mut Records<'_>) -> RedbResult<T>) -> Result<T> {
        self.with_database(|database, _| {
            let mut transaction = database.begin_write()?;
            // Saves the allocator's state, so that opening never has to walk the whole tree.
            transaction.set_quick_repair(true);
            let value = change(&mut transaction.open_table(TABLE)?)?;
            transaction.commit()?;
            Ok(value)
        })
    }

    fn new_backend(&self) -> Backend {
        Backend {
            mirror: Arc::clone(&self.mirror),
            live: Arc::new(AtomicBool::new(true)),
            written: Arc::clone(&self.written),
        }
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&redb::Database, &Backend) -> RedbResult<T>,
    ) -> Result<T> {
        let mut slot = self.open.lock();
        slot.take_if(|open| !open.backend.live.load(Relaxed));
        let open = slot.get_or_insert_with(|| Open {
            database: None,
            backend: self.new_backend(),
        });
        let outcome = contained(|| {
            let database = match &mut open.database {
                Some(database) => database,
                vacant => vacant.insert(
                    redb::Builder::new()
                        .set_cache_size(self.cache_bytes)
                        .create_with_backend(open.backend.clone())?,
                ),
            };
            work(database, &open.backend)
        });
        outcome.inspect_err(|_| open.backend.cut_off())
    }
}

/// Applies the changes that come before the next key in the table. Whole pages are built at a time,
/// which is several times as fast as inserting each.
fn fill_gap_after<'a>(
    table: &mut Records<'_>,
    key: &Key,
    changes: &mut Peekable<impl Iterator<Item = (&'a Key, &'a Option<Bytes>)>>,
) -> RedbResult<()> {
    let mut count = table.len()?;
    let mut gap = table.lower_bound_mut(Bound::Excluded(&key.0[..]))?;
    let end = gap
        .peek_next()?
        .map(|(key, _)| Key::from_bytes(key.value()));
    while let Some((key, value)) = changes.next_if(|it| end.as_ref().is_none_or(|end| it.0 < end)) {
        if let Some(value) = value {
            gap.insert_before(&key.0[..], &value[..])?;
            count += 1;
        }
    }
    gap.close()?;
    require_count(table, count)
}

fn require_count(table: &Records<'_>, count: u64) -> RedbResult<()> {
    let lost = || redb::Error::Corrupted("a change has lost records".into());
    (table.len()? == count).then_some(()).ok_or_else(lost)
}

impl Drop for Open {
    fn drop(&mut self) {
        self.backend.cut_off();
        let _ = contained(|| {
            self.database = None;
            Ok(())
        });
    }
}

impl FreePages<'_> {
    /// Frees the slots of those that are still free, changing at most so many pages of the page
    /// table. Returns whether that left some.
    pub fn release(&mut self, most_table_pages: usize) -> Result<bool> {
        let _no_writer = self.database.open.lock();
        let reused = self.database.written.lock().replace(BTreeSet::new());
        let reused = reused.ok_or_else(|| Error::Invalid("two searches overlap".into()))?;
        self.pages.retain(|page| !reused.contains(page));
        let done = (self.database.mirror).discard(&self.pages, most_table_pages)?;
        self.pages.drain(..done);
        Ok(!self.pages.is_empty())
    }
}

impl Drop for FreePages<'_> {
    fn drop(&mut self) {
        *self.database.written.lock() = None;
    }
}
