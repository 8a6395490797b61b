//! Frees shard bytes. Every call takes the proof that they are dead.

use std::ops::Range;
use std::sync::Arc;

use super::{Segment, SegmentId, Store};
use crate::member::verdict::Disposal;
use crate::member::{Link, PAGE, Traffic, on_each};

fn offset_of(page: u32) -> u64 {
    u64::from(page) * PAGE as u64
}

impl Store {
    pub(super) fn sound_links_of(&self, segment: &Segment) -> Vec<Arc<Link>> {
        let members = segment.members.iter();
        members
            .filter_map(|&id| self.members.sound_link(id))
            .collect()
    }

    /// Frees these page ranges of the segment, wherever it can be written. Returns false if the
    /// filesystem of some member cannot do that.
    pub fn punch(&self, segment: &Segment, dead: Vec<Range<u32>>, _: Disposal) -> bool {
        let (links, file) = (self.sound_links_of(segment), segment.id.file());
        let punched = on_each(&links, Traffic::Write, move |link, disk| {
            for pages in &dead {
                if !disk.punch(file, offset_of(pages.start)..offset_of(pages.end))? {
                    return Ok(false);
                }
            }
            link.refresh(disk).map(|()| true)
        });
        punched.into_iter().flatten().all(|could| could)
    }

    /// Frees all of the segment from page `end` on, wherever it can be written.
    pub fn truncate(&self, segment: &Segment, end: u32, _: Disposal) {
        let (links, file) = (self.sound_links_of(segment), segment.id.file());
        on_each(&links, Traffic::Write, move |link, disk| {
            // Lengthening a short file would hide it from the audit.
            if disk.length(file)? > offset_of(end) {
                disk.truncate(file, offset_of(end))?;
            }
            link.refresh(disk)
        });
    }

    /// Deletes shard files. One that stays behind is found by the member's next audit.
    pub fn remove_shards(&self, links: &[Arc<Link>], segments: Vec<SegmentId>, _: Disposal) {
        on_each(links, Traffic::Write, move |link, disk| {
            for segment in &segments {
                disk.remove(segment.file())?;
            }
            link.refresh(disk)
        });
    }
}
