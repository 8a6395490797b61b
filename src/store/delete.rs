//! Frees shard bytes. The verdict that each call takes says which.

use std::sync::Arc;

use super::invariant::holds;
use super::{Segment, SegmentId, Store};
use crate::base::PAGE;
use crate::member::verdict::{Disposal, Trimming};
use crate::member::{FileName, Link, Traffic, on_each};

fn offset_of(page: u32) -> u64 {
    u64::from(page) * PAGE as u64
}

/// Holes out of order mean that the live runs were, and then the cut may fall among those.
fn is_in_order(trimming: &Trimming) -> bool {
    let edges = (trimming.holes().iter()).flat_map(|hole| [hole.start, hole.end]);
    edges.chain(trimming.end()).is_sorted()
}

impl Store {
    pub(super) fn sound_links_of(&self, segment: &Segment) -> Vec<Arc<Link>> {
        let members = segment.members.iter();
        members
            .filter_map(|&id| self.members.sound_link(id))
            .collect()
    }

    /// Frees pages of the segment, wherever it can be written. Returns false if the filesystem of
    /// some member cannot make holes, or if the trimming is refused.
    pub fn trim(&self, segment: &Segment, trimming: Trimming) -> bool {
        let (links, file) = (self.sound_links_of(segment), trimming.file());
        if !holds(file == segment.id.file(), file, "it is the segment's file")
            || !holds(is_in_order(&trimming), file, "its holes are in order")
        {
            return false;
        }
        let punched = on_each(&links, Traffic::Write, move |link, disk| {
            // Lengthening a short file would hide it from the audit.
            if let Some(end) = trimming.end().map(offset_of)
                && disk.length(file)? > end
            {
                disk.truncate(file, end)?;
            }
            let mut can_punch = true;
            for hole in trimming.holes() {
                let bytes = offset_of(hole.start)..offset_of(hole.end);
                can_punch = can_punch && disk.punch(file, bytes)?;
            }
            link.refresh(disk).map(|()| can_punch)
        });
        punched.into_iter().flatten().all(|could| could)
    }

    /// Deletes shard files. One that stays behind is found by the member's next audit.
    pub fn remove_shards(&self, links: &[Arc<Link>], disposals: Vec<Disposal>) {
        let next_segment = self.next_segment();
        let may_go = move |&file: &FileName| {
            let is_begun = matches!(file, FileName::Shard(id) if SegmentId(id) < next_segment);
            holds(is_begun, file, "it is a shard of a segment begun by now")
        };
        on_each(links, Traffic::Write, move |link, disk| {
            let files = disposals
                .iter()
                .filter_map(|it| it.file_on(link.label.member));
            for file in files.filter(may_go) {
                disk.remove(file)?;
            }
            link.refresh(disk)
        });
    }
}
