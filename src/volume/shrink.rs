//! Gives back the space of deleted metadata, which redb would keep for reuse.
//!
//! Repacking closes up half-empty pages. Releasing frees the slots of the pages that redb has no use
//! for, and trimming returns those to the disks. All go in small commits, with others in between.

use std::sync::Arc;

use super::Error;
use super::catalog::State;
use super::commit::Committer;
use super::space::{SMALL_METADATA_BYTES, Space};
use crate::base::PAGE;
use crate::base::sync::Mutex;
use crate::meta::key::Key;
use crate::meta::{self, Changes, Coverage, Database, Mirror, RECORD_OVERHEAD_BYTES, Slack};
use crate::store::Room;

const LARGEST_UNASKED_REPACK_BYTES: u64 = 16 << 20;
const LEAST_RECORD_BYTES: u64 = 32;
/// Taken to be usual until the metadata has been shrunk once.
const USUAL_RECORD_BYTES: f64 = 128.0;
/// Idle steps of the worker. Shrinking sooner would give back what the next commit needs again.
const QUIET_STEPS: u32 = 8;
const WORTH_RELEASING_BYTES: u64 = 32 * PAGE as u64;
const WORTH_TRIMMING_BYTES: u64 = 64 * PAGE as u64;
/// Up to this size, the metadata is trimmed unasked for any gain that is worth it.
const CHEAPLY_TRIMMED_BYTES: u64 = 64 << 20;
const MOST_MOVED_PAGES: usize = 2048;
const RECORDS_PER_HOLD: usize = 512;
const HOLDS_PER_STEP: usize = 64;
/// The slack that a step of repacking takes, if it can, and at the least.
const REPACK_PAGES: [usize; 2] = [1024, 128];
/// That slack is many times the records, since taking them out rewrites pages too.
const REPACKED_BYTES_PER_PAGE: usize = PAGE / 8;

pub struct Shrinker {
    space: Arc<Space>,
    committer: Arc<Committer>,
    database: Arc<Database>,
    /// The size of the metadata after the last release. Held during one.
    released_bytes: Mutex<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Eagerness {
    Unasked,
    ForRoom,
    OnDemand,
}

/// What the worker knows of the metadata between its steps.
#[derive(Default)]
pub struct Density {
    /// The least since the last attempt to shrink it.
    bytes_per_record: Option<f64>,
    /// A crash may have left slack that this mount knows nothing of.
    has_trimmed: bool,
    version: u64,
    quiet_steps: u32,
}

/// What is to be done next.
pub enum Shrinking {
    /// Repacking is worth it if the records from `next` on take no more than `left_bytes`.
    Measure {
        next: Key,
        left_bytes: u64,
    },
    Repack {
        next: Key,
    },
    Release,
    Trim,
}

impl Shrinker {
    pub(super) fn new(
        space: &Arc<Space>,
        committer: &Arc<Committer>,
        database: &Arc<Database>,
    ) -> Self {
        Self {
            space: Arc::clone(space),
            committer: Arc::clone(committer),
            database: Arc::clone(database),
            released_bytes: Mutex::default(),
        }
    }

    fn mirror(&self) -> &Mirror {
        &self.space.roster.mirror
    }

    /// Called at each idle step of the worker. True once in each quiet time.
    pub fn has_fallen_quiet(&self, density: &mut Density) -> bool {
        let (version, pending) =
            (self.space.catalog).in_memory(|it| (it.tables.version(), it.tables.pending()));
        if std::mem::replace(&mut density.version, version) != version || pending.keys > 0 {
            density.quiet_steps = 0;
        }
        density.quiet_steps = density.quiet_steps.saturating_add(1);
        density.quiet_steps == QUIET_STEPS && self.space.is_writable()
    }

    /// `None` if there is too little to gain.
    pub fn begin(
        &self,
        eagerness: Eagerness,
        density: &mut Density,
    ) -> Result<Option<Shrinking>, Error> {
        let (used, records) = (self.mirror().used_bytes(), self.database.record_count()?);
        if !density.has_thinned_out(eagerness, used as f64, records.max(1) as f64) {
            let wants_trim = density.wants_trim(eagerness, used, self.mirror().surplus_bytes());
            return Ok(wants_trim.then_some(Shrinking::Trim));
        }
        let left_bytes = match eagerness {
            Eagerness::OnDemand => used / 4 * 3,
            Eagerness::Unasked | Eagerness::ForRoom => {
                (used.saturating_sub(SMALL_METADATA_BYTES) / 4).min(LARGEST_UNASKED_REPACK_BYTES)
            }
        };
        self.committer.commit()?;
        let next = Key::default();
        Ok(Some(
            match records.saturating_mul(LEAST_RECORD_BYTES) > left_bytes {
                true => Shrinking::Release,
                false => Shrinking::Measure { next, left_bytes },
            },
        ))
    }

    /// Returns what is left to do.
    pub fn step(&self, now: Shrinking, density: &mut Density) -> Result<Option<Shrinking>, Error> {
        Ok(Some(match now {
            // Metadata that cannot be read in full is better left where it is.
            Shrinking::Measure { next, left_bytes } => {
                (self.measure(next, left_bytes)).unwrap_or(Shrinking::Release)
            }
            Shrinking::Repack { next } => {
                (self.repack(&next)?).map_or(Shrinking::Release, |next| Shrinking::Repack { next })
            }
            Shrinking::Release => {
                self.release(&mut self.released_bytes.lock())?;
                let records = self.database.record_count()?.max(1);
                density.bytes_per_record = Some(self.mirror().used_bytes() as f64 / records as f64);
                Shrinking::Trim
            }
            Shrinking::Trim => {
                density.has_trimmed = true;
                return self.trim().map(|()| None);
            }
        }))
    }

    /// Refills the slack when the disks have nothing to give. redb takes pages that have no slot
    /// while those that it frees keep theirs, so even deleting uses slots up.
    ///
    /// Returns whether it was worth a try.
    pub(super) fn release_if_grown(&self) -> Result<bool, Error> {
        let before = self.mirror().used_bytes();
        let mut released_bytes = self.released_bytes.lock();
        let used = self.mirror().used_bytes();
        if used < *released_bytes + WORTH_RELEASING_BYTES {
            // The worker may just have done it.
            return Ok(used + WORTH_RELEASING_BYTES <= before);
        }
        self.release(&mut released_bytes).map(|()| true)
    }

    /// For after the last commit, since the volume will not fall quiet any more.
    pub(super) fn trim_finally(&self) {
        let (used, surplus) = (self.mirror().used_bytes(), self.mirror().surplus_bytes());
        let density = Density {
            has_trimmed: true,
            ..Density::default()
        };
        if self.space.is_writable() && density.wants_trim(Eagerness::Unasked, used, surplus) {
            self.trim_slack();
        }
    }

    fn measure(&self, mut next: Key, mut left_bytes: u64) -> meta::Result<Shrinking> {
        for _ in 0..HOLDS_PER_STEP {
            let read = |state: &mut State| state.tables.weigh(&next, RECORDS_PER_HOLD);
            let (bytes, after) = self.space.catalog.read(read)?;
            let bytes = bytes + RECORDS_PER_HOLD * RECORD_OVERHEAD_BYTES;
            (next, left_bytes) = match (after, left_bytes.checked_sub(bytes as u64)) {
                (_, None) => return Ok(Shrinking::Release),
                (None, _) => {
                    return Ok(Shrinking::Repack {
                        next: Key::default(),
                    });
                }
                (Some(after), Some(left_bytes)) => (after, left_bytes),
            };
        }
        Ok(Shrinking::Measure { next, left_bytes })
    }

    /// Returns where to go on, unless it is done or has no room.
    fn repack(&self, next: &Key) -> Result<Option<Key>, Error> {
        let Slack {
            needed, resting, ..
        } = self.slack();
        let has_room = |pages| {
            let wanted = needed + resting + 2 * pages;
            (self.space).grow_slack(wanted, Coverage::EveryHolder, Room::metadata_bytes)
        };
        let Some(most_pages) = REPACK_PAGES.into_iter().find(|&pages| has_room(pages)) else {
            return Ok(None);
        };
        self.commit_spending(most_pages, |pages| {
            // Users' changes have taken the slack meanwhile.
            if pages < REPACK_PAGES[1] {
                return Ok(Some(next.clone()));
            }
            let next = self
                .database
                .repack(next, pages * REPACKED_BYTES_PER_PAGE)?;
            self.refresh_view().map(|()| next)
        })
    }

    fn release(&self, released_bytes: &mut u64) -> Result<(), Error> {
        let mut turn = self.committer.take_turn();
        turn.commit()?;
        // What a transaction has replaced becomes free only in a later one, and with no older reader.
        for _ in 0..2 {
            self.database.apply(&Changes::new())?;
            self.refresh_view()?;
        }
        let mut free = self.database.find_free_pages(|| drop(turn))?;
        // The commit's own worst case is spare too, since it has been applied by then.
        let spare = self.mirror().slack(meta::Pending::default()).needed / 2;
        while self.commit_spending(MOST_MOVED_PAGES, |pages| free.release(pages + spare))? {}
        *released_bytes = self.mirror().used_bytes();
        Ok(())
    }

    fn trim(&self) -> Result<(), Error> {
        self.committer.commit()?;
        if !self.trim_slack() {
            let resting = self.slack().resting;
            let move_down = |pages| self.database.move_pages_down(resting, pages);
            while self.lower_slack() && self.commit_spending(MOST_MOVED_PAGES, move_down)? {}
            self.trim_slack();
        }
        self.space.update();
        Ok(())
    }

    /// Commits, with `rearrange` told how many pages of the slack no accepted change counts on.
    fn commit_spending<T: Default>(
        &self,
        most_pages: usize,
        rearrange: impl FnOnce(usize) -> meta::Result<T>,
    ) -> Result<T, Error> {
        let (catalog, mut turn) = (&self.space.catalog, self.committer.take_turn());
        let earmark = |state: &mut State| {
            let Slack { held, needed, .. } = self.space.slack(state);
            state.earmarked_pages = (held.saturating_sub(needed) / 2).clamp(1, most_pages);
            state.earmarked_pages
        };
        let outcome = turn.commit_with(|| rearrange(catalog.in_memory(earmark)));
        catalog.in_memory(|state| state.earmarked_pages = 0);
        outcome
    }

    /// An old read view keeps redb from reusing the pages that it has replaced.
    fn refresh_view(&self) -> meta::Result<()> {
        let view = self.database.read_view()?;
        (self.space.catalog).in_memory(|state| state.tables.footing.offer(view));
        Ok(())
    }

    fn slack(&self) -> Slack {
        (self.space.catalog).in_memory(|state| self.space.slack(state))
    }

    fn lower_slack(&self) -> bool {
        let _hold = self.space.catalog.hold_changes();
        self.mirror().lower_slack(least_slack(self.slack()))
    }

    /// Returns the slack to its resting size. False if a member can only shorten its file.
    fn trim_slack(&self) -> bool {
        let mirror = self.mirror();
        mirror.grow_slack(self.slack().resting, Coverage::Majority, |_, _| true);
        (self.space.catalog).in_memory(|it| mirror.limit_slack(least_slack(self.space.slack(it))));
        mirror.trim()
    }
}

fn least_slack(
    Slack {
        needed, resting, ..
    }: Slack,
) -> usize {
    resting.max(needed + resting / 2)
}

impl Density {
    /// A trim makes a request for each gap in the `meta` file, and so does growing the slack again.
    fn wants_trim(&self, eagerness: Eagerness, used_bytes: u64, surplus_bytes: u64) -> bool {
        match eagerness == Eagerness::Unasked && used_bytes > CHEAPLY_TRIMMED_BYTES {
            true => surplus_bytes >= used_bytes / 4,
            false => !self.has_trimmed || surplus_bytes >= WORTH_TRIMMING_BYTES,
        }
    }

    /// Deleting frees pages without writing many, and a large commit leaves many free.
    fn has_thinned_out(&mut self, eagerness: Eagerness, used: f64, records: f64) -> bool {
        self.bytes_per_record = self.bytes_per_record.map(|it| it.min(used / records));
        let (usual, share) = match eagerness {
            Eagerness::Unasked => (self.bytes_per_record.unwrap_or(USUAL_RECORD_BYTES), 4.0),
            Eagerness::ForRoom => (self.bytes_per_record.unwrap_or(0.0), 32.0),
            Eagerness::OnDemand => return true,
        };
        used - usual * records > (used / share).max(SMALL_METADATA_BYTES as f64 / 2.0)
    }
}
