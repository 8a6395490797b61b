//! A rollback and a `receive` change the live records in many steps. Meanwhile the volume shows the
//! snapshot that it can go back to, and so neither is ever seen half done, even after a crash.

use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::Ordering::SeqCst;

use super::taking::explain;
use crate::fs::{self, Errno, Filesystem, node_id};
use crate::meta::format::{Detour, Generation, InodeId};
use crate::meta::{self, Tables};
use crate::volume::{Effect, Error, State};

type Result<T> = std::result::Result<T, Error>;

impl Filesystem {
    /// To be called first by whatever changes these files.
    pub(in crate::fs) fn begin_change(&self, nodes: &[InodeId]) -> fs::Result<()> {
        if !nodes.iter().copied().all(node_id::is_live) {
            return Err(Errno(libc::EROFS));
        }
        if !self.claims.is_settled.load(SeqCst) {
            // With a change of its own, the volume could not take the rest of the stream anyway.
            if self.abandon_transfer()? {
                log::warn!("a file is being changed, so the unfinished `receive` is given up");
            }
            self.finish_rollback()?;
            self.with_timeline(|it| self.claims.is_settled.store(it.detour.is_none(), SeqCst));
        }
        Ok(())
    }

    /// Has the records go back to how they were. False if no transfer is unfinished, or it is running.
    pub fn abandon_transfer(&self) -> fs::Result<bool> {
        self.turn_back(|| !self.claims.is_receiving.load(SeqCst))
    }

    pub(super) fn turn_back(&self, is_allowed: impl Fn() -> bool) -> fs::Result<bool> {
        let has_transfer = |detour: &Detour| detour.transfer.is_some() && is_allowed();
        if !self.with_timeline(|it| it.detour.as_ref().is_some_and(has_transfer)) {
            return Ok(false);
        }
        let turn = |state: &mut State| {
            let anchor = state
                .tables
                .timeline
                .detour
                .as_ref()
                .filter(|it| has_transfer(it))
                .map(|it| it.anchor);
            anchor.inspect(|&anchor| {
                state.tables.set_detour(Some(Detour {
                    anchor,
                    transfer: None,
                }))
            });
            Ok(anchor.is_some())
        };
        self.volume.admission.admit(Effect::Frees, turn, |_| ())
    }

    /// From then on the files are those of the snapshot. The kernel must not have any in its cache.
    pub fn begin_rollback(&self, anchor: Generation) -> Result<()> {
        let begin = |state: &mut State| {
            state
                .tables
                .timeline
                .get(anchor)
                .ok_or(Errno(libc::ENOENT))?;
            self.claims.is_settled.store(false, SeqCst);
            state.tables.set_detour(Some(Detour {
                anchor,
                transfer: None,
            }));
            Ok(())
        };
        (self.volume.admission.admit(Effect::Frees, begin, |_| ())).map_err(explain)
    }

    pub fn finish_rollback(&self) -> Result<()> {
        while self.advance_rollback()? {}
        Ok(())
    }

    /// Does a step. False if there is none.
    pub fn advance_rollback(&self) -> Result<bool> {
        self.step_back(|| !self.claims.is_receiving.load(SeqCst))
    }

    pub(super) fn step_back(&self, is_allowed: impl Fn() -> bool) -> Result<bool> {
        let is_due = |detour: &Detour| detour.transfer.is_none() && is_allowed();
        if !self.with_timeline(|it| it.detour.as_ref().is_some_and(is_due))
            || !self.volume.space.is_writable()
        {
            return Ok(false);
        }
        self.volume.admission.admit_tidying(|state| {
            match state
                .tables
                .timeline
                .detour
                .as_ref()
                .filter(|it| is_due(it))
                .map(|it| it.anchor)
            {
                Some(anchor) => {
                    Ok(step(&mut state.tables, anchor, state.step_extents).map(|()| true)?)
                }
                None => Ok(false),
            }
        })
    }
}

fn step(tables: &mut Tables, anchor: Generation, limit: usize) -> meta::Result<()> {
    let (timeline, later) = (&tables.timeline, (Excluded(anchor), Unbounded));
    let doomed = Vec::from_iter(timeline.kept(later).take(limit).map(|it| it.0));
    let deleted = timeline.deleted().range(later).next().copied();
    let snapshot = timeline.get(anchor).cloned();
    let snapshot = snapshot.ok_or_else(|| meta::Error::Invalid("a snapshot is missing".into()))?;
    if !doomed.is_empty() {
        doomed.into_iter().for_each(|it| tables.delete_snapshot(it));
    } else if let Some(deleted) = deleted {
        tables.sweep(deleted, limit)?;
    } else if !tables.roll_back((anchor, &snapshot), limit)? {
        tables.set_detour(None);
    }
    Ok(())
}
