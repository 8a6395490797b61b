//! The keys of the one redb table. All that belongs to an inode sorts together, so that a small
//! file is usually one page.
//!
//! A number is its length in bytes and then those bytes, big-endian, which sorts as numbers do.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::format::{Generation, InodeId};
use super::{Error, Result};
use crate::store::{Address, SegmentId};

/// Most keys fit inline, which spares each change several allocations and cache misses.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Key(pub SmallVec<[u8; 24]>);

impl Clone for Key {
    fn clone(&self) -> Self {
        Self::from_bytes(&self.0)
    }
}

impl Ord for Key {
    /// Keys are too short for a call to `memcmp` to pay.
    fn cmp(&self, other: &Self) -> Ordering {
        let (mut ours, mut theirs) = (&self.0[..], &other.0[..]);
        while let (Some(left), Some(right)) = (ours.split_first_chunk(), theirs.split_first_chunk())
        {
            if left.0 != right.0 {
                return u64::from_be_bytes(*left.0).cmp(&u64::from_be_bytes(*right.0));
            }
            (ours, theirs) = (left.1, right.1);
        }
        ours.iter().cmp(theirs)
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Copy)]
pub enum Kind {
    Config = 0,
    Counters = 1,
    Job = 2,
    Segment = 3,
    Dropped = 4,
    Damage = 5,
    Orphan = 6,
    /// Appears in the journal only.
    Buffered = 7,
    Reference = 8,
    Inode = 9,
    Ending = 10,
    Total = 11,
    Owed = 12,
    HistoryLength = 13,
    History = 14,
    Calendar = 15,
    Snapshot = 16,
    Detour = 17,
    Received = 18,
    /// An earlier version of an inode's record.
    Saved = 19,
    /// By generation, what has changed since that snapshot.
    Changed = 20,
    SavedReference = 21,
}

/// What follows an inode's id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Attributes = 0,
    Link = 1,
    Target = 2,
    ExtendedAttribute = 3,
    Extent = 4,
    Listing = 5,
    Name = 6,
}

impl Key {
    pub fn of(kind: Kind) -> Self {
        Self::from_bytes(&[kind as u8])
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }

    pub fn of_inode(inode: InodeId, part: Part) -> Self {
        Self::of(Kind::Inode).number(inode.0).bytes(&[part as u8])
    }

    pub fn of_segment(kind: Kind, segment: SegmentId) -> Self {
        Self::of(kind).number(segment.0)
    }

    pub fn extent(inode: InodeId, end: u64) -> Self {
        Self::of_inode(inode, Part::Extent).number(end)
    }

    pub fn reference(address: Address, inode: InodeId, file_end: u64) -> Self {
        let run =
            Self::of_segment(Kind::Reference, address.segment).number(address.run.page.into());
        run.number(address.offset.into())
            .number(inode.0)
            .number(file_end)
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.0.first() == Some(&(kind as u8))
    }

    /// All but the kind.
    pub fn tail(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }

    pub fn as_kind(&self, kind: Kind) -> Self {
        Self::of(kind).bytes(self.tail())
    }

    /// Of the version of this record that a snapshot was the last to have. No name has a zero
    /// byte, so these sort as their records do.
    pub fn saved(&self, until: Generation) -> Self {
        let versions = self.as_kind(Kind::Saved).bytes(&[0]);
        versions.bytes(&until.0.to_be_bytes())
    }

    pub fn changes(since: Generation) -> Self {
        Self::of(Kind::Changed).number(since.0.into())
    }

    /// Of this record's entry among the changes.
    pub fn changed(&self, since: Generation) -> Self {
        Self::changes(since).bytes(self.tail())
    }

    pub fn number(self, number: u64) -> Self {
        let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
        self.bytes(&[digits.len() as u8]).bytes(digits)
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }
}

fn invalid() -> Error {
    Error::Invalid("a key is malformed".into())
}

/// The number at the start, and the rest.
pub fn split_number(bytes: &[u8]) -> Result<(u64, &[u8])> {
    let first = bytes.split_first().filter(|(length, _)| **length <= 8);
    let (&length, tail) = first.ok_or_else(invalid)?;
    let (digits, rest) = tail.split_at_checked(length.into()).ok_or_else(invalid)?;
    if digits.first() == Some(&0) {
        return Err(invalid());
    }
    let append = |value: u64, &digit: &u8| value << 8 | u64::from(digit);
    Ok((digits.iter().fold(0, append), rest))
}

/// Parses what follows a key's prefix, which must be exactly `N` numbers.
pub fn numbers<const N: usize>(mut rest: &[u8]) -> Result<[u64; N]> {
    let mut numbers = [0; N];
    for number in &mut numbers {
        (*number, rest) = split_number(rest)?;
    }
    rest.is_empty().then_some(numbers).ok_or_else(invalid)
}

/// Parses the tail of an inode's key.
pub fn split_inode(tail: &[u8]) -> Result<(InodeId, Part, &[u8])> {
    use Part::*;
    const PARTS: [Part; 7] = [
        Attributes,
        Link,
        Target,
        ExtendedAttribute,
        Extent,
        Listing,
        Name,
    ];
    let (inode, rest) = split_number(tail)?;
    let (&part, rest) = rest.split_first().ok_or_else(invalid)?;
    let part = PARTS.get(usize::from(part)).ok_or_else(invalid)?;
    Ok((InodeId(inode), *part, rest))
}

/// Takes the generation off the end of a saved version's key.
pub fn split_saved(key: &[u8]) -> Result<(&[u8], Generation)> {
    let (rest, until) = key.split_last_chunk().ok_or_else(invalid)?;
    let record = rest.strip_suffix(&[0]).ok_or_else(invalid)?;
    Ok((record, Generation(u32::from_be_bytes(*until))))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn keys_sort_as_their_numbers_and_parse_back(a: u64, b: u64, shifts in (0..64u32, 0..64u32)) {
            let (a, b) = (a >> shifts.0, b >> shifts.1);
            let key = |first, second| Key::default().number(first).number(second);
            prop_assert_eq!(key(a, b).cmp(&key(b, a)), a.cmp(&b));
            prop_assert_eq!(numbers(&key(a, b).0), Ok([a, b]));
        }

        #[test]
        fn keys_sort_as_their_bytes(shared in "[ab]{0,30}", a in "[abé]{0,9}", b in "[abé]{0,9}") {
            let [a, b] = [a, b].map(|tail| format!("{shared}{tail}").into_bytes());
            prop_assert_eq!(Key::from_bytes(&a).cmp(&Key::from_bytes(&b)), a.cmp(&b));
        }
    }
}
