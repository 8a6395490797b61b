//! An open volume, and how operations get at its state.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::budget::{EXTENTS_PER_STEP, Effect};
use super::commit::Commits;
use super::flush::Backlog;
use super::health::Watch;
use super::lookups::Lookups;
use super::older_copy::OlderCopy;
use super::open::unreadable;
use super::readahead::Streams;
use super::space::Space;
use super::{Errno, Error, Options, Result};
use crate::base::sync::{self, Condvar, Mutex, RwLock};
use crate::base::{Host, Signal};
use crate::member::verdict::{Lineage, MountId};
use crate::member::{Members, VolumeId};
use crate::meta::format::{Config, Inode, InodeId, Time};
use crate::meta::{self, Database, Mirror, Segments, Tables};
use crate::store::{Store, Writer};

/// Uncommitted metadata beyond this starts a commit, and beyond twice this waits for one.
const COMMIT_AT_BYTES: usize = 8 << 20;

pub struct Volume {
    pub id: VolumeId,
    pub options: Options,
    pub host: Arc<Host>,
    pub members: Arc<Members>,
    pub store: Store,
    pub mirror: Arc<Mirror>,
    /// For the whole of this mount.
    pub read_only: bool,
    /// Set while threads serve the two signals below. Without them, callers do that work.
    pub has_helpers: AtomicBool,
    pub flush_wanted: Signal,
    pub commit_wanted: Signal,
    /// Counts reads and changes, so that jobs can tell when to give way.
    pub activity: AtomicU64,
    pub commit_count: AtomicU64,
    pub journal_count: AtomicU64,
    pub space: Space,
    pub older_copy: OlderCopy,

    pub(super) epoch: u32,
    pub(super) lineage: Arc<Lineage>,
    pub(super) config: RwLock<Config>,
    pub(super) parity_count: AtomicUsize,
    pub(super) database: Arc<Database>,
    pub(super) commits: Mutex<Commits>,
    /// Why the last commit failed. Apart from `commits`, so that a status never waits for one.
    pub(super) commit_error: Mutex<Option<String>>,
    /// Held from finding room for data until it is buffered, so that no two count on the same room.
    pub(super) admission: Mutex<()>,
    /// Shared by changes that fit in the next commit, and taken whole by one that has to make room.
    pub(super) budget: RwLock<()>,
    /// Shared by all who buffer data, and taken whole by a commit until it has frozen the tables.
    pub(super) intake: RwLock<()>,
    /// Held from writing data until its extents point at it.
    pub(super) writer: Mutex<Writer>,
    pub(super) state: Mutex<State>,
    pub(super) backlog_shrank: Condvar,
    pub(super) streams: Mutex<Streams>,
    pub(super) watch: Mutex<Watch>,
    /// Each read holds a clone for as long as it may use the addresses that it looked up.
    pub(super) readers: Mutex<Arc<()>>,
}

pub struct State {
    pub tables: Tables,
    pub segments: Segments,
    pub(super) lookups: Lookups,
    pub(super) backlog: Backlog,
    /// The most extents that an operation done in steps may take on in this one.
    pub step_extents: usize,
    /// The last commit has begun, so a change would be lost.
    pub(super) closed: bool,
    /// The version of the tables after the last change by a user, as opposed to a job.
    pub(super) user_version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub id: InodeId,
    pub inode: Inode,
}

/// What opening has read from the members.
pub(super) struct Parts {
    pub id: VolumeId,
    pub epoch: u32,
    pub options: Options,
    pub host: Arc<Host>,
    pub members: Arc<Members>,
    pub mirror: Arc<Mirror>,
    pub database: Arc<Database>,
    pub tables: Tables,
    pub config: Config,
    pub lineage: Lineage,
}

impl Volume {
    pub(super) fn assemble(parts: Parts) -> std::result::Result<Self, Error> {
        let Parts {
            id,
            epoch,
            options,
            host,
            members,
            mirror,
            database,
            mut tables,
            config,
            lineage,
        } = parts;
        let store = Store::new(id, epoch, Arc::clone(&members), Arc::clone(&host));
        store.coder(&config.layout)?;
        let state = State {
            segments: Segments::load(&mut tables, Arc::clone(&members)).map_err(unreadable)?,
            backlog: Backlog::replayed(&mut tables)?,
            lookups: Lookups::default(),
            step_extents: EXTENTS_PER_STEP,
            closed: false,
            user_version: 0,
            tables,
        };
        Ok(Self {
            id,
            options,
            host,
            members,
            store,
            mirror,
            read_only: true,
            has_helpers: AtomicBool::new(false),
            flush_wanted: Signal::default(),
            commit_wanted: Signal::default(),
            activity: AtomicU64::new(0),
            commit_count: AtomicU64::new(0),
            journal_count: AtomicU64::new(0),
            space: Space::default(),
            older_copy: OlderCopy::default(),
            epoch,
            lineage: Arc::new(lineage),
            parity_count: AtomicUsize::new(config.layout.m()),
            config: RwLock::new(config),
            database,
            commits: Mutex::default(),
            commit_error: Mutex::default(),
            admission: Mutex::default(),
            budget: RwLock::default(),
            intake: RwLock::default(),
            writer: Mutex::default(),
            state: Mutex::new(state),
            backlog_shrank: Condvar::default(),
            streams: Mutex::default(),
            watch: Mutex::default(),
            readers: Mutex::default(),
        })
    }

    pub fn config(&self) -> Config {
        self.config.read().clone()
    }

    /// `None` while the volume is read-only.
    pub fn mount_id(&self) -> Option<MountId> {
        self.lineage.writer()
    }

    /// Takes no lock.
    pub(super) fn parity_count(&self) -> usize {
        self.parity_count.load(Relaxed)
    }

    /// Runs one operation. If it fails, its changes to the tables are taken back.
    pub fn with<T, E>(
        &self,
        operation: impl FnOnce(&mut State) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut state = self.state.lock();
        let outcome = operation(&mut state);
        match outcome {
            Ok(_) => state.tables.keep(),
            Err(_) => state.tables.revert(),
        }
        outcome
    }

    /// Runs an operation that cannot fail.
    pub fn update<T>(&self, operation: impl FnOnce(&mut State) -> T) -> T {
        let Ok(value) = self.with(|state| Ok::<_, std::convert::Infallible>(operation(state)));
        value
    }

    /// Looks at the state, and changes nothing.
    pub fn view<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.lock())
    }

    /// As `view`, but does nothing if the state stays locked for this long.
    pub fn view_within(&self, patience: Duration, look: impl FnOnce(&State)) {
        if let Some(state) = self.state.try_lock_for(patience) {
            look(&state);
        }
    }

    /// Runs a user's change, and gives it the time. It may be taken back and run again.
    pub(super) fn change<T>(
        &self,
        effect: Effect,
        operation: impl FnMut(&mut State, Time) -> Result<T>,
    ) -> Result<T> {
        self.prepare_change()?;
        let value = self.apply(effect, operation, |_, value| value)?;
        self.sync_if_synchronous().map(|()| value)
    }

    /// As `change`, and adds a reference to the node.
    pub(super) fn change_to_node(
        &self,
        operation: impl FnMut(&mut State, Time) -> Result<(InodeId, Inode)>,
    ) -> Result<Node> {
        self.prepare_change()?;
        let hand_out = |state: &mut State, (id, inode)| state.hand_out(id, inode);
        let node = self.apply(Effect::Grows, operation, hand_out)?;
        self.sync_if_synchronous()
            .inspect_err(|_| self.forget(node.id, 1))?;
        Ok(node)
    }

    pub(super) fn sync_if_synchronous(&self) -> Result<()> {
        if self.options.synchronous {
            self.sync()?;
        }
        Ok(())
    }

    /// The middle of `change`. `finish` runs in the same hold, once the change is sure to stay.
    pub(super) fn apply<T, U>(
        &self,
        effect: Effect,
        mut operation: impl FnMut(&mut State, Time) -> Result<T>,
        finish: impl Fn(&mut State, T) -> U,
    ) -> Result<U> {
        let unless_closed = |state: &mut State| {
            if state.closed {
                return Err(Errno(libc::EROFS));
            }
            operation(state, self.host.now().into())
        };
        self.transact_then(effect, unless_closed, |state, value| {
            state.tables.keep();
            state.user_version = state.tables.version();
            finish(state, value)
        })
    }

    pub(super) fn prepare_change(&self) -> Result<()> {
        self.activity.fetch_add(1, Relaxed);
        if !self.is_writable() {
            return Err(Errno(libc::EROFS));
        }
        Ok(self.limit_uncommitted()?)
    }

    /// Keeps memory bounded, however fast the metadata changes.
    pub(super) fn limit_uncommitted(&self) -> std::result::Result<(), Error> {
        // A commit that fails leaves its changes in the mirror's pages.
        let uncommitted = || {
            let changes = self.view(|state| state.tables.uncommitted_bytes());
            changes.max(self.mirror.unwritten_bytes())
        };
        let bytes = uncommitted();
        if bytes > 2 * COMMIT_AT_BYTES {
            // The commit under way may be all that it takes.
            let mut commits = self.commits.lock();
            if uncommitted() > 2 * COMMIT_AT_BYTES {
                self.commit_locked(&mut commits)?;
            }
        } else if bytes > COMMIT_AT_BYTES && !self.commits.is_locked() {
            self.commit_wanted.raise();
        }
        Ok(())
    }

    /// Returns once every read that began before the call has ended.
    pub fn wait_for_readers(&self) {
        let earlier = std::mem::take(&mut *self.readers.lock());
        while Arc::strong_count(&earlier) > 1 {
            sync::sleep(Duration::from_millis(1));
        }
    }

    /// Gives up the members, with no commit.
    pub fn close(&self) {
        self.pause_probes(|| self.watch_nothing());
        self.members
            .readable_links()
            .iter()
            .for_each(|link| link.close());
    }
}

impl State {
    pub(super) fn inode(&mut self, id: InodeId) -> Result<Inode> {
        self.tables.inode(id)?.ok_or(Errno(libc::ESTALE))
    }

    /// For an inode that a directory entry names.
    pub(super) fn named_inode(&mut self, id: InodeId) -> Result<Inode> {
        Ok(self
            .tables
            .inode(id)?
            .ok_or(meta::Error::Invalid("a name has no inode".into()))?)
    }

    pub(super) fn file(&mut self, id: InodeId) -> Result<Inode> {
        match self.inode(id)? {
            inode if inode.is_file() => Ok(inode),
            inode => Err(Errno(if inode.is_directory() {
                libc::EISDIR
            } else {
                libc::EINVAL
            })),
        }
    }

    /// A directory that has not been removed.
    pub(super) fn directory(&mut self, id: InodeId) -> Result<Inode> {
        match self.inode(id)? {
            inode if !inode.is_directory() => Err(Errno(libc::ENOTDIR)),
            inode if inode.links == 0 => Err(Errno(libc::ENOENT)),
            inode => Ok(inode),
        }
    }
}
