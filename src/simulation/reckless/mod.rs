//! An operator who errs, on drives that go away in any number, are copied and lose their roots.
//!
//! Data may be lost here, but never by twillfs. The oracle: no read returns bytes that were not
//! written to that file, and whatever the drives together could yield before a mount they still can
//! after it, unless the user deleted it or gave it up with a flag.

mod between;
mod blunders;
mod examiner;
mod oracle;
mod recovery;
mod session;
mod verdicts;

use std::collections::BTreeSet;

use fastrand::Rng;

use super::content::NOISE;
use super::machine::Machine;
use super::mount::{DRIVE_BYTES, layout};
use super::simulator::Tally;
use crate::base::record;
use crate::codec::Family;
use oracle::Oracle;
use session::Session;

/// k and m. Most have halves that can be mounted by themselves.
const SHAPES: [(usize, usize); 8] = [
    (1, 1),
    (1, 1),
    (1, 2),
    (2, 1),
    (2, 1),
    (2, 2),
    (3, 2),
    (4, 2),
];
/// Bounds the cost of a seed.
const MOST_DRIVES: usize = 14;
const SESSIONS: usize = 6;

/// Each of these must happen in a long run, or it has not tested what it claims to.
pub const REQUIRED_EVENTS: [&str; 33] = [
    "faults: Moved",
    "faults: Unplugged",
    "faults: IoErrors",
    "faults: Wiped",
    "faults: LostRoots",
    "faults: rot",
    "more than m away",
    "copies of one drive",
    "copies of all drives",
    "copies of most drives",
    "members given up too soon",
    "new drives that die",
    "mounts: with more than m lost",
    "copies of a mounted volume",
    "mounts: mixed with a copy",
    "mounts: of a subset",
    "mounts: of the half that is behind",
    "mounts: of a stale drive and one without roots",
    "mounts: forced",
    "mounts: many in a row",
    "mounts: refused",
    "crashes",
    "jobs that wait",
    "set aside: Ahead",
    "set aside: Diverged",
    "set aside: GoneBack",
    "set aside: Unproven",
    "advice: Mount",
    "advice: NameMore",
    "advice: Look",
    "advice: Replace",
    "advice: AcceptLoss",
    "recoveries",
];

type Drives = BTreeSet<usize>;

struct Reckless {
    random: Rng,
    machine: Machine,
    /// The sets of drives that the operator thinks of as one volume each.
    sets: Vec<Drives>,
    oracle: Oracle,
    session: Option<Session>,
    files_made: usize,
    tally: Tally,
}

/// A name is used once, in whatever history, and says what the file holds.
fn data_of(name: &str) -> &'static [u8] {
    let hash = record::checksum(name.as_bytes()) as usize;
    // The last is too large for the journal.
    let length = [3000, 5000, 40_000, 9000, 20_000, 270_000][hash % 6];
    &NOISE[hash / 6 % (2 << 20)..][..length]
}

/// Panics if the volume breaks a promise.
pub fn simulate(seed: u64) -> Tally {
    let mut random = Rng::with_seed(seed);
    let (k, m) = SHAPES[random.usize(..SHAPES.len())];
    let members = k + m + usize::from(random.u32(..4) == 0);
    log::debug!("{k}+{m} on {members} members");
    let layout = layout(Family::Cauchy, k, m, 16 << 10);
    let machine = Machine::formatted_anyhow(&mut random, &layout, &vec![DRIVE_BYTES; members]);
    let mut reckless = Reckless {
        oracle: Oracle::new(&machine),
        random,
        machine,
        sets: vec![(0..members).collect()],
        session: None,
        files_made: 0,
        tally: Tally::new(),
    };
    for left in (0..SESSIONS).rev() {
        let (named, force) = reckless.choose_mount();
        match reckless.open(&named, force) {
            Ok(()) => reckless.use_mount(),
            Err(refusal) => reckless.check_refusal(&named, &refusal),
        }
        if left == 0 || reckless.random.u32(..8) == 0 {
            reckless.recover(named);
        }
        reckless.close();
        reckless.handle_drives();
    }
    let fired = std::mem::take(&mut reckless.machine.hardware().fired);
    for fault in fired {
        reckless.count(format!("faults: {fault:?}"));
    }
    reckless.tally
}

impl Reckless {
    fn count(&mut self, event: impl Into<String>) {
        let event = event.into();
        log::debug!("{event}");
        *self.tally.entry(event).or_default() += 1;
    }

    fn drive_count(&self) -> usize {
        self.machine.hardware().drives.len()
    }

    fn one_of(&mut self, drives: &Drives) -> Option<usize> {
        self.random.choice(drives).copied()
    }

    /// Any number of them, with every number as likely as another.
    fn some_of(&mut self, drives: &Drives) -> Drives {
        let count = self.random.usize(1..=drives.len().max(1));
        let chosen = self.random.choose_multiple(drives.iter().copied(), count);
        chosen.into_iter().collect()
    }
}
