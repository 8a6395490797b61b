//! What a member does by itself, a step at a time: it records deletions, watches the end of its log,
//! compares its objects with the server's, compacts those that are partly dead, and deletes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::format::ObjectId;
use super::log::Kind;
use super::session::{Result, Session};
use super::state::State;
use crate::base::sync::{Instant, Mutex};

/// The one request that an idle member makes.
const LOOK_INTERVAL: Duration = Duration::from_secs(90);
/// A busy writer looks at the end of its log this often, for a takeover that cannot get a word in.
const RECORDS_PER_LOOK: u64 = 16;
const LEAST_LOOK_INTERVAL: Duration = Duration::from_secs(1);
const STEP_INTERVAL: Duration = Duration::from_secs(1);
/// Data that is being deleted should not be copied first.
const QUIET: Duration = Duration::from_secs(2);
/// So compaction copies at most three bytes for each that it frees.
const LEAST_DEAD_SHARE: u64 = 4;
/// With more than this, and an eighth of the live bytes, it does not wait for quiet.
const URGENT_DEAD_BYTES: u64 = 256 << 20;
const BYTES_PER_STEP: u64 = 32 << 20;

#[derive(Default)]
pub struct Upkeep(Mutex<Agenda>);

#[derive(Default)]
struct Agenda {
    is_running: bool,
    last_step: Option<Instant>,
    has_compared: bool,
    /// The last record at which there was nothing to compact.
    compact_at: Option<u64>,
}

/// The objects that are worth compacting, the emptiest first, and their dead bytes.
fn sparse_objects(state: &State) -> (Vec<(ObjectId, u32)>, u64) {
    let (mut sparse, mut dead_bytes) = (Vec::new(), 0);
    for (&id, usage) in &state.index.objects {
        let dead = u64::from(usage.bytes).saturating_sub(usage.live_bytes);
        let is_stored = || state.in_memory(id).is_none() && !state.failing.contains_key(&id);
        if usage.live_bytes > 0 && dead * LEAST_DEAD_SHARE >= usage.bytes.into() && is_stored() {
            sparse.push((
                usage.live_bytes * 16 / u64::from(usage.bytes),
                id,
                usage.bytes,
            ));
            dead_bytes += dead;
        }
    }
    sparse.sort_unstable();
    let objects = sparse.into_iter().map(|(_, id, bytes)| (id, bytes));
    (objects.collect(), dead_bytes)
}

impl Upkeep {
    /// Starts a step if one is due, and never waits.
    pub fn nudge(self: &Arc<Self>, session: &Arc<Session>) {
        let mut agenda = self.0.lock();
        if agenda.is_running || (agenda.last_step).is_some_and(|it| it.elapsed() < STEP_INTERVAL) {
            return;
        }
        agenda.is_running = true;
        drop(agenda);
        let (upkeep, working) = (Arc::clone(self), Arc::clone(session));
        session.fetchers.submit(Box::new(move || {
            let outcome = upkeep.step(&working).map_err(|it| working.end(it));
            let mut agenda = upkeep.0.lock();
            agenda.is_running = false;
            agenda.last_step = (!matches!(outcome, Ok(true))).then(Instant::now);
        }));
    }

    /// Returns whether there is more to do at once.
    fn step(&self, session: &Arc<Session>) -> Result<bool> {
        let state = session.state.lock();
        let (is_quiet, has_ended) = (state.changed_at.elapsed() >= QUIET, state.ending.is_some());
        drop(state);
        let mut log = session.log.lock();
        if has_ended || !log.is_ours {
            let is_due = !has_ended && log.looked_at.elapsed() >= LOOK_INTERVAL;
            return (if is_due {
                session.look(&mut log)
            } else {
                Ok(())
            })
            .map(|()| false);
        }
        if is_quiet || log.needs_base {
            session.append(&mut log, Kind::Changes)?;
        }
        let mut state = session.state.lock();
        let (garbage, is_disturbed) = (std::mem::take(&mut state.garbage), state.suspects_loss);
        state.suspects_loss = false;
        drop(state);
        if !garbage.is_empty()
            || is_disturbed
            || log.unseen_records >= RECORDS_PER_LOOK
            || log.looked_at.elapsed() >= LOOK_INTERVAL
        {
            // A busy writer may have made a new base since the prefix was emptied.
            match log.unseen_records >= session.tenancy.sizes.tail_records {
                true => session.look_closely(&mut log)?,
                false => session.look(&mut log)?,
            }
        }
        let tip = log.header.as_ref().map(|it| it.number);
        drop(log);
        session.client.delete(&garbage)?;

        let has_compared = std::mem::replace(&mut self.0.lock().has_compared, true);
        if !has_compared || is_disturbed {
            session.compare()?;
        }
        if self.0.lock().compact_at == tip {
            return Ok(false);
        }
        let has_compacted = session.compact_some(is_quiet)?;
        if is_quiet && !has_compacted {
            self.0.lock().compact_at = tip;
        }
        Ok(has_compacted)
    }
}

impl Session {
    /// For when someone asks how the member is. One that is being written shows that by itself.
    pub fn confirm(&self) -> Result<()> {
        let log = self.log.try_lock();
        match log.filter(|it| it.looked_at.elapsed() >= LEAST_LOOK_INTERVAL) {
            Some(mut log) => self.look_closely(&mut log).map_err(|it| self.end(it)),
            None => Ok(()),
        }
    }

    /// Finds the objects that a crash has orphaned, and those that someone has deleted.
    fn compare(&self) -> Result<()> {
        // With no record on its way, the index has every object that the log refers to.
        let (log, state) = (self.log.lock(), self.state.lock());
        let Some((folder, session)) = log.header.as_ref().map(|it| (it.folder, it.session)) else {
            return Ok(());
        };
        let stored = (state.index.objects.iter()).filter(|it| state.in_memory(*it.0).is_none());
        let mut expected = BTreeMap::from_iter(stored.map(|(&id, usage)| (id, usage.bytes)));
        drop((state, log));
        let (mut orphans, mut seen) = (Vec::new(), BTreeSet::new());
        self.client.visit(&folder.data(), None, |name, bytes| {
            match folder.parse_object(name).map(|id| (id, expected.get(&id))) {
                Some((id, Some(&least))) if bytes >= least.into() => drop(seen.insert(id)),
                // One of this session may be on its way into a record, and a later one is not ours.
                Some((id, None)) if id.session < session => orphans.push(name.to_owned()),
                _ => {}
            }
            true
        })?;
        self.state.lock().garbage.extend(orphans);
        expected.retain(|id, _| !seen.contains(id));
        for (id, bytes) in expected {
            // A listing may lag, so only a get counts.
            let state = self.state.lock();
            let is_in_doubt = state.index.objects.contains_key(&id) && !state.lost.contains(&id);
            drop(state);
            if is_in_doubt && bytes > 0 {
                self.get(folder, id, bytes - 1..bytes)?;
            }
        }
        Ok(())
    }

    fn compact_some(self: &Arc<Self>, is_quiet: bool) -> Result<bool> {
        let state = self.state.lock();
        let (sparse, dead_bytes) = sparse_objects(&state);
        let least = match is_quiet {
            true => self.tenancy.sizes.dead_bytes,
            false => URGENT_DEAD_BYTES.max(state.index.live_bytes / 8),
        };
        let Some(folder) = state.folder.filter(|_| dead_bytes >= least) else {
            return Ok(false);
        };
        drop(state);
        let (mut objects, mut fetched) = (BTreeMap::new(), 0);
        for (id, bytes) in sparse {
            objects.extend(self.get(folder, id, 0..bytes)?.map(|it| (id, it)));
            fetched += u64::from(bytes);
            if fetched >= BYTES_PER_STEP {
                break;
            }
        }
        let mut log = self.log.lock();
        let mut state = self.state.lock();
        if state.ending.is_some() || state.folder != Some(folder) {
            return Ok(false);
        }
        let changed_at = state.changed_at;
        state.relocate(&objects);
        state.changed_at = changed_at;
        drop(state);
        self.append(&mut log, Kind::Changes).map(|()| true)
    }
}
