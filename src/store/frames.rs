//! A frame is a block and its trailer: a checksum, or on an encrypted volume a seal.
//!
//! Blocks are encrypted after the code, parity too. So a forged block is a bad block like any
//! other: no decode uses it, and a scrub finds it.

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::Arc;

use super::geometry::{CHECKSUM_BYTES, Salt};
use super::{Run, Segment};
use crate::base::PAGE;
use crate::crypto::{Keys, Purpose, SEAL_BYTES, Seal, Series};
use crate::member::VolumeId;

/// Makes and checks the frames of one run.
pub enum Frames {
    Plain(Salt),
    Sealed(Box<Sealed>),
}

pub struct Sealed {
    keys: Arc<Keys>,
    /// The segment's id and salt, and the run's page and length.
    place: [u64; 4],
    /// A run is one series, so a block that is rebuilt gets the very bytes that it had.
    series: RefCell<Option<Series>>,
}

fn number(shard: usize, row: usize) -> u64 {
    (shard as u64) << 32 | row as u64
}

impl Frames {
    pub fn new(volume: VolumeId, keys: Option<&Arc<Keys>>, segment: &Segment, run: Run) -> Self {
        match keys {
            None => Self::Plain(Salt::new(volume, segment, run)),
            Some(keys) => Self::Sealed(Box::new(Sealed {
                keys: Arc::clone(keys),
                place: [
                    segment.id.0,
                    segment.salt,
                    run.page.into(),
                    run.bytes.into(),
                ],
                series: RefCell::default(),
            })),
        }
    }

    /// Completes a frame whose block is in place. For a run that exists, some other frame of it
    /// has to have been opened.
    pub fn close(&self, shard: usize, row: usize, frame: &mut [u8]) {
        match self {
            Self::Plain(salt) => {
                let (block, sum) = frame.split_at_mut(frame.len() - CHECKSUM_BYTES);
                sum.copy_from_slice(&salt.checksum(shard, row, block));
            }
            Self::Sealed(sealed) => {
                let (block, seal) = frame.split_at_mut(frame.len() - SEAL_BYTES);
                let (mut series, number) = (sealed.series.borrow_mut(), number(shard, row));
                let series = series.get_or_insert_with(|| sealed.keys.new_series(Purpose::Block));
                let context = sealed.context(number);
                seal.copy_from_slice(&series.seal(number, context.as_flattened(), block).0);
            }
        }
    }

    /// The block, if the frame is good.
    pub fn open<'a>(&self, shard: usize, row: usize, frame: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Plain(salt) => {
                let (block, sum) = frame.split_at(frame.len() - CHECKSUM_BYTES);
                (salt.checksum(shard, row, block) == sum).then_some(block.into())
            }
            Self::Sealed(sealed) => {
                let mut block = vec![0; frame.len() - SEAL_BYTES];
                (sealed.open(number(shard, row), frame, &mut block)).then(|| block.into())
            }
        }
    }

    /// Fills `out` from `skip` bytes into the block on. Returns whether the frame is good.
    pub fn copy(
        &self,
        (shard, row): (usize, usize),
        frame: &[u8],
        skip: usize,
        out: &mut [u8],
    ) -> bool {
        let part = skip..skip + out.len();
        match self {
            Self::Plain(_) => {
                // The copy pulls the block out of cold memory much faster than the checksum would.
                out.copy_from_slice(&frame[part]);
                self.open(shard, row, frame).is_some()
            }
            Self::Sealed(sealed) if out.len() == frame.len() - SEAL_BYTES => {
                sealed.open(number(shard, row), frame, out)
            }
            Self::Sealed(sealed) => {
                let block = &mut [0; PAGE][..frame.len() - SEAL_BYTES];
                let is_good = sealed.open(number(shard, row), frame, block);
                out.copy_from_slice(&block[part]);
                is_good
            }
        }
    }
}

impl Sealed {
    fn context(&self, number: u64) -> [[u8; 8]; 5] {
        let [id, salt, page, bytes] = self.place;
        [id, salt, page, bytes, number].map(u64::to_le_bytes)
    }

    fn open(&self, number: u64, frame: &[u8], out: &mut [u8]) -> bool {
        let Some((block, seal)) = Seal::split_off(frame) else {
            return false;
        };
        let context = self.context(number);
        let mut open = |series: &Series| series.open(context.as_flattened(), (block, &seal), out);
        let mut known = self.series.borrow_mut();
        match &*known {
            Some(series) => series.has(&seal, number) && open(series),
            None => {
                *known = Some(self.keys.series_of(Purpose::Block, &seal, number)).filter(open);
                known.is_some()
            }
        }
    }
}
