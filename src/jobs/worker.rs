//! Decides what to do next. Safety comes first, then space, then what users have asked for,
//! and last the order of files.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::Result;
use super::board::{Board, Outcome, Running};
use super::scales::{Known, Scales};
use super::scattered::Scattered;
use crate::base::sync::{self, Instant, Mutex};
use crate::fs::Filesystem;
use crate::member::{Link, Member};
use crate::store::{SegmentId, Writer};
use crate::volume::{Density, Eagerness, Shrinking, Volume};

/// Steps for which a chore rests after it has failed.
const REST_STEPS: u64 = 20;
/// Steps after which what could not be mended is tried again, even if no member has changed.
const RETRY_STEPS: u64 = 240;
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// What the worker shares with those who start jobs and ask about them.
pub struct Jobs {
    pub volume: Arc<Volume>,
    pub fs: Arc<Filesystem>,
    pub(super) board: Mutex<Board>,
    /// Held for each step of a job, and while one is paused or cancelled.
    pub(super) stepping: Mutex<()>,
    /// Held while a request is checked and begun.
    pub(super) requests: Mutex<()>,
    /// The first of the damaged files, kept up by the worker.
    pub(super) damaged_files: Mutex<Vec<String>>,
    pub(super) known: Mutex<Known>,
    stopping: AtomicBool,
}

pub struct Worker {
    pub(super) jobs: Arc<Jobs>,
    pub(super) volume: Arc<Volume>,
    pub(super) fs: Arc<Filesystem>,
    /// Moved data gets segments of its own, since it tends to stay.
    pub(super) mover: Writer,
    /// Segments that the reclaimer has to look at, and when each last changed.
    pub(super) changed: BTreeMap<SegmentId, Instant>,
    /// Segments that were mended as far as the present members allow.
    pub(super) attempted: BTreeSet<SegmentId>,
    /// Those of them that a read has had checked again, which happens once between retries.
    pub(super) rechecked: BTreeSet<SegmentId>,
    /// Segments with rows that were lost to errors, which may pass, and the retries since.
    pub(super) doubted: BTreeMap<SegmentId, u64>,
    /// The version of the tables for which `damaged_files` was worked out.
    pub(super) damage_version: Option<u64>,
    /// The same for `move_off_damage`, and the segments that it has tried since the last retry.
    pub(super) salvage_version: Option<u64>,
    pub(super) salvaged: BTreeSet<SegmentId>,
    /// An audit has left files that an absent member may know of.
    pub(super) has_spared_leftovers: bool,
    pub(super) audits: VecDeque<Audit>,
    pub(super) failed_audits: Vec<Arc<Link>>,
    pub(super) has_audited: bool,
    /// Where the search for what earlier mounts left untidy goes on.
    pub(super) unswept: Option<SegmentId>,
    pub(super) catch_up_cursor: SegmentId,
    pub(super) reclaim_cursor: SegmentId,
    pub(super) room_cursor: SegmentId,
    /// The part of a `compact` that follows its last segment.
    pub(super) compaction: Option<Shrinking>,
    pub(super) scattered: Scattered,
    pub(super) scales: Scales,
    pub(super) pacer: Pacer,
    pub(super) density: Density,
    pub(super) patch_count: u64,
    /// The members that could be read at the last step.
    seen: Vec<Seen>,
    steps: u64,
    resting: BTreeMap<&'static str, (u64, String)>,
}

/// A comparison of one member's files with the segments, under way.
pub(super) struct Audit {
    pub link: Arc<Link>,
    pub next_group: u16,
    /// The member was in step at the mount, and nothing has been seen to touch it.
    pub is_routine: bool,
    pub lost: u64,
}

/// All about a member that decides what a job can do with it.
struct Seen {
    link: Arc<Link>,
    is_sound: bool,
    /// A new member is readable a while before it takes shards.
    is_leaving: bool,
}

impl PartialEq for Seen {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.link, &other.link)
            && (self.is_sound, self.is_leaving) == (other.is_sound, other.is_leaving)
    }
}

/// A name for the log, and work that returns whether there was any.
type Chore = (&'static str, fn(&mut Worker) -> Result<bool>);

const AUDIT: Chore = ("checking the members' files", Worker::audit_members);

const CHORES: [Chore; 12] = [
    ("checking the metadata", Worker::verify_metadata),
    ("making room", Worker::make_room),
    ("repairing", Worker::repair_a_suspect),
    ("removing deleted files", |worker| {
        Ok(worker.volume.space.is_writable() && worker.fs.reap_orphans()?)
    }),
    ("rolling back", |worker| worker.fs.advance_rollback()),
    ("freeing dead segments", Worker::free_dead_segments),
    ("catching up", Worker::catch_up),
    ("deleting snapshots", Worker::sweep_snapshots),
    ("moving data off damaged rows", Worker::move_off_damage),
    ("reclaiming space", Worker::reclaim_a_segment),
    ("dropping an empty member", Worker::drop_an_empty_member),
    ("looking for space to reclaim", Worker::find_reclaimable),
];

impl Jobs {
    /// Picks up the jobs that the last mount left unfinished.
    pub fn new(fs: Arc<Filesystem>) -> Result<(Arc<Self>, Worker)> {
        let volume = Arc::clone(&fs.volume);
        let jobs = Arc::new(Self {
            board: Mutex::new(Board::load(&volume)?),
            volume: Arc::clone(&volume),
            fs: Arc::clone(&fs),
            known: Mutex::default(),
            stepping: Mutex::default(),
            requests: Mutex::default(),
            damaged_files: Mutex::default(),
            stopping: AtomicBool::new(false),
        });
        let mut worker = Worker {
            pacer: Pacer {
                jobs: Arc::clone(&jobs),
                activity: 0,
                since: Instant::now(),
            },
            jobs: Arc::clone(&jobs),
            volume,
            fs,
            mover: Writer::default(),
            changed: BTreeMap::new(),
            attempted: BTreeSet::new(),
            rechecked: BTreeSet::new(),
            doubted: BTreeMap::new(),
            damage_version: None,
            salvage_version: None,
            salvaged: BTreeSet::new(),
            has_spared_leftovers: false,
            audits: VecDeque::new(),
            failed_audits: Vec::new(),
            has_audited: false,
            unswept: Some(SegmentId(0)),
            catch_up_cursor: SegmentId(0),
            reclaim_cursor: SegmentId(0),
            room_cursor: SegmentId(0),
            compaction: None,
            scattered: Scattered::default(),
            scales: Scales::default(),
            density: Density::default(),
            patch_count: 0,
            seen: Vec::new(),
            steps: 0,
            resting: BTreeMap::new(),
        };
        worker.find_reclaimable()?;
        worker.list_damage()?;
        jobs.refresh_unfinished()?;
        Ok((jobs, worker))
    }

    /// Has the worker cut its step short. Returns false if that had been asked for already.
    pub fn begin_stopping(&self) -> bool {
        !self.stopping.swap(true, Relaxed)
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Changes an unfinished job, and its record with it.
    pub(super) fn edit(&self, id: u64, change: impl FnOnce(&mut Running)) {
        if let Some(running) = self.board.lock().unfinished.get_mut(&id) {
            change(running);
            self.volume.ledger.save_job(id, &running.job);
        }
    }

    pub(super) fn end(&self, id: u64, outcome: Outcome) {
        self.board.lock().finish(id, outcome);
        // Until it was off the board, a request could save its record again.
        self.volume.ledger.remove_job(id);
        self.wake_all();
    }

    /// Hands the history and the members' error counts to the next commit.
    pub fn save_records(&self) {
        if self.volume.space.is_writable() {
            self.volume.membership.save_notes();
            self.volume.history.save();
        }
    }

    pub(super) fn wake_all(&self) {
        let jobs = &mut self.board.lock().unfinished;
        jobs.values_mut().for_each(Running::wake);
    }
}

impl Worker {
    /// Does one piece of work. Returns false if there was none.
    pub fn step(&mut self) -> bool {
        self.steps += 1;
        self.pacer.since = Instant::now();
        self.notice_members();
        // A long audit takes turns with the rest.
        let worked = match !self.audits.is_empty() && self.steps.is_multiple_of(2) {
            true => self.work() || self.attempt(AUDIT),
            false => self.attempt(AUDIT) || self.work(),
        };
        if !worked && self.volume.shrinker.has_fallen_quiet(&mut self.density) {
            self.attempt(("shrinking the metadata", |worker| {
                worker.shrink_metadata(Eagerness::Unasked).map(|()| false)
            }));
        }
        self.attempt(("rebuilding a lost member", |it| {
            it.jobs.rebuild_if_overdue()
        }));
        self.jobs.save_records();
        // A commit that fails says so itself.
        let _ = worked.then(|| self.volume.admission.commit_if_short_of_slack());
        self.attempt(("listing damaged files", Self::list_damage));
        self.attempt(("weighing snapshots", Self::weigh_snapshots)) || worked
    }

    fn work(&mut self) -> bool {
        // Under endless deletes the chores never run out, and a job still has to move.
        let job_first = self.steps.is_multiple_of(4) && self.advance_a_job();
        job_first
            || CHORES.iter().any(|&chore| self.attempt(chore))
            || self.advance_a_job()
            || self.attempt(("defragmenting", Self::defragment_unasked))
    }

    /// Does a step of the chores that health depends on. Returns whether there may be more.
    pub(super) fn check_some(&mut self) -> Result<bool> {
        // An audit can drop a copy of the metadata, so it goes first.
        let audited = self.audit_members();
        let goes_on = self.verify_metadata()? || !self.audits.is_empty();
        audited
            .map(|_| goes_on)
            .or_else(|error| goes_on.then_some(true).ok_or(error))
    }

    fn attempt(&mut self, (name, chore): Chore) -> bool {
        if self
            .resting
            .get(name)
            .is_some_and(|(until, _)| self.steps < *until)
        {
            return false;
        }
        let outcome = chore(self).inspect(|&worked| {
            if worked {
                log::trace!("{name}");
            }
        });
        outcome.unwrap_or_else(|error| {
            let message = error.to_string();
            let before = self
                .resting
                .insert(name, (self.steps + REST_STEPS, message.clone()));
            if before.is_none_or(|(_, before)| before != message) {
                log::warn!("{name}: {message}");
            }
            false
        })
    }

    /// What was hopeless may not be with other members.
    fn notice_members(&mut self) {
        let members = &self.volume.members;
        let everyone = members.all().into_iter().chain(members.former());
        let see = |member: Arc<Member>| {
            let link = member.readable_link()?;
            Some(Seen {
                is_sound: link.is_sound(),
                is_leaving: member.is_leaving(),
                link,
            })
        };
        let seen: Vec<_> = everyone.filter_map(see).collect();
        if seen != self.seen {
            if std::mem::take(&mut self.has_spared_leftovers) {
                (seen.iter()).for_each(|it| it.link.needs_audit.store(true, Relaxed));
            }
            self.seen = seen;
            self.resting.values_mut().for_each(|(until, _)| *until = 0);
            self.attempted.clear();
            self.jobs.wake_all();
            self.attempt(("rechecking damage", Self::recheck_damage));
        } else if self.steps.is_multiple_of(RETRY_STEPS) {
            self.rechecked.clear();
            let damaged = self.damaged_segments().unwrap_or_default();
            self.attempted.retain(|segment| damaged.contains(segment));
            self.doubted.retain(|segment, _| damaged.contains(segment));
            for (&segment, retries) in &mut self.doubted {
                *retries += 1;
                // Ever more rarely, to spare a disk that is dying.
                if retries.is_power_of_two() {
                    self.volume.store.suspect(segment);
                }
            }
            let jobs = &mut self.jobs.board.lock().unfinished;
            jobs.values_mut().for_each(|job| job.is_parked = false);
        } else {
            return;
        }
        self.salvaged.clear();
        self.salvage_version = None;
    }
}

/// Gives way to users: while they are active, the worker rests as long as it has just worked.
pub(super) struct Pacer {
    jobs: Arc<Jobs>,
    activity: u64,
    since: Instant,
}

impl Pacer {
    pub fn pause(&mut self) {
        let volume = &self.jobs.volume;
        let activity = volume.background.activity();
        let hurried = volume.space.wanted().is_some() || self.jobs.is_stopping();
        if std::mem::replace(&mut self.activity, activity) != activity && !hurried {
            sync::sleep(self.since.elapsed().min(LONGEST_PAUSE));
        }
        self.since = Instant::now();
    }
}
