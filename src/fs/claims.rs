//! What commands that are under way keep others from doing. It is all lost at an unmount.
//!
//! Each is taken and looked at under the lock on the tables, or before the change that it guards.

use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use crate::meta::Timeline;
use crate::meta::format::Generation;

/// Two snapshots that are being compared. `None` is nothing at all, or the live files.
pub type Span = (Option<Generation>, Option<Generation>);

#[derive(Default)]
pub struct Claims {
    pub spans: Mutex<Vec<Span>>,
    pub is_receiving: AtomicBool,
    /// A transfer has ended, and the kernel may still have the old files in its cache.
    pub is_switching: AtomicBool,
    /// Known to be on no detour, which spares each change a look.
    pub is_settled: AtomicBool,
}

impl Claims {
    pub fn is_in_use(&self, timeline: &Timeline, generation: Generation) -> bool {
        let spans = self.spans.lock();
        timeline.anchor() == Some(generation)
            || spans
                .iter()
                .any(|&(old, new)| [old, new].contains(&Some(generation)))
    }

    /// A sweep moves changes to an earlier generation, where a comparison may have looked already.
    pub fn forbids_sweep_of(&self, deleted: Generation) -> bool {
        let spans = self.spans.lock();
        let is_around = |&(old, new): &Span| {
            old.is_some_and(|old| old < deleted) && new.is_none_or(|new| deleted < new)
        };
        spans.iter().any(is_around)
    }
}
