//! Makes the operations so far durable.
//!
//! The order is: shards durable; then the metadata that points at them; and only after that may a
//! job free what the old metadata pointed at.

use std::sync::atomic::Ordering::Relaxed;

use super::{Error, Volume};
use crate::member::MemberId;
use crate::member::verdict::{Confirmed, Proof, ShardFile};
use crate::store::SegmentId;

#[derive(Default)]
pub struct Commits {
    /// The version of the tables in the last commit.
    committed: u64,
    /// The version that a crash would come back to, the journal included.
    durable: u64,
    /// A commit began and failed, so the journal does not follow on from the last one.
    unfinished: bool,
    /// Of the last commit.
    confirmed: Option<Confirmed>,
}

/// What a commit does to the database's pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Packing {
    Keep,
    Repack,
    /// Frees the slots of redb's free pages.
    Release,
    /// Empties the end of the file.
    MoveDown,
}

impl Volume {
    /// Makes every operation so far durable, by the cheapest way. Concurrent calls share the work.
    pub fn sync(&self) -> Result<(), Error> {
        if self.read_only {
            return Ok(());
        }
        let wanted = self.view(|state| state.tables.version());
        let mut commits = self.commits.lock();
        if commits.durable >= wanted {
            return Ok(());
        }
        if !commits.unfinished {
            let mut state = self.state.lock();
            let (changes, version) = (state.tables.take_unjournaled(), state.tables.version());
            drop(state);
            if changes.is_some_and(|changes| self.mirror.append_to_journal(changes)) {
                self.journal_count.fetch_add(1, Relaxed);
                commits.durable = version;
                return Ok(());
            }
        }
        self.commit_locked(&mut commits)?;
        drop(commits);
        self.shrink_reserves();
        Ok(())
    }

    /// Whether a crash now would lose a change that a user has made.
    pub fn has_pending_changes(&self) -> bool {
        let wanted = self.view(|state| state.user_version);
        wanted > 0 && self.commits.lock().durable < wanted
    }

    pub fn commit(&self) -> Result<(), Error> {
        self.commit_locked(&mut self.commits.lock())
    }

    /// Commits, and returns the proof once no read still uses what the commit has superseded.
    pub fn commit_before_deleting(&self) -> Result<Confirmed, Error> {
        let mut commits = self.commits.lock();
        self.commit_locked(&mut commits)?;
        let confirmed = commits.confirmed;
        drop(commits);
        self.wait_for_readers();
        confirmed.ok_or_else(|| Error::other("the volume is read-only"))
    }

    /// What gives leave to delete shard bytes.
    pub fn proof(&self, confirmed: Confirmed) -> Proof<'_> {
        let everyone = self.members.sound_links().len() == self.members.all().len();
        Proof::new(confirmed, &self.lineage, everyone)
    }

    pub fn shard_file(&self, member: MemberId, id: SegmentId) -> ShardFile {
        let segment = self.view(|state| state.segments.get(id));
        let segment = segment.as_ref();
        ShardFile {
            member,
            name: id.file(),
            epoch: id.epoch(),
            is_held: segment.is_some_and(|it| it.shard_on(member).is_some()),
            is_donated: segment.is_some_and(|it| it.donors.iter().any(|it| it.member == member)),
        }
    }

    pub fn commit_error(&self) -> Option<String> {
        self.commit_error.lock().clone()
    }

    /// What the timer does. A failure is logged, and the next commit tries again.
    pub fn commit_periodically(&self) {
        let before = self.commit_count.load(Relaxed);
        self.lengthen_steps();
        if self.commit().is_ok() && self.commit_count.load(Relaxed) == before {
            self.shrink_reserves();
        }
    }

    /// The last commit of a mount.
    pub fn commit_finally(&self) -> Result<(), Error> {
        if self.read_only {
            return Ok(());
        }
        let mut commits = self.commits.lock();
        self.state.lock().closed = true;
        let durable = self.view(|state| state.tables.version()) <= commits.durable;
        match self.commit_locked(&mut commits) {
            Err(_) if durable => return Ok(()),
            outcome => outcome?,
        }
        self.shrink_reserves();
        Ok(())
    }

    pub(super) fn commit_locked(&self, commits: &mut Commits) -> Result<(), Error> {
        let unchanged = self.view(|state| state.tables.version()) == commits.committed;
        if unchanged && !commits.unfinished && !self.mirror.awaits_commit() {
            return Ok(());
        }
        self.commit_with(commits, Packing::Keep).map(drop)
    }

    /// Commits even if nothing has changed. Returns whether the packing may have more to do.
    pub(super) fn commit_with(
        &self,
        commits: &mut Commits,
        packing: Packing,
    ) -> Result<bool, Error> {
        if self.read_only {
            return Ok(false);
        }
        commits.unfinished = true;
        let outcome = self.write_commit(packing);
        let failure = outcome.as_ref().err().map(Error::to_string);
        let before = std::mem::replace(&mut *self.commit_error.lock(), failure.clone());
        if let Some(message) = failure.as_ref().filter(|_| failure != before) {
            log::error!("cannot commit: {message}");
        }
        let (version, confirmed, has_more) = outcome?;
        *commits = Commits {
            committed: version,
            durable: version,
            unfinished: false,
            confirmed: Some(confirmed),
        };
        self.commit_count.fetch_add(1, Relaxed);
        Ok(has_more)
    }

    fn write_commit(&self, packing: Packing) -> Result<(u64, Confirmed, bool), Error> {
        // Most of the data goes out before the writers are held up.
        self.flush()?;
        let intake = self.intake.write();
        self.flush()?;
        let mut state = self.state.lock();
        state.tables.open_base()?;
        let (changes, version) = (state.tables.freeze(), state.tables.version());
        drop((state, intake));

        // Applying nothing still makes pages, which would pile up for as long as commits fail.
        if !changes.is_empty() {
            self.database.apply(&changes)?;
        }
        let has_more = self.with(|state| {
            state.tables.thaw();
            let has_more = self.pack(packing)?;
            state.tables.open_base().map(|()| has_more)
        })?;
        Ok((version, self.mirror.commit()?, has_more))
    }
}
