//! Puts single shards on other members: to empty one that is leaving, or to even them out.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Holdup, Result, Worker};
use crate::fs::Error;
use crate::member::verdict::Handover;
use crate::member::{Backing, MemberId};
use crate::store::{Donor, Mending, Room, Segment, SegmentId, choose, rooms, shards_in};

/// What to do about rows that cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnLoss {
    /// The move is optional.
    Stay,
    /// Move once everyone who holds a part has answered.
    Wait,
    Accept,
}

impl Worker {
    /// Returns why the segment's shard on `member` has to stay there for now, if it does.
    pub(super) fn evacuate(
        &mut self,
        segment: &Segment,
        (member, successor): (MemberId, Option<MemberId>),
        on_loss: OnLoss,
    ) -> Result<Option<Holdup>> {
        let Some(shard) = segment.shard_on(member) else {
            return Ok(None);
        };
        let rooms = rooms(&self.volume.members.staying());
        let preferred = rooms
            .iter()
            .find(|room| Some(room.member) == successor && segment.shard_on(room.member).is_none());
        let best = best_outside(segment, shard, &rooms);
        let others = other_shards(segment, shard, &rooms);
        let is_outdone = |room: &Room| {
            best.is_some_and(|best| {
                best.free_bytes > segment.shard_bytes()
                    && best.backing.crowding(&others) < room.backing.crowding(&others)
            })
        };
        let target = preferred
            .filter(|room| room.free_bytes > 0 && !is_outdone(room))
            .copied()
            .or(best);
        let layout = self.volume.config().layout;
        // Between the successor's joining and the job's start, a write can land on both members.
        let is_on_successor =
            rooms.iter().any(|room| Some(room.member) == successor) && preferred.is_none();
        match target {
            Some(target) => self.relocate(segment.id, shard, target.member, on_loss),
            // An older layout may be wider.
            None if is_on_successor
                || segment.layout != layout
                || rooms.len() >= layout.width() =>
            {
                Ok((!self.rewrite(segment.id)?).then_some(Holdup::Unreadable))
            }
            None => Ok(Some(Holdup::NoRoom(
                "no member is online to take its shards".into(),
            ))),
        }
    }

    /// Moves shards off the disks that they share, and from the fullest members to emptier ones.
    pub(super) fn rebalance(&mut self, id: SegmentId) -> Result<()> {
        for _ in 0..self.volume.config().layout.width() {
            let Some(segment) = self.volume.view(|state| state.segments.get(id)) else {
                break;
            };
            let rooms = rooms(&self.volume.members.staying());
            let Some((shard, to)) = best_move(&segment, &rooms) else {
                break;
            };
            if self.relocate(id, shard, to, OnLoss::Stay)?.is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Puts one shard on another member. The old copy goes only once the new one is committed.
    fn relocate(
        &mut self,
        id: SegmentId,
        shard: usize,
        to: MemberId,
        on_loss: OnLoss,
    ) -> Result<Option<Holdup>> {
        let Some(segment) = self.closed(id) else {
            return Ok(None);
        };
        let (members, from) = (Arc::clone(&self.volume.members), segment.members[shard]);
        let waiting_for = |shards: u64| {
            let silent = shards_in(shards).filter_map(|it| members.get(segment.members[it]));
            let silent: Vec<_> = silent.map(|member| member.describe()).collect();
            Ok(Some(Holdup::Unanswered {
                leaving: from.0,
                silent: silent.join(" and "),
            }))
        };
        let is_away = |&it: &usize| members.readable_link(segment.members[it]).is_none();
        let away = shards_in(segment.all_shards()).filter(is_away);
        let away: u64 = away.map(|it| 1 << it).sum();
        let is_hopeless = is_away(&shard) && away.count_ones() as usize > segment.layout.m();
        if is_hopeless && segment.donors.is_empty() && on_loss != OnLoss::Accept {
            return waiting_for(away);
        }

        let failed = || Error::other(format!("cannot write a shard to member {to}"));
        let link = members.sound_link(to).ok_or_else(failed)?;
        let copy = Mending::Copy {
            shard,
            to: Arc::clone(&link),
        };
        let mended = self.run_mending(&segment, &copy)?;
        self.record_damage(id, &mended.lost, false)?;
        let handover = Handover::decide(
            !mended.lost.is_empty(),
            mended.unanswered == 0 && on_loss != OnLoss::Stay,
            on_loss == OnLoss::Accept,
        );
        if mended.whole == 0 || handover == Handover::Wait {
            // The audit removes the copy.
            link.needs_audit.store(true, Relaxed);
            return match mended.whole {
                0 => Err(failed()),
                _ => waiting_for(mended.unanswered),
            };
        }
        let mut moved = Segment {
            owed: segment.owed & !(1 << shard),
            ..(*segment).clone()
        };
        moved.members[shard] = to;
        moved
            .donors
            .extend((handover == Handover::Partial).then_some(Donor {
                shard: shard as u8,
                member: from,
            }));
        self.save(moved);
        let staying = members.get(from).filter(|old| !old.is_leaving());
        if let Some(old) = staying.and_then(|old| old.sound_link()) {
            let volume = &self.volume;
            let proof = volume.proof(volume.commit_before_deleting()?);
            let disposal = proof.superseded(volume.shard_file(from, id));
            volume.store.remove_shards(&[old], Vec::from_iter(disposal));
        }
        Ok(None)
    }
}

/// The shard to move and its new member, if any move would part shards or even members out.
fn best_move(segment: &Segment, rooms: &[Room]) -> Option<(usize, MemberId)> {
    let move_from = |from: &Room| {
        let shard = segment.shard_on(from.member)?;
        let to = best_outside(segment, shard, rooms)?;
        let others = other_shards(segment, shard, rooms);
        let (before, after) = (from.backing.crowding(&others), to.backing.crowding(&others));
        let evens_out = to.rank - from.rank > i128::from(segment.shard_bytes());
        let is_better = after < before || (after == before && evens_out);
        let urgency = (if after < before { before } else { 0 }, Reverse(from.rank));
        (is_better && to.free_bytes > segment.shard_bytes()).then_some((urgency, shard, to.member))
    };
    let moves = rooms.iter().filter_map(move_from);
    let (_, shard, to) = moves.min_by_key(|&(urgency, ..)| Reverse(urgency))?;
    Some((shard, to))
}

fn other_shards(segment: &Segment, shard: usize, rooms: &[Room]) -> Vec<Backing> {
    let others = rooms.iter().filter(|room| {
        segment
            .shard_on(room.member)
            .is_some_and(|held| held != shard)
    });
    others.map(|room| room.backing).collect()
}

/// The best new place for a shard, among the members that have none of this segment.
fn best_outside(segment: &Segment, shard: usize, rooms: &[Room]) -> Option<Room> {
    let outside = rooms
        .iter()
        .filter(|room| segment.shard_on(room.member).is_none());
    let others = other_shards(segment, shard, rooms);
    choose(outside.copied().collect(), 1, others).pop()
}
