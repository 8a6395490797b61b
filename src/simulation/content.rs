//! The model of a file's data: which slice of a fixed pool of noise lies where.

use std::ops::Range;
use std::sync::LazyLock;

pub const NOISE_BYTES: usize = 4 << 20;

const REGION_BYTES: usize = 256 << 10;

/// Some regions of it can be compressed, and one is zeros.
pub static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; NOISE_BYTES];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    for (region, bytes) in noise.chunks_mut(REGION_BYTES).enumerate() {
        match region {
            6 | 7 | 10 | 11 | 14 => bytes
                .chunks_mut(16)
                .for_each(|it| it[4..].fill(region as u8)),
            12 => bytes.fill(0),
            _ => {}
        }
    }
    noise
});

/// Sorted and disjoint. The rest of the file is holes.
#[derive(Clone, Default)]
pub struct Content(Vec<(u64, &'static [u8])>);

impl Content {
    fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &'static [u8])> {
        self.0.iter().filter_map(move |&(start, bytes)| {
            let from = start.max(range.start);
            let to = (start + bytes.len() as u64).min(range.end);
            (from < to).then(|| (from, &bytes[(from - start) as usize..(to - start) as usize]))
        })
    }

    fn replace(&mut self, range: Range<u64>, new: impl IntoIterator<Item = (u64, &'static [u8])>) {
        let (before, after) = (
            self.within(0..range.start),
            self.within(range.end..u64::MAX),
        );
        self.0 = before.chain(new).chain(after).collect();
    }

    pub fn punch(&mut self, range: Range<u64>) {
        self.replace(range, []);
    }

    pub fn write(&mut self, offset: u64, bytes: &'static [u8]) {
        self.replace(offset..offset + bytes.len() as u64, [(offset, bytes)]);
    }

    pub fn copy(&mut self, source: &Self, from: u64, to: u64, length: u64) {
        let pieces = source.within(from..from + length);
        self.replace(
            to..to + length,
            pieces.map(|(start, bytes)| (start - from + to, bytes)),
        );
    }

    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let mut out = vec![0; (range.end - range.start) as usize];
        for (start, bytes) in self.within(range.clone()) {
            out[(start - range.start) as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        out
    }

    /// What is not a hole, with neighbours joined.
    pub fn data_ranges(&self) -> Vec<Range<u64>> {
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for &(start, bytes) in &self.0 {
            let joined = ranges.pop_if(|last| last.end == start);
            ranges.push(joined.map_or(start, |last| last.start)..start + bytes.len() as u64);
        }
        ranges
    }
}
