//! Works out how much file data snapshots hold. It goes by address, so clones count once.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Result;
use crate::meta::Reference;
use crate::meta::format::Generation;
use crate::store::{Run, Segment, SegmentId};
use crate::volume::Ledger;

const REFERENCES_PER_STEP: usize = 1024;
/// Advice names snapshots that free at least this part of what all hold.
const WORTHWHILE_SHARE: u64 = 4;

pub struct Weighing {
    /// Oldest first.
    pub snapshots: Vec<Weighed>,
    /// What no live file has.
    pub held_bytes: u64,
    /// What only the chosen snapshots have.
    pub chosen_bytes: u64,
    /// For each place, how many of the snapshots before it are chosen.
    chosen_before: Vec<usize>,
    next: Option<(SegmentId, u64)>,
}

pub struct Weighed {
    pub generation: Generation,
    pub exclusive_bytes: u64,
    /// What no later snapshot has.
    last_bytes: u64,
}

/// Snapshots whose deletion would give room.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relief {
    /// A name, or `FIRST..LAST`.
    pub snapshots: String,
    pub bytes: u64,
}

/// The places of the first and the last snapshot that have an extent. `None` if it is live.
type Holders = Option<(usize, usize)>;

impl Weighing {
    pub fn new(ledger: &Ledger, chosen: &BTreeSet<Generation>) -> Self {
        let weighed = |generation| Weighed {
            generation,
            exclusive_bytes: 0,
            last_bytes: 0,
        };
        let snapshots =
            ledger.with_timeline(|it| Vec::from_iter(it.kept(..).map(|it| it.0).map(weighed)));
        let mut chosen_before = vec![0];
        for (place, it) in snapshots.iter().enumerate() {
            chosen_before.push(chosen_before[place] + usize::from(chosen.contains(&it.generation)));
        }
        Self {
            next: (!snapshots.is_empty()).then_some((SegmentId(0), 0)),
            snapshots,
            held_bytes: 0,
            chosen_bytes: 0,
            chosen_before,
        }
    }

    pub fn whole(ledger: &Ledger, chosen: &BTreeSet<Generation>) -> Result<Self> {
        let mut weighing = Self::new(ledger, chosen);
        while weighing.step(ledger)? {}
        Ok(weighing)
    }

    /// Returns whether there is more.
    pub fn step(&mut self, ledger: &Ledger) -> Result<bool> {
        let mut count = 0;
        while let Some(from) = self.next.filter(|_| count < REFERENCES_PER_STEP) {
            let references = ledger.next_saved_run(from)?;
            count += references.len();
            let first = references.first().map(|it| it.address);
            self.next = first.map(|it| (it.segment, u64::from(it.run.page) + 1));
            if let Some(first) = first
                && let Some(segment) = ledger.segment(first.segment)?
            {
                self.add_run((&segment, first.run), &references);
            }
        }
        Ok(self.next.is_some())
    }

    fn add_run(&mut self, (segment, run): (&Segment, Run), references: &[Reference]) {
        let mut edges = Vec::new();
        for reference in references {
            let place = |is_before: &dyn Fn(Generation) -> bool| {
                self.snapshots
                    .partition_point(|it| is_before(it.generation))
            };
            let places = reference
                .until
                .map(|until| place(&|it| it < reference.born)..place(&|it| it <= until));
            // Otherwise it is waiting to be swept.
            if places.as_ref().is_none_or(|it| !it.is_empty()) {
                let holders: Holders = places.map(|it| (it.start, it.end - 1));
                edges.extend([
                    (reference.data().start, holders, 1),
                    (reference.data().end, holders, -1),
                ]);
            }
        }
        edges.sort_unstable();
        let (mut open, mut reached) = (BTreeMap::<Holders, i64>::new(), 0);
        for (offset, holders, more) in edges {
            if offset > reached && !open.contains_key(&None) {
                self.add_bytes(
                    open.keys().flatten().copied(),
                    segment.stored_bytes(run, reached..offset),
                );
            }
            reached = offset;
            *open.entry(holders).or_default() += more;
            if open[&holders] == 0 {
                open.remove(&holders);
            }
        }
    }

    fn add_bytes(&mut self, holders: impl Iterator<Item = (usize, usize)> + Clone, bytes: u64) {
        let widen = |all: (usize, usize), it: (usize, usize)| (all.0.min(it.0), all.1.max(it.1));
        let Some((first, last)) = holders.clone().reduce(widen) else {
            return;
        };
        let are_chosen = |(first, last): (usize, usize)| {
            self.chosen_before[last + 1] - self.chosen_before[first] == last + 1 - first
        };
        if holders.clone().all(are_chosen) {
            self.chosen_bytes += bytes;
        }
        self.held_bytes += bytes;
        self.snapshots[last].last_bytes += bytes;
        if first == last {
            self.snapshots[last].exclusive_bytes += bytes;
        }
    }

    /// The one snapshot that holds the most, or if that is little, as few of the oldest as will do.
    pub fn relief(&self, ledger: &Ledger) -> Option<Relief> {
        let wanted = self.held_bytes.div_ceil(WORTHWHILE_SHARE).max(1);
        let name = |it: &Weighed| {
            ledger.with_timeline(|all| {
                all.listed(it.generation..=it.generation)
                    .next()
                    .map(|it| it.1.name.clone())
            })
        };
        let largest = self
            .snapshots
            .iter()
            .rev()
            .max_by_key(|it| it.exclusive_bytes)?;
        if largest.exclusive_bytes >= wanted {
            return Some(Relief {
                snapshots: name(largest)?,
                bytes: largest.exclusive_bytes,
            });
        }
        let mut bytes = 0;
        let last = self.snapshots.iter().find(|it| {
            bytes += it.last_bytes;
            bytes >= wanted
        })?;
        let snapshots = format!("{}..{}", name(&self.snapshots[0])?, name(last)?);
        Some(Relief { snapshots, bytes })
    }
}
