//! Taking and deleting snapshots. The caller checks their names, and syncs.

use crate::fs::transaction::Transaction;
use crate::fs::{Errno, Filesystem, node_id};
use crate::meta::format::{Generation, Identity, Schedule, Snapshot, SnapshotKind};
use crate::meta::{self, Tables, Timeline};
use crate::volume::{Effect, Error, Refusal, State};

pub const MOST_SNAPSHOTS: usize = 20_000;
/// A snapshot keeps the data of a deleted file that has not been removed yet.
const MOST_REAPING_STEPS: usize = 16;

type Result<T> = std::result::Result<T, Error>;

pub enum Swept {
    /// So many bytes of extents have been dropped.
    Some(u64),
    /// What is left has to wait for a `diff` or a `send`.
    Held,
    All,
}

/// For a command.
pub fn explain(errno: Errno) -> Error {
    match errno.0 {
        libc::ENOSPC => Error::new(
            Refusal::Full,
            "the volume is full; delete files or snapshots, or add a member",
        ),
        libc::EROFS => Error::other("the volume is read-only, or is being unmounted"),
        _ => Error::other(format!("{errno}; `twillfs status` shows what is wrong")),
    }
}

pub(super) fn require_vacancy(timeline: &Timeline, name: &str) -> Result<()> {
    if timeline.named(name).is_some() {
        return Err(Error::other(format!(
            "there is a snapshot named {name} already; choose another name, or delete that one"
        )));
    }
    if timeline.count() >= MOST_SNAPSHOTS {
        return Err(Error::other(format!(
            "the volume has {MOST_SNAPSHOTS} snapshots, which is the limit; delete some"
        )));
    }
    Ok(())
}

/// No data may be buffered.
pub(super) fn add(
    tables: &mut Tables,
    (name, kind): (&str, SnapshotKind),
    (identity, created_unix_seconds): (Identity, u64),
) -> meta::Result<Generation> {
    let generation = node_id::next_generation(&tables.timeline).ok_or(meta::Error::Full)?;
    let counters = tables.counters()?;
    let snapshot = Snapshot {
        name: name.into(),
        identity,
        created_unix_seconds,
        kind,
        next_inode: counters.next_inode,
        next_cookie: counters.next_cookie,
        is_deleted: false,
    };
    tables.add_snapshot(generation, &snapshot);
    Ok(generation)
}

impl Filesystem {
    /// Never waits for a member.
    pub fn with_timeline<T>(&self, look: impl FnOnce(&Timeline) -> T) -> T {
        self.volume.ledger.with_timeline(look)
    }

    pub fn take_snapshot(&self, name: &str, kind: SnapshotKind, unix_seconds: u64) -> Result<()> {
        self.finish_rollback()?;
        let _ = (0..MOST_REAPING_STEPS).all(|_| self.reap_orphans().unwrap_or(false));
        let identity = [(); 2].map(|()| self.volume.host.random());
        self.add_snapshot(|tables| {
            require_vacancy(&tables.timeline, name)?;
            let Some(anchor) = tables.timeline.anchor() else {
                return Ok(add(tables, (name, kind), (identity, unix_seconds)).map(drop)?);
            };
            let transfer = tables.timeline.detour.as_ref().and_then(|it| it.transfer.as_ref());
            if transfer.is_some_and(|it| it.name == name) {
                return Err(Error::other(format!("{name} is being received; choose another name")));
            }
            // The files are those of the anchor, so that becomes the snapshot.
            let nameless = tables.timeline.get(anchor).filter(|it| it.kind == SnapshotKind::Anchor);
            let nameless = nameless.cloned().ok_or_else(|| {
                Error::other("the files have not changed since the last snapshot, and cannot until a `receive` has been finished, or given up with `twillfs receive --abort`")
            })?;
            let (name, created_unix_seconds) = (name.into(), unix_seconds);
            tables.put_snapshot(anchor, &Snapshot { name, kind, identity, created_unix_seconds, ..nameless });
            Ok(())
        })
    }

    pub(super) fn add_snapshot<T>(
        &self,
        mut add: impl FnMut(&mut Tables) -> Result<T>,
    ) -> Result<T> {
        if self.volume.space.is_writable() {
            self.volume.labels.declare_snapshots();
        }
        let add =
            |state: &mut State| Ok(add(&mut state.tables).inspect_err(|_| state.tables.revert()));
        self.volume
            .admission
            .admit_after_flush(add)
            .map_err(explain)?
    }

    pub fn is_snapshot_in_use(&self, generation: Generation) -> bool {
        self.with_timeline(|timeline| self.claims.is_in_use(timeline, generation))
    }

    /// It is gone at once, and `sweep` then frees what it held. False if it is in use.
    pub fn delete_snapshot(&self, generation: Generation) -> Result<bool> {
        let delete = |state: &mut State| {
            let is_free = !self.claims.is_in_use(&state.tables.timeline, generation);
            if is_free {
                state.tables.delete_snapshot(generation);
            }
            Ok(is_free)
        };
        (self.volume.admission.admit(Effect::Frees, delete, |_| ())).map_err(explain)
    }

    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        self.volume.labels.declare_snapshots();
        let set = |state: &mut State| {
            state.tables.set_schedule(schedule);
            Ok(())
        };
        (self.volume.admission.admit(Effect::Frees, set, |_| ())).map_err(explain)
    }

    pub fn has_sweeping_to_do(&self) -> bool {
        self.with_timeline(|it| !it.deleted().is_empty() || it.spent_anchors().next().is_some())
    }

    /// Does a step of freeing what deleted snapshots held.
    pub fn sweep(&self) -> Result<Swept> {
        if !self.has_sweeping_to_do() {
            return Ok(Swept::All);
        }
        self.volume.admission.admit_tidying(|state| {
            let Transaction {
                tables,
                step_extents,
                ..
            } = Transaction::new(state, &self.lookups);
            let timeline = &tables.timeline;
            let spent = timeline
                .spent_anchors()
                .find(|&it| !self.claims.is_in_use(timeline, it));
            let mut deleted = timeline.deleted().iter().copied();
            Ok(
                match (spent, deleted.find(|&it| !self.claims.forbids_sweep_of(it))) {
                    (Some(anchor), _) => {
                        tables.delete_snapshot(anchor);
                        Swept::Some(0)
                    }
                    (None, Some(deleted)) => Swept::Some(tables.sweep(deleted, step_extents)?),
                    (None, None) => Swept::Held,
                },
            )
        })
    }
}
