//! Files of many runs, written in order or not.

use std::ops::Range;

use crate::codec::Family;
use crate::fs::{NewNode, Origin};
use crate::jobs::Counters;
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::machine::Machine;
use crate::simulation::mount::{Mount, layout};
use crate::simulation::operation::read;

pub const MIB: usize = 1 << 20;
/// No multiple of any block, so that a misplaced one shows.
const PERIOD_BYTES: usize = 2 * MIB + 1;

/// Its members are large enough for runs and segments of full size.
pub fn roomy_machine() -> Machine {
    Machine::formatted_on(
        0,
        (&layout(Family::Cauchy, 4, 2, 128 << 10), Default::default()),
        &[2 << 30; 6],
    )
}

/// What every such file holds, within one period.
fn content(range: Range<usize>) -> &'static [u8] {
    &NOISE[range.start % PERIOD_BYTES..][..range.len()]
}

fn pieces(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut start = range.start;
    std::iter::from_fn(move || {
        let end = ((start / PERIOD_BYTES + 1) * PERIOD_BYTES).min(range.end);
        (start < end).then(|| std::mem::replace(&mut start, end)..end)
    })
}

fn contents(range: Range<usize>) -> Vec<u8> {
    Vec::from_iter(pieces(range).map(content)).concat()
}

impl Mount {
    pub fn empty_file(&self, name: &str) -> InodeId {
        let new = NewNode {
            mode: libc::S_IFREG,
            ..NewNode::default()
        };
        let made = self.fs.make(InodeId::ROOT, Some(name.as_bytes()), &new);
        made.unwrap().id
    }

    pub fn fill(&self, id: InodeId, range: Range<usize>) {
        for start in range.clone().step_by(MIB) {
            let data = contents(start..range.end.min(start + MIB));
            (self
                .fs
                .write(id, start as u64, &data, Origin::EarlierMapping))
            .unwrap();
        }
    }

    pub fn plain_file(&self, name: &str, bytes: usize) -> InodeId {
        let id = self.empty_file(name);
        self.fill(id, 0..bytes);
        self.volume.committer.commit().unwrap();
        id
    }

    /// Writes one in `every` of the pieces, in random order and eight commits.
    pub fn scatter(&self, id: InodeId, bytes: usize, piece_bytes: usize, every: usize) {
        let mut starts = Vec::from_iter((0..bytes).step_by(piece_bytes));
        fastrand::Rng::with_seed(1).shuffle(&mut starts);
        starts.truncate(starts.len() / every);
        for some in starts.chunks(starts.len().div_ceil(8)) {
            (some.iter()).for_each(|&start| self.fill(id, start..start + piece_bytes));
            self.volume.committer.commit().unwrap();
        }
    }

    pub fn torrent(&self, name: &str, bytes: usize) -> InodeId {
        let id = self.empty_file(name);
        self.scatter(id, bytes, 16 << 10, 1);
        id
    }

    #[track_caller]
    pub fn check(&self, id: InodeId, range: Range<usize>) {
        for start in range.clone().step_by(MIB) {
            let wanted = contents(start..range.end.min(start + MIB));
            let found = read(&self.fs, (id, start as u64), wanted.len());
            assert!(found == Ok(wanted), "wrong bytes from {start} on");
        }
    }

    pub fn extent_count(&self, id: InodeId) -> usize {
        let all = (self.volume.ledger).stored_extents(id, &(0..1 << 40), usize::MAX);
        all.unwrap().len()
    }

    pub fn counters(&self) -> Counters {
        self.jobs.status().counters
    }
}
