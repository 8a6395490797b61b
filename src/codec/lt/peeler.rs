//! Belief propagation on the graph alone. It decides what decoding does, and touches no data.

use std::collections::VecDeque;

/// A coded block had one unknown source left, and so gave it away.
#[derive(Clone, Copy)]
pub(super) struct Release {
    pub block: usize,
    pub source: usize,
}

pub(super) struct Peeler<'a> {
    /// The sources of each coded block.
    blocks: &'a [Vec<u32>],
    known: Vec<bool>,
    /// For each source, the blocks that were received while it was unknown.
    waiting: Vec<Vec<usize>>,
    /// For each block received, how many of its sources are unknown.
    unknown_counts: Vec<usize>,
    /// In the order in which the sources became known.
    pub releases: Vec<Release>,
}

impl<'a> Peeler<'a> {
    pub fn new(source_count: usize, blocks: &'a [Vec<u32>]) -> Self {
        Self {
            blocks,
            known: vec![false; source_count],
            waiting: vec![Vec::new(); source_count],
            unknown_counts: vec![0; blocks.len()],
            releases: Vec::new(),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.releases.len() == self.known.len()
    }

    pub fn is_known(&self, source: usize) -> bool {
        self.known[source]
    }

    pub fn waiting_for(&self, source: usize) -> &[usize] {
        &self.waiting[source]
    }

    pub fn sources_of(&self, block: usize) -> impl Iterator<Item = usize> + use<'a> {
        self.blocks[block].iter().map(|&source| source as usize)
    }

    /// Each block may be received once.
    pub fn receive(&mut self, block: usize) {
        for source in self.sources_of(block).filter(|&source| !self.known[source]) {
            self.waiting[source].push(block);
            self.unknown_counts[block] += 1;
        }
        let mut ripple = VecDeque::from_iter((self.unknown_counts[block] == 1).then_some(block));
        while let Some(block) = ripple.pop_front() {
            let Some(source) = self.sources_of(block).find(|&source| !self.known[source]) else {
                continue;
            };
            self.known[source] = true;
            self.releases.push(Release { block, source });
            for &other in &self.waiting[source] {
                self.unknown_counts[other] -= 1;
                if self.unknown_counts[other] == 1 {
                    ripple.push_back(other);
                }
            }
        }
    }
}
