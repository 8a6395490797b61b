//! Makes the operations so far durable.
//!
//! The order is: shards durable; then the metadata that points at them; and only after that may a
//! job free what the old metadata pointed at.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::buffer::WriteBuffer;
use super::catalog::{Catalog, State};
use super::space::Space;
use super::{Error, Refusal};
use crate::base::sync::{self, Mutex, MutexGuard};
use crate::member::verdict::Confirmed;
use crate::meta::{self, Database, Mirror};

/// Uncommitted metadata beyond this starts a commit, and beyond twice this waits for one.
const COMMIT_AT_BYTES: usize = 8 << 20;

pub struct Committer {
    space: Arc<Space>,
    buffer: Arc<WriteBuffer>,
    database: Arc<Database>,
    /// Held for the whole of a commit or a journal record.
    progress: Mutex<Progress>,
    /// Why the last commit failed. Apart from `progress`, so that a status never waits for one.
    error: Mutex<Option<String>>,
    /// Each read holds a clone for as long as it may use the addresses that it looked up.
    readers: Mutex<Arc<()>>,
    commit_count: AtomicU64,
    journal_count: AtomicU64,
}

#[derive(Default)]
struct Progress {
    /// The version of the tables in the last commit.
    committed: u64,
    /// The version that a crash would come back to, the journal included.
    durable: u64,
    /// A commit began and failed, so the journal does not follow on from the last one.
    unfinished: bool,
    /// Of the last commit.
    confirmed: Option<Confirmed>,
}

/// The right to commit. Nothing becomes durable but through its holder.
pub(super) struct Turn<'a> {
    committer: &'a Committer,
    progress: MutexGuard<'a, Progress>,
}

impl Committer {
    pub(super) fn new(
        space: &Arc<Space>,
        buffer: &Arc<WriteBuffer>,
        database: &Arc<Database>,
    ) -> Self {
        Self {
            space: Arc::clone(space),
            buffer: Arc::clone(buffer),
            database: Arc::clone(database),
            progress: Mutex::default(),
            error: Mutex::default(),
            readers: Mutex::default(),
            commit_count: AtomicU64::new(0),
            journal_count: AtomicU64::new(0),
        }
    }

    fn catalog(&self) -> &Catalog {
        &self.space.catalog
    }

    fn mirror(&self) -> &Mirror {
        &self.space.roster.mirror
    }

    pub(super) fn take_turn(&self) -> Turn<'_> {
        Turn {
            committer: self,
            progress: self.progress.lock(),
        }
    }

    /// Makes every operation so far durable, by the cheapest way. Concurrent calls share the work.
    pub fn sync(&self) -> Result<(), Error> {
        if self.space.roster.is_read_only() {
            return Ok(());
        }
        let catalog = self.catalog();
        let (wanted, is_large) =
            catalog.in_memory(|state| (state.tables.version(), !state.tables.fits_journal()));
        // A commit has to store all that is buffered, so what came after this call would delay it.
        let _intake = is_large.then(|| catalog.hold_intake());
        let mut turn = self.take_turn();
        if turn.progress.durable >= wanted || (!is_large && turn.append_to_journal()) {
            return Ok(());
        }
        // Once the data is in the log, a record has only to say where.
        let is_journaled = is_large && self.buffer.flush().is_ok() && turn.append_to_journal();
        if !is_journaled {
            turn.commit()?;
        }
        drop(turn);
        self.buffer.shrink_reserves();
        Ok(())
    }

    /// Whether a crash now would lose a change that a user has made.
    pub fn has_pending_changes(&self) -> bool {
        let wanted = self.catalog().in_memory(|state| state.user_version);
        wanted > 0 && self.progress.lock().durable < wanted
    }

    pub fn commit(&self) -> Result<(), Error> {
        self.take_turn().commit()
    }

    /// Keeps memory bounded, however fast the metadata changes.
    pub(super) fn limit_uncommitted(&self) -> Result<(), Error> {
        // A commit that fails leaves its changes in the mirror's pages.
        let uncommitted = || {
            let changes = (self.catalog()).in_memory(|state| state.tables.uncommitted_bytes());
            changes.max(self.mirror().unwritten_bytes())
        };
        let bytes = uncommitted();
        if bytes > 2 * COMMIT_AT_BYTES {
            // The commit under way may be all that it takes.
            let mut turn = self.take_turn();
            if uncommitted() > 2 * COMMIT_AT_BYTES {
                turn.commit()?;
            }
        } else if bytes > COMMIT_AT_BYTES && !self.progress.is_locked() {
            self.space.background.commit_wanted.raise();
        }
        Ok(())
    }

    /// Nothing that a read looks up from now on is deleted until this is dropped.
    pub fn begin_read(&self) -> impl Sized + use<> {
        Arc::clone(&self.readers.lock())
    }

    /// Commits, and returns the proof once no read still uses what the commit has superseded.
    pub fn commit_before_deleting(&self) -> Result<Confirmed, Error> {
        let mut turn = self.take_turn();
        turn.commit()?;
        let confirmed = turn.progress.confirmed;
        drop(turn);
        let earlier = std::mem::take(&mut *self.readers.lock());
        while Arc::strong_count(&earlier) > 1 {
            sync::sleep(Duration::from_millis(1));
        }
        confirmed.ok_or_else(|| Error::other("the volume is read-only"))
    }

    pub fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    pub fn commit_count(&self) -> u64 {
        self.commit_count.load(Relaxed)
    }

    pub fn journal_count(&self) -> u64 {
        self.journal_count.load(Relaxed)
    }

    /// What the timer does. A failure is logged, and the next commit tries again.
    pub fn commit_periodically(&self) {
        let before = self.commit_count();
        self.catalog().in_memory(State::lengthen_steps);
        if self.commit().is_ok() && self.commit_count() == before {
            self.buffer.shrink_reserves();
        }
    }

    /// The last commit of a mount.
    pub fn commit_finally(&self) -> Result<(), Error> {
        if self.space.roster.is_read_only() {
            return Ok(());
        }
        let mut turn = self.take_turn();
        self.catalog().in_memory(|state| state.is_closed = true);
        let is_durable = self.catalog().version() <= turn.progress.durable;
        match turn.commit() {
            Err(_) if is_durable => return Ok(()),
            outcome => outcome?,
        }
        self.buffer.shrink_reserves();
        Ok(())
    }

    fn write_commit<T>(
        &self,
        rearrange: impl FnOnce() -> meta::Result<T>,
    ) -> Result<(u64, Confirmed, T), Error> {
        // Most of the data goes out before the writers are held up.
        self.buffer.flush()?;
        let intake = self.catalog().hold_intake();
        self.buffer.flush()?;
        let (changes, version) = self.catalog().freeze(intake)?;
        // Applying nothing still makes pages, which would pile up for as long as commits fail.
        if !changes.is_empty() {
            self.database.apply(&changes)?;
            let view = self.database.read_view()?;
            self.catalog().in_memory(|state| state.tables.thaw(view));
        }
        let value = rearrange()?;
        Ok((version, self.mirror().commit()?, value))
    }
}

impl Turn<'_> {
    fn append_to_journal(&mut self) -> bool {
        if self.progress.unfinished {
            return false;
        }
        let (changes, version) = (self.committer.catalog())
            .in_memory(|state| (state.tables.take_unjournaled(), state.tables.version()));
        let is_done = changes.is_some_and(|it| self.committer.mirror().append_to_journal(it));
        if is_done {
            self.committer.journal_count.fetch_add(1, Relaxed);
            self.progress.durable = version;
        }
        is_done
    }

    pub fn commit(&mut self) -> Result<(), Error> {
        let is_unchanged = self.committer.catalog().version() == self.progress.committed;
        if is_unchanged && !self.progress.unfinished && !self.committer.mirror().awaits_commit() {
            return Ok(());
        }
        self.commit_with(|| Ok(()))
    }

    /// Commits even if nothing has changed. `rearrange` may change pages, but no record.
    pub fn commit_with<T: Default>(
        &mut self,
        rearrange: impl FnOnce() -> meta::Result<T>,
    ) -> Result<T, Error> {
        let committer = self.committer;
        if committer.space.roster.is_read_only() {
            return Ok(T::default());
        }
        self.progress.unfinished = true;
        let outcome = committer.write_commit(rearrange);
        let failure = outcome.as_ref().err().map(|error| match error.refusal {
            // Deleting and adding need a commit, so the usual remedies are none.
            Refusal::Full => "a member's disk is full; free some space on it".into(),
            _ => error.to_string(),
        });
        let before = std::mem::replace(&mut *committer.error.lock(), failure.clone());
        if let Some(message) = failure.as_ref().filter(|_| failure != before) {
            log::error!("cannot commit: {message}");
        }
        let (version, confirmed, value) = outcome?;
        *self.progress = Progress {
            committed: version,
            durable: version,
            unfinished: false,
            confirmed: Some(confirmed),
        };
        committer.commit_count.fetch_add(1, Relaxed);
        Ok(value)
    }
}
