//! Reads stored bytes by address, and reads ahead.

use std::collections::VecDeque;
use std::sync::Arc;

use super::fetch::Way;
use super::lot::{Lot, Stretch};
use super::{Address, Error, Segment, Store};

/// From this size on, the kernel's cache would only add a copy.
const DIRECT_FROM_BYTES: u32 = 64 << 10;
/// These bound the memory of a read that is scattered over many places.
const LOTS_IN_FLIGHT: usize = 64;
const BYTES_IN_FLIGHT: usize = 16 << 20;

/// Content, and where it goes.
pub struct Piece<'a> {
    pub segment: Arc<Segment>,
    pub address: Address,
    pub out: &'a mut [u8],
}

/// Stored bytes, and where they go.
pub enum Want<'a> {
    Bytes(Stretch, &'a mut [u8]),
    /// Several reads may each want all of it.
    Record(Stretch, &'a mut [u8]),
}

/// Places to fill, each with its offset in the run.
type Outs<'a> = Vec<(u32, &'a mut [u8])>;

/// Joins those that are near each other, in the order of the log.
fn gathered<T>(mut wanted: Vec<(Stretch, T)>) -> Vec<(Stretch, Vec<T>)> {
    wanted.sort_by_key(|(stretch, _)| stretch.place());
    let mut groups: Vec<(Stretch, Vec<T>)> = Vec::new();
    for (stretch, item) in wanted {
        if let Some((group, items)) = groups.last_mut()
            && group.absorb(&stretch)
        {
            items.push(item);
        } else {
            groups.push((stretch, vec![item]));
        }
    }
    groups
}

impl Store {
    pub(super) fn read_stored(&self, wants: Vec<Want<'_>>) -> Result<(), Error> {
        let (mut at_hand, mut lacking) = (Vec::new(), Vec::new());
        let mut file = |stretch: Stretch, lot, out| {
            let out = (stretch.address.offset, out);
            match lot {
                Some(lot) => at_hand.push((lot, vec![out])),
                None => lacking.push((stretch, out)),
            }
        };
        for want in wants {
            match want {
                Want::Record(stretch, out) => {
                    let lot = self.prefetched.take_record(&stretch);
                    file(stretch, lot, out);
                }
                Want::Bytes(mut rest, mut out) => {
                    while !out.is_empty() {
                        let (length, lot) = self.prefetched.take(rest.address, out.len() as u32);
                        let (now, later) = out.split_at_mut(length as usize);
                        file(
                            Stretch {
                                length,
                                ..rest.clone()
                            },
                            lot,
                            now,
                        );
                        (rest.address, out) = (rest.address.advanced(length), later);
                    }
                }
            }
        }
        let (mut started, mut bytes) = (VecDeque::new(), 0);
        for (stretch, outs) in gathered(lacking) {
            let way = match stretch.length {
                DIRECT_FROM_BYTES.. => Way::Direct,
                _ => Way::Cached,
            };
            bytes += stretch.length as usize;
            let lot = self.plan(stretch, way)?;
            lot.start();
            started.push_back((lot, outs));
            while (started.len() > LOTS_IN_FLIGHT || bytes > BYTES_IN_FLIGHT)
                && let Some(oldest) = started.pop_front()
            {
                bytes -= oldest.0.stretch.length as usize;
                self.finish(oldest)?;
            }
        }
        (at_hand.into_iter().chain(started)).try_for_each(|it| self.finish(it))
    }

    /// Starts reading what will soon be wanted, and keeps each part until it has been read once.
    pub(super) fn prefetch_stored(&self, stretches: Vec<Stretch>) {
        let with_length = |stretch: Stretch| (stretch.clone(), stretch.length);
        for (stretch, lengths) in gathered(stretches.into_iter().map(with_length).collect()) {
            if let Ok(lot) = self.plan(stretch, Way::Ahead) {
                let wanted_bytes = lengths.into_iter().fold(0, u32::saturating_add);
                self.prefetched.insert(&lot, wanted_bytes);
                lot.start();
            }
        }
    }

    /// Drops what has been left unread for this many calls.
    pub fn age_prefetched(&self, most_calls: u32) {
        self.prefetched.age(most_calls);
        self.recent.age(most_calls);
    }

    fn plan(&self, stretch: Stretch, way: Way) -> Result<Arc<Lot>, Error> {
        let coder = self.coder(&stretch.segment.layout)?;
        Ok(Arc::new(Lot::plan(&self.origin, &coder, stretch, way)))
    }

    fn finish(&self, (lot, outs): (Arc<Lot>, Outs<'_>)) -> Result<(), Error> {
        let (mut outs, suspect) = (outs.into_iter(), || self.suspect(lot.stretch.segment.id));
        let outcome = outs.try_for_each(|(offset, out)| lot.copy(offset, out, suspect));
        // Its members may come back, and the next read should ask them again.
        outcome.inspect_err(|_| self.prefetched.remove(&lot))
    }
}
