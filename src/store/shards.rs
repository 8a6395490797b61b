//! Sets of shards, as masks in which bit i is shard i.

/// The indexes of the bits set in a mask of shards.
pub fn shards_in(mask: u64) -> impl Iterator<Item = usize> {
    let without_lowest = |&mask: &u64| Some(mask & mask.wrapping_sub(1));
    let masks = std::iter::successors(Some(mask), without_lowest).take_while(|&mask| mask != 0);
    masks.map(|mask| mask.trailing_zeros() as usize)
}

pub fn has_shard(mask: u64, shard: usize) -> bool {
    mask >> shard & 1 == 1
}
