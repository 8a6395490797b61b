use super::graph::check_length;
use super::peeler::{Peeler, Release};
use super::{Graph, xor};
use crate::codec::Error;

/// When a decoder does its XORs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduling {
    /// At once, as Luby describes: every source block is XORed out of every coded block that has it.
    Greedy,
    /// When enough blocks have come, and only for the k that turned out to be needed.
    Deferred,
}

enum Held<B> {
    Nothing,
    AsReceived(B),
    /// With the known sources XORed out.
    Reduced(Vec<u8>),
}

impl<B: AsRef<[u8]>> Held<B> {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Nothing => &[],
            Self::AsReceived(block) => block.as_ref(),
            Self::Reduced(block) => block,
        }
    }
}

/// Takes coded blocks one at a time, owned or borrowed, and says when it has had enough.
pub struct Decoder<'a, B> {
    graph: &'a Graph,
    data: &'a mut [u8],
    block_bytes: usize,
    scheduling: Scheduling,
    peeler: Peeler<'a>,
    blocks: Vec<Held<B>>,
    xor_count: u64,
    done: bool,
}

impl<'a, B: AsRef<[u8]>> Decoder<'a, B> {
    /// Decodes into `data`, which has room for the source blocks end to end.
    pub fn new(
        graph: &'a Graph,
        data: &'a mut [u8],
        scheduling: Scheduling,
    ) -> Result<Self, Error> {
        let block_bytes = graph.block_bytes(data)?;
        let blocks = graph.blocks.iter().map(|_| Held::Nothing).collect();
        Ok(Self {
            graph,
            data,
            block_bytes,
            scheduling,
            peeler: Peeler::new(graph.source_count, &graph.blocks),
            blocks,
            xor_count: 0,
            done: false,
        })
    }

    /// Takes coded block `index`, and returns whether the data is now whole. Until then, the data
    /// means nothing. A repeated or surplus block is ignored.
    pub fn push(&mut self, index: usize, block: B) -> Result<bool, Error> {
        self.graph.neighbours(index)?;
        check_length(block.as_ref(), self.block_bytes)?;
        if self.peeler.is_complete() || !matches!(self.blocks[index], Held::Nothing) {
            return Ok(self.done);
        }
        match self.scheduling {
            Scheduling::Greedy => self.push_greedy(index, block.as_ref())?,
            Scheduling::Deferred => self.push_deferred(index, block)?,
        }
        self.done = self.peeler.is_complete();
        Ok(self.done)
    }

    /// The two-input XORs of whole blocks done so far.
    pub fn xor_count(&self) -> u64 {
        self.xor_count
    }

    fn push_greedy(&mut self, index: usize, block: &[u8]) -> Result<(), Error> {
        let block_bytes = self.block_bytes;
        let bytes_of = |source: usize| source * block_bytes..(source + 1) * block_bytes;
        let mut reduced = block.to_vec();
        for source in self
            .peeler
            .sources_of(index)
            .filter(|&source| self.peeler.is_known(source))
        {
            xor::add(&mut reduced, &self.data[bytes_of(source)])?;
            self.xor_count += 1;
        }
        self.blocks[index] = Held::Reduced(reduced);

        let earlier = self.peeler.releases.len();
        self.peeler.receive(index);
        for &Release { block, source } in &self.peeler.releases[earlier..] {
            let recovered = &mut self.data[bytes_of(source)];
            recovered.copy_from_slice(self.blocks[block].bytes());
            for &other in self
                .peeler
                .waiting_for(source)
                .iter()
                .filter(|&&other| other != block)
            {
                if let Held::Reduced(other) = &mut self.blocks[other] {
                    xor::add(other, recovered)?;
                    self.xor_count += 1;
                }
            }
        }
        Ok(())
    }

    fn push_deferred(&mut self, index: usize, block: B) -> Result<(), Error> {
        self.blocks[index] = Held::AsReceived(block);
        self.peeler.receive(index);
        if !self.peeler.is_complete() {
            return Ok(());
        }
        let mut sources: Vec<&mut [u8]> = self.data.chunks_mut(self.block_bytes).collect();
        for &Release { block, source } in &self.peeler.releases {
            let target = std::mem::take(&mut sources[source]);
            let others = self
                .peeler
                .sources_of(block)
                .filter(|&other| other != source);
            let operands: Vec<&[u8]> = others
                .map(|other| &*sources[other])
                .chain([self.blocks[block].bytes()])
                .collect();
            xor::assign(target, &operands)?;
            self.xor_count += operands.len() as u64 - 1;
            sources[source] = target;
        }
        Ok(())
    }
}

impl<B> std::fmt::Debug for Decoder<'_, B> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Decoder")
            .field("known_sources", &self.peeler.releases.len())
            .finish_non_exhaustive()
    }
}
