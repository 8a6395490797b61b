//! The current metadata: changes in memory, over the last read view of the database.
//!
//! A commit freezes the changes so far and applies them to redb while new ones go on top, so no
//! operation waits for it.

use std::collections::BTreeSet;
use std::num::NonZero;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::database::{Changes, Database};
use super::footing::Footing;
use super::format::{Generation, Total};
use super::journal::Change;
use super::key::{Key, Kind, numbers};
use super::read_view::ReadView;
use super::timeline::Timeline;
use super::totals::Totals;
use super::value::{decode, encode};
use super::{Error, Pending, Result};
use crate::store::{Segment, SegmentId};

/// Larger sets of changes are cheaper to commit than to write to every member.
const LARGEST_JOURNAL_RECORD_BYTES: usize = 256 << 10;
const MOST_JOURNALED_KEYS: usize = 2048;
/// About what a change costs in memory, beyond its value.
const BYTES_PER_CHANGE: usize = 256;
const RECENT_SEGMENTS: NonZero<usize> = NonZero::new(256).unwrap();
const REFERENCE_BYTES: usize = 64;

pub struct Tables {
    pub footing: Footing,
    /// Being committed, or left by a commit that failed.
    frozen: Arc<Changes>,
    active: Changes,
    /// Of the records that each of the two adds, without buffered file data.
    frozen_bytes: usize,
    active_bytes: usize,
    /// How to take back the current operation.
    pub(super) undo: Vec<(Key, Option<Option<Bytes>>)>,
    /// Changed since the last journal record or freeze. `None` once there are too many.
    unjournaled: Option<BTreeSet<Key>>,
    version: u64,
    /// Segments that have grown or lost data since the reclaimer last took this.
    pub touched: BTreeSet<SegmentId>,
    /// As of the last operation that was kept.
    totals: Arc<Totals>,
    /// Every read of data needs one, decoded. Emptied whenever any of them changes.
    pub(super) recent_segments: LruCache<SegmentId, Arc<Segment>>,
    /// As of the last operation that was kept.
    pub timeline: Timeline,
    /// The snapshot that the current operation reads inodes from.
    pub as_of: Option<Generation>,
    /// The current operation has saved something for a snapshot, and so may take space for good.
    pub has_saved: bool,
}

/// Buffered data is flushed before every freeze, so it is never below the active changes.
fn is_buffered(key: &Key) -> bool {
    key.is(Kind::Buffered)
}

/// Buffered data stands for the back reference that it gets once it is stored.
fn record_bytes(key: &Key, value: &Option<Bytes>) -> usize {
    match value {
        None => 0,
        Some(_) if is_buffered(key) => REFERENCE_BYTES,
        Some(value) => key.0.len() + value.len(),
    }
}

impl Tables {
    pub fn new(database: Arc<Database>) -> Self {
        Self {
            footing: Footing::new(database),
            frozen: Arc::default(),
            active: Changes::new(),
            frozen_bytes: 0,
            active_bytes: 0,
            undo: Vec::new(),
            unjournaled: Some(BTreeSet::new()),
            version: 0,
            touched: BTreeSet::new(),
            totals: Arc::default(),
            recent_segments: LruCache::new(RECENT_SEGMENTS),
            timeline: Timeline::default(),
            as_of: None,
            has_saved: false,
        }
    }

    /// Grows with every operation that changes something.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn uncommitted_bytes(&self) -> usize {
        let Pending { keys, bytes } = self.pending();
        keys * BYTES_PER_CHANGE + bytes
    }

    pub fn pending(&self) -> Pending {
        Pending {
            keys: self.active.len() + self.frozen.len(),
            bytes: self.active_bytes + self.frozen_bytes,
        }
    }

    /// Whether the current operation has changed anything.
    pub fn is_changing(&self) -> bool {
        !self.undo.is_empty()
    }

    pub fn get_raw(&mut self, key: &Key) -> Result<Option<Bytes>> {
        match self.as_of {
            Some(snapshot) if key.is(Kind::Inode) => self.get_past(snapshot, key),
            _ => self.get_live(key),
        }
    }

    pub(super) fn get_live(&mut self, key: &Key) -> Result<Option<Bytes>> {
        match self.active.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.get_below(key),
        }
    }

    pub fn get<T: DeserializeOwned>(&mut self, key: &Key) -> Result<Option<T>> {
        self.get_raw(key)?.map(|bytes| decode(&bytes)).transpose()
    }

    /// For a record that another one says is there.
    pub fn require<T: DeserializeOwned>(&mut self, key: &Key) -> Result<T> {
        self.get(key)?
            .ok_or_else(|| Error::Invalid("a record is missing".into()))
    }

    pub fn put<T: Serialize>(&mut self, key: Key, value: &T) {
        self.put_raw(key, encode(value));
    }

    pub fn put_raw(&mut self, key: Key, value: Bytes) {
        let old = self.set(&key, Some(Some(value)));
        self.undo.push((key, old));
    }

    pub fn remove(&mut self, key: Key) {
        // A key that came and went between commits leaves nothing for scans to step over.
        let transient = self.active.contains_key(&key) && self.get_below(&key) == Ok(None);
        let old = self.set(&key, (!transient).then_some(None));
        self.undo.push((key, old));
    }

    /// Replaces the key's change, or the lack of one.
    fn set(&mut self, key: &Key, change: Option<Option<Bytes>>) -> Option<Option<Bytes>> {
        let bytes = |change: &Option<_>| change.as_ref().map_or(0, |it| record_bytes(key, it));
        self.active_bytes += bytes(&change);
        if key.is(Kind::Segment) {
            self.recent_segments.clear();
        }
        let old = match change {
            Some(change) => self.active.insert(key.clone(), change),
            None => self.active.remove(key),
        };
        self.active_bytes -= bytes(&old);
        old
    }

    /// Visits the entries with this prefix from `start` on, until `visit` returns false.
    /// It gets each key without the prefix.
    pub fn scan(
        &mut self,
        prefix: &Key,
        start: &Key,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        match self.as_of {
            Some(snapshot) if prefix.is(Kind::Inode) => {
                self.scan_past(snapshot, prefix, start, &mut visit)
            }
            _ => self.scan_live(prefix, start, visit),
        }
    }

    pub(super) fn scan_live(
        &mut self,
        prefix: &Key,
        start: &Key,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut changes = merged(self.active.range(start..), self.frozen.range(start..)).peekable();
        let mut outcome = Ok(true);
        let mut offer = |key: &[u8], value: Option<&[u8]>| {
            outcome = match (key.strip_prefix(&prefix.0[..]), value) {
                (None, _) => Ok(false),
                (Some(_), None) => Ok(true),
                (Some(rest), Some(value)) => visit(rest, value),
            };
            outcome == Ok(true)
        };
        let mut going = true;
        self.footing.scan(start, |key, value| {
            let mut replaced = false;
            while going
                && let Some((changed, new)) = changes.next_if(|change| change.0.0[..] <= *key)
            {
                replaced = changed.0[..] == *key;
                going = offer(&changed.0, new.as_deref());
            }
            going = going && (replaced || offer(key, Some(value)));
            going
        })?;
        while going && let Some((changed, new)) = changes.next() {
            going = offer(&changed.0, new.as_deref());
        }
        outcome.map(drop)
    }

    /// Up to `limit` records under a prefix that is followed by `N` numbers.
    pub fn records<const N: usize, T: DeserializeOwned>(
        &mut self,
        prefix: &Key,
        start: &Key,
        limit: usize,
    ) -> Result<Vec<([u64; N], T)>> {
        let mut records = Vec::new();
        self.scan(prefix, start, |rest, value| {
            records.push((numbers(rest)?, decode(value)?));
            Ok(records.len() < limit)
        })?;
        Ok(records)
    }

    pub fn all<const N: usize, T: DeserializeOwned>(
        &mut self,
        prefix: &Key,
    ) -> Result<Vec<([u64; N], T)>> {
        self.records(prefix, prefix, usize::MAX)
    }

    /// What follows the prefix in up to `limit` keys.
    pub fn suffixes(&mut self, prefix: &Key, start: &Key, limit: usize) -> Result<Vec<Vec<u8>>> {
        let mut suffixes = Vec::new();
        self.scan(prefix, start, |rest, _| {
            suffixes.push(rest.to_vec());
            Ok(suffixes.len() < limit)
        })?;
        Ok(suffixes)
    }

    /// The bytes of up to `limit` records from `start` on, and where the next begin if there may be any.
    pub fn weigh(&mut self, start: &Key, limit: usize) -> Result<(usize, Option<Key>)> {
        let (mut count, mut bytes, mut next) = (0, 0, None);
        self.scan(&Key::default(), start, |key, value| {
            let is_record = key.first() != Some(&(Kind::Buffered as u8));
            bytes += usize::from(is_record) * (key.len() + value.len());
            count += 1;
            next = (count == limit).then(|| Key::from_bytes(key).bytes(&[0]));
            Ok(next.is_none())
        })?;
        Ok((bytes, next))
    }

    /// All buffered file data, without copying it.
    pub(super) fn buffered(&self) -> impl Iterator<Item = (&Key, &Bytes)> {
        let buffered = self
            .active
            .range(Key::of(Kind::Buffered)..)
            .take_while(|(key, _)| is_buffered(key));
        buffered.filter_map(|(key, value)| Some((key, value.as_ref()?)))
    }

    pub fn has_buffered_data(&self) -> bool {
        self.buffered().next().is_some()
    }

    pub fn totals(&self) -> &Arc<Totals> {
        &self.totals
    }

    pub fn load_totals(&mut self) -> Result<()> {
        let mut totals = Totals::default();
        for ([id], total) in self.all::<1, Total>(&Key::of(Kind::Total))? {
            if !total.is_well_formed() {
                return Err(Error::Invalid("a total is malformed".into()));
            }
            totals.set(id, Some(total));
        }
        self.totals = Arc::new(totals);
        Ok(())
    }

    pub fn load_timeline(&mut self) -> Result<()> {
        let mut timeline = Timeline::default();
        self.scan(&Key::default(), &Key::of(Kind::Calendar), |key, value| {
            let is_part = Timeline::follows(&Key::from_bytes(key));
            (is_part.then(|| timeline.set(key, Some(value))).transpose()).map(|_| is_part)
        })?;
        timeline.check()?;
        self.timeline = timeline;
        Ok(())
    }

    /// Ends an operation, keeping its changes. Returns whether the totals are among them.
    pub fn keep(&mut self) -> bool {
        self.version += u64::from(!self.undo.is_empty());
        let mut has_totals = false;
        for (key, _) in &self.undo {
            if let Some(Ok([id])) = key.0.strip_prefix(&[Kind::Total as u8]).map(numbers) {
                let value = self.active.get(key).and_then(Option::as_ref);
                let total = value.and_then(|value| decode(value).ok());
                Arc::make_mut(&mut self.totals).set(id, total.filter(Total::is_well_formed));
                has_totals = true;
            } else if Timeline::follows(key) {
                let value = self.active.get(key).and_then(Option::as_deref);
                // Only the journal can bring one that is malformed, and loading finds that.
                let _ = self.timeline.set(&key.0, value);
            }
        }
        (self.as_of, self.has_saved) = (None, false);
        let keys = self.undo.drain(..).map(|(key, _)| key);
        if let Some(unjournaled) = &mut self.unjournaled {
            unjournaled.extend(keys);
        }
        self.unjournaled
            .take_if(|keys| keys.len() > MOST_JOURNALED_KEYS);
        has_totals
    }

    /// Ends an operation, taking back its changes.
    pub fn revert(&mut self) {
        while let Some((key, old)) = self.undo.pop() {
            self.set(&key, old);
        }
        (self.as_of, self.has_saved) = (None, false);
    }

    /// Whether the changes since the last record or freeze are few enough for the journal.
    pub fn fits_journal(&self) -> bool {
        let bytes = |key: &Key| {
            let value = self.active.get(key).and_then(Option::as_ref);
            key.0.len() + value.map_or(0, Bytes::len)
        };
        let keys = self.unjournaled.as_ref();
        keys.is_some_and(|keys| {
            keys.iter().map(bytes).sum::<usize>() <= LARGEST_JOURNAL_RECORD_BYTES
        })
    }

    /// Those changes, if they fit. Unless they get to the journal, the caller must commit.
    pub fn take_unjournaled(&mut self) -> Option<Vec<Change>> {
        let next = self.fits_journal().then(BTreeSet::new);
        let keys = std::mem::replace(&mut self.unjournaled, next);
        let change = |key: Key| {
            let value = self.active.get(&key).cloned().flatten();
            (Bytes::copy_from_slice(&key.0), value)
        };
        let keys = keys.filter(|_| self.unjournaled.is_some())?;
        Some(keys.into_iter().map(change).collect())
    }

    pub fn replay(&mut self, (key, value): &Change) {
        match value {
            Some(value) => self.put_raw(Key::from_bytes(key), value.clone()),
            None => self.remove(Key::from_bytes(key)),
        }
    }

    /// Hands over all changes so far, to be applied to the database. Refuses while data is buffered,
    /// since its extents would be committed without it.
    pub fn freeze(&mut self) -> Result<Arc<Changes>> {
        if self.has_buffered_data() {
            return Err(Error::Invalid("a commit has met unstored data".into()));
        }
        self.active.retain(|key, _| !is_buffered(key));
        Arc::make_mut(&mut self.frozen).append(&mut self.active);
        self.frozen_bytes += std::mem::take(&mut self.active_bytes);
        self.unjournaled = Some(BTreeSet::new());
        Ok(Arc::clone(&self.frozen))
    }

    /// Takes a read view that has the frozen changes.
    pub fn thaw(&mut self, view: ReadView) {
        self.footing.offer(view);
        (self.frozen, self.frozen_bytes) = (Arc::default(), 0);
    }

    pub(super) fn get_below(&mut self, key: &Key) -> Result<Option<Bytes>> {
        if is_buffered(key) {
            return Ok(None);
        }
        if let Some(value) = self.frozen.get(key) {
            return Ok(value.clone());
        }
        self.footing.get(key)
    }
}

type Entry<'a> = (&'a Key, &'a Option<Bytes>);

/// Both sorted sequences as one. Where both have a key, the newer wins.
fn merged<'a>(
    newer: impl Iterator<Item = Entry<'a>>,
    older: impl Iterator<Item = Entry<'a>>,
) -> impl Iterator<Item = Entry<'a>> {
    let (mut newer, mut older) = (newer.peekable(), older.peekable());
    std::iter::from_fn(move || {
        let Some(&(key, _)) = newer.peek() else {
            return older.next();
        };
        older.next_if(|entry| entry.0 < key).or_else(|| {
            older.next_if(|entry| entry.0 == key);
            newer.next()
        })
    })
}
