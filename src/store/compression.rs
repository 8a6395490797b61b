//! Compresses one record, and takes it back.

use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

/// One core keeps up with a hard disk or two at this level.
const DEFAULT_LEVEL: u8 = 1;
const HIGHEST_LEVEL: u8 = 19;
/// Each costs a cache miss or two.
const SAMPLES: usize = 16;
const SAMPLE_BYTES: usize = 64;
/// Noise has 100, and data of seven bits a byte 200.
const MOST_SKEW_OF_NOISE: usize = 160;

thread_local! {
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// In the order of their strength.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Compression {
    #[default]
    Off,
    Lz4,
    Zstd(u8),
}

/// Holds what one record's compression can leave to the next. It lasts for about a MiB.
pub struct Shrinker {
    compression: Compression,
    /// That of the last record, if it did not shrink. The next is tried only if it looks better.
    pub vain_skew: Option<usize>,
    zstd: Option<Compressor<'static>>,
    output: Vec<u8>,
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        let level = text
            .strip_prefix("zstd")
            .and_then(|it| it.strip_prefix([':', '-']));
        match (&text[..], level.map(str::parse)) {
            ("off" | "none", _) => Ok(Self::Off),
            ("lz4", _) => Ok(Self::Lz4),
            ("zstd", _) => Ok(Self::Zstd(DEFAULT_LEVEL)),
            (_, Some(Ok(level @ 1..=HIGHEST_LEVEL))) => Ok(Self::Zstd(level)),
            _ => Err(format!(
                "{text:.40?} is not a compression; use off, lz4, zstd, or zstd:LEVEL with a level from 1 to {HIGHEST_LEVEL}"
            )),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Off => f.write_str("off"),
            Self::Lz4 => f.write_str("lz4"),
            Self::Zstd(DEFAULT_LEVEL) => f.write_str("zstd"),
            Self::Zstd(level) => write!(f, "zstd:{level}"),
        }
    }
}

impl Compression {
    /// Returns whether the bytes were a record of exactly that length.
    #[must_use]
    pub(super) fn expand(self, stored: &[u8], out: &mut [u8]) -> bool {
        let length = match self {
            Self::Off => None,
            Self::Lz4 => lz4_flex::block::decompress_into(stored, out).ok(),
            Self::Zstd(_) => {
                DECOMPRESSOR.with_borrow_mut(|it| it.decompress_to_buffer(stored, out).ok())
            }
        };
        length == Some(out.len())
    }
}

/// How often two bytes of a sample are equal, as a percentage of how often they are in noise.
fn skew(record: &[u8]) -> usize {
    let mut counts = [0u16; 256];
    let step = record.len().div_ceil(SAMPLES).max(SAMPLE_BYTES);
    for &byte in record
        .chunks(step)
        .flat_map(|it| it.iter().take(SAMPLE_BYTES))
    {
        counts[usize::from(byte)] += 1;
    }
    let counts = counts.map(u32::from);
    let total = counts.iter().sum::<u32>() as usize;
    let equal_pairs = counts.iter().map(|&it| it * it).sum::<u32>() as usize - total;
    100 * counts.len() * equal_pairs / (total * total).max(1)
}

impl Shrinker {
    pub fn new(compression: Compression, vain_skew: Option<usize>) -> Self {
        Self {
            compression,
            vain_skew,
            zstd: None,
            output: Vec::new(),
        }
    }

    /// The stored form of a record, if that saves an eighth. It is empty for zeros.
    pub fn shrink(&mut self, record: &[u8]) -> Option<&[u8]> {
        let is_zeros = |chunk: &[u8]| chunk.iter().fold(0, |all, byte| all | byte) == 0;
        if record.chunks(256).all(is_zeros) {
            return Some(&[]);
        }
        let skew = skew(record);
        if self.vain_skew.is_some_and(|vain| skew <= vain + vain / 4) {
            return None;
        }
        let length = self.compress(record, skew);
        let length = length.filter(|length| length * 8 <= record.len() * 7);
        self.vain_skew = length.is_none().then_some(skew);
        Some(&self.output[..length?])
    }

    fn compress(&mut self, record: &[u8], skew: usize) -> Option<usize> {
        let room = lz4_flex::block::get_maximum_output_size(record.len());
        self.output.resize(room.max(self.output.len()), 0);
        let output = &mut self.output[..];
        let mut lz4 = || lz4_flex::block::compress_into(record, output).ok();
        match self.compression {
            Compression::Off => None,
            Compression::Lz4 => lz4(),
            // Only repeats could make that smaller, and lz4 rules them out many times sooner.
            Compression::Zstd(_) if skew < MOST_SKEW_OF_NOISE && lz4()? >= record.len() => None,
            Compression::Zstd(level) => {
                if self.zstd.is_none() {
                    self.zstd = Compressor::new(level.min(HIGHEST_LEVEL).into()).ok();
                }
                self.zstd.as_mut()?.compress_to_buffer(record, output).ok()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize, values: u16) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(1);
        (0..length).map(|_| random.u16(..values) as u8).collect()
    }

    #[test]
    fn the_probe_passes_over_noise_alone() {
        let mut zstd = Shrinker::new(Compression::Zstd(3), None);
        assert_eq!(zstd.shrink(&noise(128 << 10, 256)), None);
        assert!(zstd.zstd.is_none());
        assert!(zstd.shrink(&noise(128 << 10, 64)).is_some());
        assert!(zstd.shrink(&noise(4099, 256).repeat(30)).is_some());
    }

    #[test]
    fn after_a_vain_try_only_a_record_that_looks_better_is_tried() {
        let (mut lz4, repeats) = (
            Shrinker::new(Compression::Lz4, None),
            noise(4100, 256).repeat(29),
        );
        assert!(lz4.shrink(&repeats).is_some());
        assert_eq!(lz4.shrink(&noise(128 << 10, 256)), None);
        assert_eq!(lz4.shrink(&repeats), None);
        assert!(lz4.shrink(&b"twill ".repeat(1000)).is_some());
        assert!(lz4.shrink(&repeats).is_some());
    }

    #[test]
    fn a_record_expands_only_to_its_own_length() {
        let record = b"twill ".repeat(1000);
        for compression in [Compression::Lz4, Compression::Zstd(19)] {
            let stored = Shrinker::new(compression, None)
                .shrink(&record)
                .unwrap()
                .to_vec();
            let expanded = |length| {
                let mut out = vec![0; length];
                compression.expand(&stored, &mut out).then_some(out)
            };
            assert_eq!(
                [5999, 6000, 6001].map(expanded),
                [None, Some(record.clone()), None]
            );
        }
    }
}
