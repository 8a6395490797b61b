//! Compares a member's files with what it should hold: at mount, when it returns, and whenever
//! another program has been at its directory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Result, Worker};
use crate::base::PAGE;
use crate::fs::{Error, State};
use crate::member::{Disk, Link, Traffic, is_shortage, on_each};
use crate::store::{Segment, SegmentId};

/// Examining more files in one request would look like a hung disk.
const FILES_PER_REQUEST: usize = 64;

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
        if self.volume.read_only {
            return Ok(false);
        }
        let worked = self.volume.mirror.verify_step();
        if worked != Ok(true) && self.volume.is_writable() && self.volume.mirror.awaits_commit() {
            self.volume.commit()?;
        }
        Ok(worked?)
    }

    /// Goes on past a failure, since a full member can fail every time.
    pub(super) fn audit_members(&mut self) -> Result<bool> {
        let mut outcome = Ok(false);
        for link in self.volume.members.sound_links() {
            if link.needs_audit.swap(false, Relaxed) {
                let audited = self.audit(&link);
                link.needs_audit.fetch_or(audited.is_err(), Relaxed);
                outcome = outcome.and(audited).map(|()| true);
            }
        }
        outcome
    }

    fn audit(&mut self, link: &Arc<Link>) -> Result<()> {
        let volume = Arc::clone(&self.volume);
        let member = link.label.member;
        let (expected, next_segment) = volume.between_flushes(|_| {
            let held = |state: &State| -> Vec<_> {
                state
                    .segments
                    .range(..)
                    .filter(|segment| segment.shard_on(member).is_some())
                    .cloned()
                    .collect()
            };
            (volume.view(held), volume.store.next_segment())
        });
        let mut lost = 0;
        for group in expected.chunks(FILES_PER_REQUEST) {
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
            let _ = volume.commit_if_short_of_slack();
        }
        if lost > 0 {
            log::warn!("member {member} has lost all or part of {lost} shard files");
        }
        volume.mirror.audit(link);
        if !volume.is_writable() {
            return Ok(());
        }
        let repaired = ask(link, Traffic::Write, Link::repair_label)?;
        volume.mirror.repaired_pages.fetch_add(repaired, Relaxed);

        let mut listed = ask(link, Traffic::Read, |_, disk| disk.list_shards())?;
        listed.sort_unstable();
        // A later segment may be in the middle of its first write.
        let settled = listed
            .into_iter()
            .map(SegmentId)
            .filter(|id| *id < next_segment);
        let files = settled.map(|id| volume.shard_file(member, id));
        // One that is leaving keeps what it has handed over until all has been.
        let is_staying = volume
            .members
            .get(member)
            .is_some_and(|it| !it.is_leaving());
        let strays: Vec<_> = files.filter(|it| is_staying && !it.is_wanted()).collect();
        if lost == 0 && strays.is_empty() {
            return Ok(());
        }
        let proof = volume.proof(volume.commit_before_deleting()?);
        let disposals: Vec<_> = strays.iter().filter_map(|&it| proof.leftover(it)).collect();
        self.has_spared_leftovers |= disposals.len() < strays.len();
        for group in disposals.chunks(FILES_PER_REQUEST) {
            (volume.store).remove_shards(std::slice::from_ref(link), group.to_vec());
        }
        Ok(())
    }

    /// Shard files only grow, so one from an old copy of the member is short too.
    fn owe_if_short(&self, segment: &Segment, link: &Link, length: u64) -> Result<bool> {
        let pages = length / PAGE as u64;
        let Some(shard) = segment
            .shard_on(link.label.member)
            .filter(|_| pages < segment.end_page.into())
        else {
            return Ok(false);
        };
        Ok(self.volume.with(
            |State {
                 tables, segments, ..
             }| {
                let runs = tables.live_runs(segment.id)?;
                let last = runs.iter().rfind(|run| run.page < segment.end_page);
                let short = last
                    .is_some_and(|&last| pages < u64::from(last.page + segment.run_pages(last)));
                let current = segments
                    .get(segment.id)
                    .filter(|current| short && current.owed >> shard & 1 == 0);
                let owed = current.map(|current| {
                    segments.save(
                        tables,
                        Segment {
                            owed: current.owed | 1 << shard,
                            ..(*current).clone()
                        },
                    )
                });
                crate::meta::Result::Ok(owed.is_some())
            },
        )?)
    }
}
