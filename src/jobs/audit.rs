//! Compares a member's files with what it should hold: at mount, when it returns, and whenever
//! another program has been at its directory. On a large volume, a step covers some groups of
//! one member's shards.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::worker::Audit;
use super::{Result, Worker};
use crate::base::PAGE;
use crate::member::{
    ALL_GROUPS, Disk, Link, MemberId, Traffic, is_shortage, next_in_groups, on_each, shard_group,
};
use crate::store::{Segment, SegmentId};
use crate::volume::Error;

/// Examining more files in one request would look like a hung disk.
const FILES_PER_REQUEST: usize = 64;
/// About. A volume with no more than this is audited in one step, and in full at every mount.
const SEGMENTS_PER_STEP: u64 = 4096;
const SEGMENTS_PER_READ: usize = 64;

fn ask<T: Send + 'static>(
    link: &Arc<Link>,
    traffic: Traffic,
    work: impl Fn(&Link, &dyn Disk) -> io::Result<T> + Send + Sync + 'static,
) -> Result<T> {
    let answer = on_each(std::slice::from_ref(link), traffic, work).remove(0);
    answer.map_err(|error| Error::other(format!("member {}: {error}", link.label.member)))
}

impl Worker {
    pub(super) fn verify_metadata(&mut self) -> Result<bool> {
        let (volume, mirror) = (&self.volume, &self.volume.mirror);
        // A member with current metadata counts as online, so its lost shards must be known by then.
        let is_unknown = |audit: &Audit| !mirror.is_holder(audit.link.label.member);
        if volume.roster.is_read_only() || self.audits.iter().any(is_unknown) {
            return Ok(false);
        }
        let worked = mirror.verify_step();
        if worked != Ok(true) && volume.space.is_writable() && mirror.awaits_commit() {
            volume.committer.commit()?;
        }
        Ok(worked?)
    }

    /// Goes on past a failure, since a full member can fail every time.
    pub(super) fn audit_members(&mut self) -> Result<bool> {
        let is_first = !std::mem::replace(&mut self.has_audited, true);
        for link in self.volume.members.sound_links() {
            let is_under_way = self.audits.iter().any(|it| Arc::ptr_eq(&it.link, &link));
            if !is_under_way && link.needs_audit.swap(false, Relaxed) {
                self.audits.push_back(Audit {
                    is_routine: is_first && self.volume.mirror.is_holder(link.label.member),
                    link,
                    next_group: ALL_GROUPS.start,
                    lost: 0,
                });
            }
        }
        let mut outcome = Ok(false);
        let mut is_step_full = false;
        while !is_step_full && let Some(mut audit) = self.audits.pop_front() {
            let is_whole = audit.next_group == ALL_GROUPS.start;
            let audited = self.audit_some(&mut audit);
            if audited.is_err()
                && !self
                    .failed_audits
                    .iter()
                    .any(|it| Arc::ptr_eq(it, &audit.link))
            {
                self.failed_audits.push(Arc::clone(&audit.link));
            }
            let goes_on = audit.link.is_sound() && ALL_GROUPS.contains(&audit.next_group);
            is_step_full = goes_on || !is_whole;
            if goes_on {
                self.audits.push_back(audit);
            } else if audit.lost > 0 {
                let (member, lost) = (audit.link.label.member, audit.lost);
                log::warn!("member {member} has lost all or part of {lost} shard files");
            }
            outcome = outcome.and(audited).map(|()| true);
        }
        // Not sooner, or with two members that always fail there would never be an end to wait for.
        if self.audits.is_empty() {
            (self.failed_audits.drain(..)).for_each(|link| link.needs_audit.store(true, Relaxed));
        }
        outcome
    }

    fn audit_some(&mut self, audit: &mut Audit) -> Result<()> {
        let (volume, link) = (Arc::clone(&self.volume), &audit.link);
        let member = link.label.member;
        let steps = (volume.ledger.totals().segment_count())
            .div_ceil(SEGMENTS_PER_STEP)
            .max(1);
        let group_count = (u64::from(ALL_GROUPS.end) / steps).max(1) as u16;
        let groups = audit.next_group..(audit.next_group + group_count).min(ALL_GROUPS.end);
        audit.next_group = groups.end;

        // A later segment may be in the middle of its first write.
        let end = volume.buffer.settled_end();
        let to_list = groups.clone();
        let listed = ask(link, Traffic::Read, move |_, disk| {
            disk.list_shards(to_list.clone())
        });
        let mut unexpected: BTreeSet<_> = listed.iter().flatten().copied().map(SegmentId).collect();
        let mut expected = self.segments_on(member, &groups)?;
        // Reading every file's length would keep a large disk seeking for an hour at each mount.
        let goes_by_name = audit.is_routine && steps > 1;
        expected.retain(|it| !(unexpected.remove(&it.id) && it.trimmed && goes_by_name));
        let lost = self.owe_short_shards(link, &expected)?;
        audit.lost += lost;

        if groups.start == ALL_GROUPS.start {
            volume.mirror.audit(link);
            if volume.space.is_writable() {
                let repaired = ask(link, Traffic::Write, Link::repair_label)?;
                volume.mirror.repaired_pages.fetch_add(repaired, Relaxed);
            }
        }
        if !volume.space.is_writable() {
            return Ok(());
        }
        listed?;
        // One that is leaving keeps what it has handed over until all has been.
        let is_staying = volume
            .members
            .get(member)
            .is_some_and(|it| !it.is_leaving());
        let mut strays = Vec::new();
        for &id in unexpected.range(..end).filter(|_| is_staying) {
            strays.extend(Some(volume.ledger.shard_file(member, id)?).filter(|it| !it.is_wanted()));
        }
        if lost == 0 && strays.is_empty() {
            return Ok(());
        }
        let proof = volume
            .roster
            .proof(volume.committer.commit_before_deleting()?);
        let disposals: Vec<_> = strays.iter().filter_map(|&it| proof.leftover(it)).collect();
        self.has_spared_leftovers |= disposals.len() < strays.len();
        for group in disposals.chunks(FILES_PER_REQUEST) {
            (volume.store).remove_shards(std::slice::from_ref(link), group.to_vec());
        }
        Ok(())
    }

    fn segments_on(&self, member: MemberId, groups: &Range<u16>) -> Result<Vec<Arc<Segment>>> {
        let (mut found, mut next) = (Vec::new(), next_in_groups(0, groups));
        while let Some(from) = next {
            let segments =
                (self.volume.ledger).segments_from(SegmentId(from), SEGMENTS_PER_READ)?;
            next = (segments.last()).and_then(|it| next_in_groups(it.id.0.checked_add(1)?, groups));
            found.extend(segments.into_iter().filter(|segment| {
                groups.contains(&shard_group(segment.id.0)) && segment.shard_on(member).is_some()
            }));
        }
        Ok(found)
    }

    /// Returns how many were not known to be owed.
    fn owe_short_shards(&mut self, link: &Arc<Link>, segments: &[Arc<Segment>]) -> Result<u64> {
        let mut lost = 0;
        for group in segments.chunks(FILES_PER_REQUEST) {
            let files: Vec<_> = group.iter().map(|segment| segment.id.file()).collect();
            let lengths = ask(link, Traffic::Read, move |link, disk| {
                let length = |&file| match disk.length(file) {
                    Err(error) if !is_shortage(&error) => Ok(0),
                    outcome => outcome,
                };
                let lengths = files.iter().map(length).collect::<io::Result<Vec<_>>>()?;
                link.refresh(disk).map(|()| lengths)
            })?;
            for (segment, length) in group.iter().zip(lengths) {
                // One that was owed before may be short because its rows cannot be rebuilt.
                if self.owe_if_short(segment, link, length)? {
                    self.attempted.remove(&segment.id);
                    lost += 1;
                }
            }
            // What is owed has to be known even while nothing can be committed.
            let _ = self.volume.admission.commit_if_short_of_slack();
        }
        Ok(lost)
    }

    /// Shard files only grow, so one from an old copy of the member is short too.
    fn owe_if_short(&self, segment: &Segment, link: &Link, length: u64) -> Result<bool> {
        let (ledger, pages) = (&self.volume.ledger, length / PAGE as u64);
        let shard = segment.shard_on(link.label.member);
        let is_suspect = |&shard: &usize| pages < segment.end_page.into() && !segment.owes(shard);
        let Some(shard) = shard.filter(is_suspect) else {
            return Ok(false);
        };
        let runs = ledger.live_runs(segment.id)?;
        let last = runs.iter().rfind(|run| run.page < segment.end_page);
        let is_short = last.is_some_and(|&it| pages < u64::from(it.page + segment.run_pages(it)));
        Ok(is_short && ledger.owe_shard(segment.id, shard)?)
    }
}
