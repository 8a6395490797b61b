//! Orders a member's reads ahead by their place, so that a hard disk passes over them once.

use std::collections::BTreeMap;

/// After so many in a row, the one that has waited longest is next.
const LONGEST_STREAK: usize = 32;

/// A segment and an offset in its shard. Shards lie on a disk in about the order of their segments.
pub type Spot = (u64, u64);

pub struct Sweep<T> {
    /// Each with its number of arrival.
    by_spot: BTreeMap<(Spot, u64), T>,
    by_arrival: BTreeMap<u64, Spot>,
    arrivals: u64,
    head: Spot,
    streak: usize,
}

impl<T> Default for Sweep<T> {
    fn default() -> Self {
        Self {
            by_spot: BTreeMap::new(),
            by_arrival: BTreeMap::new(),
            arrivals: 0,
            head: (0, 0),
            streak: 0,
        }
    }
}

impl<T> Sweep<T> {
    pub fn push(&mut self, spot: Spot, item: T) {
        self.arrivals += 1;
        self.by_spot.insert((spot, self.arrivals), item);
        self.by_arrival.insert(self.arrivals, spot);
    }

    pub fn pop(&mut self) -> Option<T> {
        let onwards = self.by_spot.range((self.head, 0)..).next();
        let (spot, arrival) = match onwards.filter(|_| self.streak < LONGEST_STREAK) {
            Some((&key, _)) => key,
            None => {
                self.streak = 0;
                let (&arrival, &spot) = self.by_arrival.first_key_value()?;
                (spot, arrival)
            }
        };
        (self.head, self.streak) = (spot, self.streak + 1);
        self.by_arrival.remove(&arrival);
        self.by_spot.remove(&(spot, arrival))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_are_served_upwards_and_then_from_the_oldest() {
        let mut sweep = Sweep::default();
        for offset in [5, 1, 9] {
            sweep.push((0, offset), offset);
        }
        assert_eq!([sweep.pop(), sweep.pop()], [Some(1), Some(5)]);
        for offset in [3, 7, 2, 4] {
            sweep.push((0, offset), offset);
        }
        let rest = Vec::from_iter(std::iter::from_fn(|| sweep.pop()));
        assert_eq!(rest, [7, 9, 3, 4, 2]);
    }

    #[test]
    fn an_endless_stream_starves_no_one() {
        let mut sweep = Sweep::default();
        sweep.push((9, 0), "other");
        let stream = (0..100).map(|offset| {
            sweep.push((1, offset), "stream");
            sweep.pop()
        });
        let waited = stream.take_while(|&it| it == Some("stream")).count();
        assert_eq!(waited, LONGEST_STREAK);
    }
}
