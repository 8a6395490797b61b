//! Shard files fall into groups, which can be listed one at a time.

use std::ops::Range;

/// Set in the id of every segment made since format 2, and in none before.
const FANNED_OUT: u64 = 1 << 31;
/// The group of all the segments of format 1.
const OLD_GROUP: u16 = 256;
pub const ALL_GROUPS: Range<u16> = 0..OLD_GROUP + 1;

/// Runs of 256 segments share one, so a writer has few folders to sync.
pub fn shard_group(segment: u64) -> u16 {
    match segment & FANNED_OUT {
        0 => OLD_GROUP,
        _ => ((segment >> 8) as u8).into(),
    }
}

/// The lowest id from `segment` on that lies in one of the groups.
pub fn next_in_groups(mut segment: u64, groups: &Range<u16>) -> Option<u64> {
    while !groups.is_empty() && !groups.contains(&shard_group(segment)) {
        let skips_half = segment & FANNED_OUT == 0 || groups.start >= OLD_GROUP;
        segment = (segment | if skips_half { FANNED_OUT - 1 } else { 0xff }).checked_add(1)?;
    }
    Some(segment).filter(|_| !groups.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_id_of_a_group_skips_all_others() {
        let (old, new) = (7 << 32, 7 << 32 | FANNED_OUT);
        assert_eq!(next_in_groups(new + 0x1ff, &(1..3)), Some(new + 0x1ff));
        assert_eq!(next_in_groups(new + 0x300, &(1..3)), Some(new + 0x1_0100));
        assert_eq!(next_in_groups(old + 5, &(1..3)), Some(new + 0x100));
        assert_eq!(
            next_in_groups(new, &(OLD_GROUP..OLD_GROUP + 1)),
            Some(8 << 32)
        );
        assert_eq!(next_in_groups(u64::MAX, &(1..3)), None);
    }
}
