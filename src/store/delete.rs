//! Frees shard bytes. The verdict that each call takes says which.

use std::sync::Arc;

use super::{Segment, Store};
use crate::base::PAGE;
use crate::member::verdict::{Disposal, Trimming};
use crate::member::{Link, Traffic, on_each};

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

    /// Frees pages of the segment, wherever it can be written. Returns false if the filesystem of
    /// some member cannot make holes.
    pub fn trim(&self, segment: &Segment, trimming: Trimming) -> bool {
        let (links, file) = (self.sound_links_of(segment), trimming.file());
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
        on_each(links, Traffic::Write, move |link, disk| {
            let member = link.label.member;
            for file in disposals.iter().filter_map(|it| it.file_on(member)) {
                disk.remove(file)?;
            }
            link.refresh(disk)
        });
    }
}
