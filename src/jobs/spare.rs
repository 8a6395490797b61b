//! Rebuilds a member that stays lost on the others, so that any extra member is a hot spare.

use std::sync::Arc;

use super::{Jobs, Result, VolumeState};
use crate::base::sync::Instant;
use crate::member::Member;
use crate::meta::format::Topic;
use crate::volume::Error;

/// One that is set aside may hold what the others lack, and is for the user to decide on.
fn is_lost(member: &Member) -> bool {
    let is_set_aside = member
        .readable_link()
        .is_some_and(|link| link.set_aside_as().is_some());
    member.sound_link().is_none() && !is_set_aside
}

impl Jobs {
    /// Begins at most one job, and returns whether it has.
    pub(super) fn rebuild_if_overdue(&self) -> Result<bool> {
        let overdue = self.overdue_members();
        if overdue.is_empty() || !self.volume.space.is_writable() || self.is_stopping() {
            return Ok(false);
        }
        let Some(_request) = self.requests.try_lock() else {
            return Ok(false);
        };
        let Some(member) = overdue.iter().find(|it| !it.is_leaving() && is_lost(it)) else {
            return Ok(false);
        };
        self.require_a_spare_for(member)?;
        let news = format!(
            "{} has been lost for longer than rebuild_after",
            member.describe()
        );
        log::warn!("{news}");
        self.volume.history.record(Topic::Loss, news);
        self.evacuate(member, None).map(|_| true)
    }

    fn overdue_members(&self) -> Vec<Arc<Member>> {
        let Some(patience) = self.volume.options.rebuild_after else {
            return Vec::new();
        };
        let mut lost = self.volume.members.all();
        lost.retain(|member| is_lost(member));
        let absences = &mut self.board.lock().absences;
        absences.retain(|id, _| lost.iter().any(|member| member.id == *id));
        lost.retain(|member| {
            let since = absences.entry(member.id).or_insert(Some(Instant::now()));
            !member.is_leaving() && since.is_some_and(|since| since.elapsed() >= patience)
        });
        lost
    }

    fn require_a_spare_for(&self, member: &Member) -> Result<()> {
        let (layout, voters) = (self.volume.roster.layout(), self.volume.members.staying());
        let refuse = |cause: &str| {
            Err(Error::other(format!(
                "{} stays: {cause}",
                member.describe()
            )))
        };
        if voters.len() <= layout.width() {
            return refuse("there is no extra member; `twillfs replace` rebuilds it on a new disk");
        }
        // Too many are away, which looks like a cable or a controller. They may all come back.
        if self.status().state == VolumeState::Damaged {
            return refuse("some data cannot be read without the lost members");
        }
        self.require_room(&layout, Some(member.id), None)
            .or_else(|_| refuse("the others have too little room; `add` a member, or delete files"))
    }
}
