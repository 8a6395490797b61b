//! What the store puts on disk about its segments.

use serde::{Deserialize, Serialize};

use super::shards::has_shard;
use super::{Compression, Error};
use crate::base::PAGE;
use crate::codec::{Code, Family};
use crate::member::{FileName, MemberId};

/// A family's number on disk is its position here.
const FAMILIES: [Family; 6] = [
    Family::Rdp,
    Family::EvenOdd,
    Family::Liberation,
    Family::BlaumRoth,
    Family::Star,
    Family::Cauchy,
];

/// Set in every id since format 2, whose shard files lie in subfolders.
const FANNED_OUT: u64 = 1 << 31;

const LARGEST_STRIP_BYTES: usize = 1 << 20;
pub const LARGEST_RUN_BYTES: usize = 32 * LARGEST_STRIP_BYTES;
pub const PACKET_BYTES: usize = 64;

pub fn block_bytes(w: usize) -> usize {
    let cell = PACKET_BYTES * w.max(1);
    (PAGE / cell).max(1) * cell
}

/// The mount epoch in the high half and a count in the low half, so an id is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Layout {
    family: u8,
    k: u8,
    m: u8,
    w: u8,
    strip_blocks: u32,
    coefficients: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub id: SegmentId,
    pub layout: Layout,
    /// The member of each shard: k data shards, then m parity shards.
    pub members: Vec<MemberId>,
    /// Bit i: shard i is not known to be complete on its member.
    pub owed: u64,
    /// What each shard file occupies.
    pub pages: u32,
    /// Where the last run ends.
    pub end_page: u32,
    /// Data capacity within those pages that no file used at the last survey.
    pub dead_bytes: u64,
    /// Nothing lies beyond the last live run. Until then a crash may have left a tail.
    pub trimmed: bool,
    /// Random, so that no block passes for that of another history. Zero in format 1.
    pub salt: u64,
    pub donors: Vec<Donor>,
    pub is_encrypted: bool,
    /// That of its packed runs.
    pub compression: Compression,
    /// By how much its content is longer than what stores it, as far as it was live at the last survey.
    pub saved_bytes: u64,
    /// In the order of their pages.
    pub packed: Vec<PackedRun>,
}

/// A run in which some record is compressed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackedRun {
    pub page: u32,
    pub content_bytes: u32,
    /// What each record takes of the run's data.
    pub lengths: Vec<u32>,
}

/// A member that held a shard before it was rebuilt with rows missing, and may still have them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Donor {
    pub shard: u8,
    pub member: MemberId,
}

/// Stripes written together: whole ones, then at most one with shorter strips.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Run {
    /// Where it starts in every shard file.
    pub page: u32,
    /// The length of its stored data.
    pub bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address {
    pub segment: SegmentId,
    pub run: Run,
    /// Within the run's content.
    pub offset: u32,
}

impl SegmentId {
    /// Copies of a volume take the same epoch, so each mount counts from a random place.
    pub fn first(epoch: u32, random: u64) -> Self {
        Self(u64::from(epoch) << 32 | FANNED_OUT | random >> 34)
    }

    pub fn epoch(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub fn file(self) -> FileName {
        FileName::Shard(self.0)
    }
}

impl std::fmt::Display for Layout {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}+{} {}", self.k, self.m, self.code_name())
    }
}

impl Layout {
    /// The strip size is rounded to whole blocks, within the sizes allowed.
    pub fn new(code: &Code, strip_bytes: u64) -> Result<Self, Error> {
        let family = FAMILIES.iter().position(|&family| family == code.family());
        let family = family.ok_or_else(|| {
            Error::Layout(format!("{} cannot be used for a volume", code.family()))
        })?;
        let block = block_bytes(code.w()) as u64;
        let blocks = strip_bytes.saturating_add(block / 2) / block;
        let layout = Self {
            family: family as u8,
            k: code.k() as u8,
            m: code.m() as u8,
            w: code.w() as u8,
            strip_blocks: blocks.clamp(1, LARGEST_STRIP_BYTES as u64 / block) as u32,
            coefficients: code.coefficients().to_vec(),
        };
        layout.code().map(|_| layout)
    }

    pub fn k(&self) -> usize {
        self.k.into()
    }

    pub fn m(&self) -> usize {
        self.m.into()
    }

    pub fn w(&self) -> usize {
        self.w.into()
    }

    pub fn width(&self) -> usize {
        self.k() + self.m()
    }

    pub fn family(&self) -> Option<Family> {
        FAMILIES.get(usize::from(self.family)).copied()
    }

    pub fn code_name(&self) -> String {
        self.family()
            .map(|family| family.to_string())
            .unwrap_or_default()
    }

    pub fn strip_bytes(&self) -> u64 {
        u64::from(self.strip_blocks) * block_bytes(self.w()) as u64
    }

    /// Whether sizes can be computed from it. `code` checks the mathematics as well.
    pub fn is_bounded(&self) -> bool {
        (1..=32).contains(&self.k)
            && (1..=8).contains(&self.m)
            && (1..=64).contains(&self.w)
            && (1..=LARGEST_STRIP_BYTES as u64).contains(&self.strip_bytes())
    }

    pub(super) fn code(&self) -> Result<Code, Error> {
        let family = self.family().filter(|_| self.is_bounded());
        let family = family.ok_or_else(|| {
            Error::Layout("a volume needs k from 1 to 32 and m from 1 to 8".into())
        })?;
        Code::from_parts(family, self.k(), self.m(), self.w(), &self.coefficients)
            .map_err(|error| Error::Layout(error.to_string()))
    }
}

impl Segment {
    /// With nothing in it yet.
    pub fn new(id: SegmentId, layout: Layout, members: Vec<MemberId>, salt: u64) -> Self {
        Self {
            id,
            layout,
            members,
            owed: 0,
            pages: 0,
            end_page: 0,
            dead_bytes: 0,
            trimmed: false,
            salt,
            donors: Vec::new(),
            is_encrypted: false,
            compression: Compression::Off,
            saved_bytes: 0,
            packed: Vec::new(),
        }
    }

    pub fn is_well_formed(&self) -> bool {
        let distinct = |(index, member)| !self.members[..index].contains(member);
        self.layout.is_bounded()
            && self.members.len() == self.layout.width()
            && self.members.iter().enumerate().all(distinct)
            && self.owed & !self.all_shards() == 0
            && (self.donors.iter()).all(|donor| usize::from(donor.shard) < self.members.len())
            && self.packed.iter().all(PackedRun::is_well_formed)
            && (self.packed).is_sorted_by(|left, right| left.page < right.page)
    }

    pub fn all_shards(&self) -> u64 {
        (1 << self.members.len()) - 1
    }

    /// Whether the shard is not known to be complete on its member.
    pub fn owes(&self, shard: usize) -> bool {
        has_shard(self.owed, shard)
    }

    pub fn has_donor_of(&self, shard: usize) -> bool {
        (self.donors.iter()).any(|donor| usize::from(donor.shard) == shard)
    }

    pub fn shard_on(&self, member: MemberId) -> Option<usize> {
        self.members.iter().position(|&holder| holder == member)
    }

    pub fn shard_bytes(&self) -> u64 {
        u64::from(self.pages) * PAGE as u64
    }

    /// The data that its pages could hold.
    pub fn data_bytes(&self) -> u64 {
        self.shard_bytes() * self.layout.k() as u64
    }
}

impl Run {
    pub fn is_well_formed(self) -> bool {
        (1..=LARGEST_RUN_BYTES).contains(&(self.bytes as usize)) && self.page < 1 << 24
    }

    pub fn file_offset(self) -> u64 {
        u64::from(self.page) * PAGE as u64
    }
}

impl Address {
    pub fn advanced(self, bytes: u32) -> Self {
        Self {
            offset: self.offset + bytes,
            ..self
        }
    }

    /// Whether `length` bytes from here lie within a possible run.
    pub fn holds(self, length: u32) -> bool {
        self.run.is_well_formed()
            && self
                .offset
                .checked_add(length)
                .is_some_and(|end| end as usize <= LARGEST_RUN_BYTES)
    }
}
