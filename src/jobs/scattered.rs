//! Which files are to be defragmented, and how far that has got. It is all lost at an unmount.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::Result;
use crate::base::sync::Instant;
use crate::meta::format::InodeId;
use crate::store::SegmentId;
use crate::volume::{MOST_SCATTERED_FILES, Volume};

/// Unasked, the worker copies at most this many times what was written out of order.
const MOST_AMPLIFICATION: u64 = 16;
/// Long enough for a download to go on, and short enough that the disks are still spinning.
const COOLING: Duration = Duration::from_secs(10);

/// A part of a file that is still to be looked at.
pub type Remainder = (InodeId, Range<u64>);

#[derive(Default)]
pub struct Scattered {
    /// The bytes of each file that are known to be out of order, and when the last was noted.
    files: BTreeMap<InodeId, (u64, Instant)>,
    pub unasked: Option<Remainder>,
    /// The segment that `compact` has got to, and what is left of the files around it.
    pub compacting: Option<(SegmentId, Vec<Remainder>)>,
}

impl Scattered {
    /// Each file is judged once after it was last noted, so an idle volume reads nothing.
    pub fn take_unasked(&mut self, volume: &Volume) -> Result<Option<Remainder>> {
        for (inode, bytes) in volume.background.take_scattered() {
            let before = self.files.get(&inode).map_or(0, |it| it.0);
            (self.files).insert(inode, (before.saturating_add(bytes), Instant::now()));
        }
        while self.files.len() > MOST_SCATTERED_FILES {
            self.files.pop_first();
        }
        if self.unasked.is_some() {
            return Ok(self.unasked.take());
        }
        let is_cool = |_: &InodeId, it: &mut (u64, Instant)| it.1.elapsed() >= COOLING;
        for (inode, (bytes, _)) in self.files.extract_if(.., is_cool) {
            if bytes >= volume.ledger.mapped_bytes(inode)? / MOST_AMPLIFICATION {
                return Ok(Some((inode, 0..1 << 63)));
            }
        }
        Ok(None)
    }
}
