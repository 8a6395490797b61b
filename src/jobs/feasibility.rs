//! Whether there are enough members, with enough room, for a change to finish.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Jobs, Result};
use crate::member::{Member, MemberId};
use crate::store::{BASE_RESERVE_BYTES, Compression, Layout, Room, capacity};
use crate::text;
use crate::volume::{Error, Newcomer, Refusal};

impl Jobs {
    fn remaining(&self, without: Option<MemberId>) -> Vec<Arc<Member>> {
        let mut members = self.volume.members.staying();
        members.retain(|member| Some(member.id) != without);
        members
    }

    pub(super) fn require_members(
        &self,
        layout: &Layout,
        without: Option<MemberId>,
        remedy: &str,
    ) -> Result<()> {
        let remaining = self.remaining(without);
        let online = remaining
            .iter()
            .filter(|member| member.sound_link().is_some())
            .count();
        let votes = self.volume.mirror.quorum().votes_needed(remaining.len());
        let needed = layout.width().max(votes.unwrap_or_default());
        if online >= needed {
            return Ok(());
        }
        Err(Error::other(format!(
            "too few members: {}+{} needs {needed} online, and there would be {online}; {remedy}",
            layout.k(),
            layout.m()
        )))
    }

    /// Only what turning compression off will take is known beforehand.
    pub(super) fn require_room_to_recompress(&self) -> Result<()> {
        let (saved, free) = (
            self.volume.ledger.totals().saved_bytes(),
            self.volume.space.usage().free_bytes,
        );
        if saved <= free || self.volume.roster.compression() != Compression::Off {
            return Ok(());
        }
        Err(Error::new(
            Refusal::Full,
            format!(
                "too little room: without compression the data takes {} more, and {} is free; add a member, or delete files",
                text::size(saved),
                text::size(free)
            ),
        ))
    }

    pub(super) fn require_room_to_replace(&self, old: &Member, new: &mut Newcomer) -> Result<()> {
        let layout = self.volume.roster.layout();
        loop {
            // This is enough even while other lost members leave the whole too small for the data.
            let held = old.used_bytes.load(Relaxed) + self.volume.mirror.used_bytes();
            if new.space.free_bytes >= held + BASE_RESERVE_BYTES {
                return Ok(());
            }
            let shared_out = self.require_room(&layout, Some(old.id), Some(new));
            if shared_out.is_ok() || !new.await_more_space() {
                return shared_out;
            }
        }
    }

    pub(super) fn require_room(
        &self,
        layout: &Layout,
        without: Option<MemberId>,
        newcomer: Option<&Newcomer>,
    ) -> Result<()> {
        let sized = |member: &Arc<Member>| {
            Some((
                member.id,
                member.used_bytes.load(Relaxed),
                member.sound_link()?.presence(),
            ))
        };
        let mut members: Vec<_> = self.remaining(without).iter().filter_map(sized).collect();
        members.extend(newcomer.map(|newcomer| (MemberId(u32::MAX), 0, newcomer.space)));
        let rooms = Room::share_out(&members);
        // For members that share a filesystem, this is an equal part of what they use and have free.
        let size = |room: &Room| {
            (room.rank + i128::from(room.used_bytes)).clamp(0, u64::MAX.into()) as u64
        };
        let room = capacity(layout, rooms.iter().map(size).collect());
        let needed = self.volume.ledger.totals().live_bytes();
        // With fewer than k members nothing can be written, but a replacement can still be begun.
        if needed <= room + room / 128 || rooms.len() < layout.k() {
            return Ok(());
        }
        Err(Error::new(
            Refusal::Full,
            format!(
                "too little room: there is {} of data, and the members would have space for {} at {}+{}; use or add a larger disk, or delete files and run `twillfs compact`",
                text::size(needed),
                text::size(room),
                layout.k(),
                layout.m()
            ),
        ))
    }
}
