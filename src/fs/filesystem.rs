//! The files of an open volume, and how operations get at them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::claims::Claims;
use super::lookups::Lookups;
use super::streams::Streams;
use super::transaction::Transaction;
use super::{Errno, Result};
use crate::meta::format::{Inode, InodeId, Time};
use crate::volume::{Effect, Need, State, Usage, Volume};

pub struct Filesystem {
    pub volume: Arc<Volume>,
    pub streams: Streams,
    pub(super) lookups: Lookups,
    pub(super) claims: Claims,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub id: InodeId,
    pub inode: Inode,
}

impl Filesystem {
    pub fn new(volume: Arc<Volume>) -> Arc<Self> {
        Arc::new(Self {
            streams: Streams::new(&volume.store),
            lookups: Lookups::default(),
            claims: Claims::default(),
            volume,
        })
    }

    /// Makes every operation so far durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.volume.committer.sync()?)
    }

    pub fn usage(&self) -> Usage {
        self.volume.space.usage()
    }

    pub fn inode_count(&self) -> Result<u64> {
        self.query(|state| Ok(state.tables.counters()?.inodes))
    }

    /// Runs an operation that changes no record.
    pub(super) fn query<T>(
        &self,
        mut operation: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        (self.volume.catalog).read(|state| operation(&mut Transaction::new(state, &self.lookups)))
    }

    /// As `query`, for a node that may be in a snapshot. The operation gets its inode there.
    pub(super) fn query_at<T>(
        &self,
        node: InodeId,
        mut operation: impl FnMut(&mut Transaction<'_>, InodeId) -> Result<T>,
    ) -> Result<T> {
        self.query(|state| state.at(node, &mut operation))
    }

    /// Runs a user's change, and gives it the time.
    pub(super) fn transact<T>(
        &self,
        effect: Effect,
        operation: impl FnMut(&mut Transaction<'_>, Time) -> Result<T>,
    ) -> Result<T> {
        let value = (self.volume.admission).admit(effect, self.timed(operation), |_| ())?;
        self.sync_if_synchronous().map(|()| value)
    }

    /// As `transact`, and adds a reference to the node.
    pub(super) fn transact_for_node(
        &self,
        operation: impl FnMut(&mut Transaction<'_>, Time) -> Result<(InodeId, Inode)>,
    ) -> Result<Node> {
        let hand_out = |&(id, _): &(InodeId, Inode)| self.lookups.add(id);
        let (id, inode) =
            (self.volume.admission).admit(Effect::Grows, self.timed(operation), hand_out)?;
        (self.sync_if_synchronous()).inspect_err(|_| self.lookups.subtract(id, 1))?;
        Ok(Node { id, inode })
    }

    pub(super) fn timed<T>(
        &self,
        mut operation: impl FnMut(&mut Transaction<'_>, Time) -> Result<T>,
    ) -> impl FnMut(&mut State) -> Result<T> {
        move |state| {
            if state.tables.timeline.detour.is_some() || self.claims.is_switching.load(SeqCst) {
                return Err(Errno(libc::EROFS));
            }
            let now = self.volume.host.now().into();
            Transaction::new(state, &self.lookups).change(|state| operation(state, now))
        }
    }

    /// Fails unless the volume has room for this much more.
    pub(super) fn require_room(&self, bytes: u64) -> Result<()> {
        (self
            .volume
            .admission
            .require_room(bytes, || Ok(Need::Growth)))
        .map(drop)
    }

    pub(super) fn sync_if_synchronous(&self) -> Result<()> {
        match self.volume.options.synchronous {
            true => self.sync(),
            false => Ok(()),
        }
    }
}
