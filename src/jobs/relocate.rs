//! Puts single shards on other members: to empty one that is leaving, or to even them out.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Holdup, Result, Worker};
use crate::member::verdict::Handover;
use crate::member::{Backing, MemberId};
use crate::store::{Donor, Mended, Mending, Room, Segment, SegmentId, choose, rooms, shards_in};
use crate::volume::Error;

/// The segments that were passed over, and why.
pub type Holdups = BTreeMap<SegmentId, Holdup>;

/// What to do about rows that cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnLoss {
    /// The move is optional.
    Stay,
    /// Move once everyone who holds a part has answered.
    Wait,
    Accept,
}

/// One shard on its way to another member.
struct Move {
    id: SegmentId,
    shard: usize,
    to: MemberId,
}

impl Worker {
    /// Returns, for each segment, why its shard on `member` has to stay there for now, if it does.
    pub(super) fn evacuate(
        &mut self,
        segments: &[Arc<Segment>],
        (member, successor): (MemberId, Option<MemberId>),
        on_loss: OnLoss,
    ) -> Result<Holdups> {
        let (mut rooms, layout) = (
            rooms(&self.volume.members.staying()),
            self.volume.roster.layout(),
        );
        let (mut moves, mut holdups) = (Vec::new(), Holdups::new());
        for segment in segments {
            let (id, Some(shard)) = (segment.id, segment.shard_on(member)) else {
                continue;
            };
            // Between the successor's joining and the job's start, a write can land on both members.
            let is_on_successor = (rooms.iter())
                .any(|room| Some(room.member) == successor && !can_take(segment, shard, room));
            if let Some(to) = best_heir(segment, shard, &rooms, successor) {
                for room in rooms.iter_mut().filter(|room| room.member == to) {
                    room.rank -= i128::from(segment.shard_bytes());
                    room.free_bytes = room.free_bytes.saturating_sub(segment.shard_bytes());
                }
                moves.push(Move { id, shard, to });
            } else if is_on_successor || segment.layout != layout || rooms.len() >= layout.width() {
                // An older layout may be wider.
                holdups.extend((!self.rewrite(id)?).then_some((id, Holdup::Unreadable)));
            } else {
                holdups.insert(
                    id,
                    Holdup::NoRoom("no member is online to take its shards".into()),
                );
            }
        }
        holdups.extend(self.relocate(&moves, on_loss)?);
        Ok(holdups)
    }

    /// Moves shards off the disks that they share, and from the fullest members to emptier ones.
    pub(super) fn rebalance(&mut self, id: SegmentId) -> Result<()> {
        for _ in 0..self.volume.roster.layout().width() {
            let Some(segment) = self.volume.ledger.segment(id)? else {
                break;
            };
            let rooms = rooms(&self.volume.members.staying());
            let Some((shard, to)) = best_move(&segment, &rooms) else {
                break;
            };
            if !self
                .relocate(&[Move { id, shard, to }], OnLoss::Stay)?
                .is_empty()
            {
                break;
            }
        }
        Ok(())
    }

    fn relocate(&mut self, moves: &[Move], on_loss: OnLoss) -> Result<Holdups> {
        let members = Arc::clone(&self.volume.members);
        let (mut holdups, mut copies, mut begun) = (Holdups::new(), Vec::new(), Vec::new());
        for &Move { id, shard, to } in moves {
            let Some(segment) = self.seal_segment(id)? else {
                continue;
            };
            let is_away = |&it: &usize| members.readable_link(segment.members[it]).is_none();
            let away = shards_in(segment.all_shards()).filter(is_away);
            let away: u64 = away.map(|it| 1 << it).sum();
            let is_hopeless = is_away(&shard) && away.count_ones() as usize > segment.layout.m();
            if is_hopeless && segment.donors.is_empty() && on_loss != OnLoss::Accept {
                holdups.insert(id, self.waiting_for(&segment, shard, away));
                continue;
            }
            let to = members.sound_link(to).ok_or_else(|| cannot_write(to))?;
            begun.push((shard, Arc::clone(&to)));
            copies.push((segment, Mending::Copy { shard, to }));
        }
        // Every copy is either recorded or left to the audit, whatever becomes of the others.
        let mut outcome = Ok(());
        for ((segment, mended), (shard, link)) in self.run_mendings(copies)?.into_iter().zip(begun)
        {
            let holdup = self.hand_over(&segment, (shard, link.label.member), &mended, on_loss);
            link.needs_audit
                .fetch_or(!matches!(holdup, Ok(None)), Relaxed);
            outcome = outcome.and(holdup.map(|it| holdups.extend(it.map(|it| (segment.id, it)))));
        }
        outcome.map(|()| holdups)
    }

    fn waiting_for(&self, segment: &Segment, shard: usize, silent: u64) -> Holdup {
        let silent =
            shards_in(silent).filter_map(|it| self.volume.members.get(segment.members[it]));
        let silent: Vec<_> = silent.map(|member| member.describe()).collect();
        Holdup::Unanswered {
            leaving: segment.members[shard].0,
            silent: silent.join(" and "),
        }
    }

    /// Makes a copy the shard, if it is good enough. The old one goes only once that is committed.
    fn hand_over(
        &self,
        segment: &Segment,
        (shard, to): (usize, MemberId),
        mended: &Mended,
        on_loss: OnLoss,
    ) -> Result<Option<Holdup>> {
        let (members, id, from) = (&self.volume.members, segment.id, segment.members[shard]);
        self.volume.ledger.record_damage(id, &mended.lost, false)?;
        let handover = Handover::decide(
            !mended.lost.is_empty(),
            mended.unanswered == 0 && on_loss != OnLoss::Stay,
            on_loss == OnLoss::Accept,
        );
        if mended.whole == 0 {
            return Err(cannot_write(to));
        }
        if handover == Handover::Wait {
            return Ok(Some(self.waiting_for(segment, shard, mended.unanswered)));
        }
        let mut moved = Segment {
            owed: segment.owed & !(1 << shard),
            ..segment.clone()
        };
        moved.members[shard] = to;
        moved
            .donors
            .extend((handover == Handover::Partial).then_some(Donor {
                shard: shard as u8,
                member: from,
            }));
        self.volume.ledger.save_segment(&moved)?;
        let staying = members.get(from).filter(|old| !old.is_leaving());
        if let Some(old) = staying.and_then(|old| old.sound_link()) {
            let volume = &self.volume;
            let proof = volume
                .roster
                .proof(volume.committer.commit_before_deleting()?);
            let disposal = proof.superseded(volume.ledger.shard_file(from, id)?);
            volume.store.remove_shards(&[old], Vec::from_iter(disposal));
        }
        Ok(None)
    }
}

fn cannot_write(member: MemberId) -> Error {
    Error::other(format!("cannot write a shard to member {member}"))
}

/// A donor's file may hold the only copy of some rows of another shard.
fn can_take(segment: &Segment, shard: usize, room: &Room) -> bool {
    let is_in_the_way = |it: &Donor| it.member == room.member && usize::from(it.shard) != shard;
    segment.shard_on(room.member).is_none() && !segment.donors.iter().any(is_in_the_way)
}

/// The successor, unless it is full or another member would share fewer disks.
fn best_heir(
    segment: &Segment,
    shard: usize,
    rooms: &[Room],
    successor: Option<MemberId>,
) -> Option<MemberId> {
    let (best, others) = (
        best_outside(segment, shard, rooms),
        other_shards(segment, shard, rooms),
    );
    let is_outdone = |room: &Room| {
        best.is_some_and(|best| {
            best.free_bytes > segment.shard_bytes()
                && best.backing.crowding(&others) < room.backing.crowding(&others)
        })
    };
    let preferred = rooms.iter().find(|room| Some(room.member) == successor);
    let preferred =
        preferred.filter(|it| can_take(segment, shard, it) && it.free_bytes > 0 && !is_outdone(it));
    preferred.or(best.as_ref()).map(|room| room.member)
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
    let outside = rooms.iter().filter(|room| can_take(segment, shard, room));
    let others = other_shards(segment, shard, rooms);
    choose(outside.copied().collect(), 1, others).pop()
}
