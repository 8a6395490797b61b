//! Which source blocks each coded block is the XOR of, and how that is stored.

use crc_fast::{CrcAlgorithm, checksum};

use super::peeler::Peeler;
use super::xor;
use crate::codec::Error;
use crate::codec::error::require;

const MAX_SOURCES: usize = 1 << 20;
const MAX_BLOCKS: usize = 1 << 22;

/// The last byte is the version of the format.
const MAGIC: u32 = u32::from_le_bytes(*b"twL1");

/// An LT code: the source blocks that make up each coded block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Graph {
    pub(super) source_count: usize,
    /// Each is in strictly ascending order, within range, and not empty.
    pub(super) blocks: Vec<Vec<u32>>,
}

impl Graph {
    /// The number of source blocks, k.
    pub fn source_count(&self) -> usize {
        self.source_count
    }

    /// The number of coded blocks.
    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// The source blocks of coded block `index`, in ascending order.
    pub fn neighbours(&self, index: usize) -> Result<&[u32], Error> {
        require!(
            index < self.blocks.len(),
            "the graph has blocks 0 to {}, not {index}",
            self.blocks.len() - 1
        );
        Ok(&self.blocks[index])
    }

    /// Whether all the coded blocks together are enough to decode.
    pub fn is_decodable(&self) -> bool {
        let mut peeler = Peeler::new(self.source_count, &self.blocks);
        (0..self.blocks.len()).any(|index| {
            peeler.receive(index);
            peeler.is_complete()
        })
    }

    /// Computes coded block `index`. `data` is the source blocks end to end, each as long as `block`.
    pub fn encode(&self, index: usize, data: &[u8], block: &mut [u8]) -> Result<(), Error> {
        let block_bytes = self.block_bytes(data)?;
        check_length(block, block_bytes)?;
        let sources = self
            .neighbours(index)?
            .iter()
            .map(|&source| &data[source as usize * block_bytes..][..block_bytes]);
        xor::assign(block, &sources.collect::<Vec<_>>())
    }

    /// Little-endian 32-bit words: a magic number, k, the number of blocks, each block's degree and
    /// neighbours, and a CRC-32C of all that.
    pub fn to_bytes(&self) -> Vec<u8> {
        let header = [MAGIC, self.source_count as u32, self.blocks.len() as u32];
        let blocks = self.blocks.iter().flat_map(|block| {
            [block.len() as u32]
                .into_iter()
                .chain(block.iter().copied())
        });
        let mut bytes: Vec<u8> = header
            .into_iter()
            .chain(blocks)
            .flat_map(u32::to_le_bytes)
            .collect();
        bytes.extend(crc(&bytes));
        bytes
    }

    /// Reads what [`Graph::to_bytes`] wrote. The bytes need not be trusted.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (body, stored_crc) = bytes.split_last_chunk().ok_or(Error::DamagedGraph)?;
        let (words, excess) = body.as_chunks();
        if *stored_crc != crc(body) || !excess.is_empty() {
            return Err(Error::DamagedGraph);
        }
        let words: Vec<u32> = words.iter().copied().map(u32::from_le_bytes).collect();
        Self::from_words(&words).ok_or(Error::DamagedGraph)
    }

    fn from_words(words: &[u32]) -> Option<Self> {
        let (&[MAGIC, source_count, block_count], mut rest) = words.split_first_chunk()? else {
            return None;
        };
        check_counts(source_count as usize, block_count as usize).ok()?;
        let mut blocks = Vec::new();
        for _ in 0..block_count {
            let degree = *rest.split_off_first()? as usize;
            let block = rest.split_off(..degree)?;
            if *block.last()? >= source_count || !block.is_sorted_by(|a, b| a < b) {
                return None;
            }
            blocks.push(block.to_vec());
        }
        rest.is_empty().then_some(Self {
            source_count: source_count as usize,
            blocks,
        })
    }

    pub(super) fn block_bytes(&self, data: &[u8]) -> Result<usize, Error> {
        let (bytes, k) = (data.len(), self.source_count);
        if bytes == 0 || !bytes.is_multiple_of(k) {
            return Err(Error::Buffers(format!(
                "{bytes} bytes of data do not make {k} equal blocks: pad them"
            )));
        }
        Ok(bytes / k)
    }
}

pub(super) fn check_counts(k: usize, block_count: usize) -> Result<(), Error> {
    require!(
        (1..=MAX_SOURCES).contains(&k),
        "k must be from 1 to {MAX_SOURCES}, not {k}"
    );
    require!(
        (k..=MAX_BLOCKS).contains(&block_count),
        "there must be from {k} to {MAX_BLOCKS} coded blocks, not {block_count}"
    );
    Ok(())
}

pub(super) fn check_length(block: &[u8], block_bytes: usize) -> Result<(), Error> {
    if block.len() != block_bytes {
        return Err(Error::Buffers(format!(
            "a block must be {block_bytes} bytes, not {}",
            block.len()
        )));
    }
    Ok(())
}

fn crc(bytes: &[u8]) -> [u8; 4] {
    (checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn impossible_graphs_are_refused_whatever_their_checksum() {
        assert!(Graph::from_words(&[MAGIC, 2, 2, 1, 0, 2, 0, 1]).is_some());
        for words in [
            &[MAGIC + 1, 2, 2, 1, 0, 2, 0, 1][..],
            &[MAGIC, 0, 0],
            &[MAGIC, u32::MAX, u32::MAX],
            &[MAGIC, 2, 3, 1, 0, 2, 0, 1],
            &[MAGIC, 2, 2, 0, 2, 0, 1],
            &[MAGIC, 2, 2, 1, 2, 2, 0, 1],
            &[MAGIC, 2, 2, 1, 0, 2, 1, 1],
            &[MAGIC, 2, 2, 1, 0, u32::MAX, 0, 1],
            &[MAGIC, 2, 2, 1, 0, 2, 0, 1, 0],
        ] {
            assert_eq!(Graph::from_words(words), None, "{words:?}");
        }
    }
}
