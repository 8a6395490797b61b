//! Which member the user means.

use std::path::Path;
use std::sync::Arc;

use super::status::stray_paths;
use super::{Jobs, Result};
use crate::member::{Member, MemberId};
use crate::text;
use crate::volume::{Error, Occupancy};

impl Jobs {
    /// Takes an id, or a path as the status shows it.
    pub(super) fn find_member(&self, name: &str) -> Result<Arc<Member>> {
        let all = self.volume.members.all();
        let is_it = |member: &&Arc<Member>| {
            name.parse().map(MemberId) == Ok(member.id)
                || member.path.lock().to_string_lossy() == name
        };
        let mut found = Vec::from_iter(all.iter().filter(is_it));
        // While a member is being replaced in place, its path names two.
        found.sort_by_key(|member| (!member.is_leaving(), member.sound_link().is_some()));
        let member = found.first().copied().cloned();
        member.or_else(|| self.meant_by_stray(name)).ok_or_else(|| {
            let known = text::some_of(all.iter().map(|member| member.describe()), ", ");
            Error::other(format!(
                "{name} is not a member of this volume, which has {known}"
            ))
        })
    }

    /// After a volume has been moved, its user knows the lost members by paths that they never had.
    pub(super) fn meant_by_stray(&self, name: &str) -> Option<Arc<Member>> {
        let is_unnamed = |member: &Arc<Member>| {
            let path = member.path.lock().clone();
            member.link().is_none() && self.volume.health.occupancy(&path) == Occupancy::Unknown
        };
        let (mut lost, strays) = (self.volume.members.staying(), stray_paths(&self.volume));
        lost.retain(is_unnamed);
        let place = strays.iter().position(|path| path == Path::new(name));
        place
            .filter(|_| lost.len() == strays.len())
            .map(|place| lost.swap_remove(place))
    }

    /// An `add` there would give two members one path, and rebuild nothing.
    pub(super) fn refuse_place_of_lost(&self, path: &Path) -> Result<()> {
        let is_there = |it: &Arc<Member>| it.sound_link().is_none() && *it.path.lock() == path;
        let Some(lost) = self.volume.members.all().into_iter().find(is_there) else {
            return Ok(());
        };
        let mountpoint = self.volume.options.mountpoint.as_deref();
        let [mountpoint, path] = [mountpoint.unwrap_or("MOUNTPOINT".as_ref()), path]
            .map(|it| text::shell_word(it.display()));
        Err(Error::other(format!(
            "that is the place of {}, which is lost. To rebuild it there: twillfs replace {mountpoint} {} {path}",
            lost.describe(),
            lost.id
        )))
    }
}
