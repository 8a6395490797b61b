//! Writes the mended pages of one segment, and never waits.
//!
//! Each shard file is created, then written, then synced. A step starts only once the one before it
//! has been answered, so that nothing follows a failure.

use std::sync::Arc;

use super::shards::{has_shard, shards_in};
use crate::base::{Buffer, PAGE};
use crate::member::{Caching, Disk, FileName, Link, Round, Traffic};

const TAGS_PER_PATCHER: usize = u64::BITS as usize;

/// One shard's pages of one run.
pub struct Patch {
    pub shard: usize,
    pub offset: u64,
    pub bytes: Buffer,
    /// Which of the pages to write.
    pub dirty: Vec<bool>,
}

pub struct Patcher {
    /// Tells its requests from those of the others that share the round.
    number: usize,
    file: FileName,
    /// Where each shard is written. `None` if it cannot be.
    targets: Vec<Option<Arc<Link>>>,
    /// Shards whose file has to be synced.
    touched: u64,
    creating: u64,
    /// Patches whose file is being created.
    held: Vec<Patch>,
    in_flight: usize,
    /// Shards that had to be written and could not be.
    pub failed: u64,
}

/// The number of the patcher and the shard that an answer is for.
pub fn addressee(tag: usize) -> (usize, usize) {
    (tag / TAGS_PER_PATCHER, tag % TAGS_PER_PATCHER)
}

impl Patcher {
    pub fn new(number: usize, file: FileName, targets: Vec<Option<Arc<Link>>>) -> Self {
        Self {
            number,
            file,
            targets,
            touched: 0,
            creating: 0,
            held: Vec::new(),
            in_flight: 0,
            failed: 0,
        }
    }

    /// The requests that are unsent or unanswered.
    pub fn backlog(&self) -> usize {
        self.in_flight + self.held.len()
    }

    pub fn can_write(&self, shard: usize) -> bool {
        self.targets[shard].is_some() && !has_shard(self.failed, shard)
    }

    /// Makes sure that the shard's file exists and gets synced.
    pub fn touch(&mut self, round: &mut Round<()>, shard: usize) {
        if self.can_write(shard) && !has_shard(self.touched, shard) {
            self.touched |= 1 << shard;
            self.creating |= 1 << shard;
            let file = self.file;
            self.send(round, shard, move |_, disk| disk.create(file));
        }
    }

    pub fn write(&mut self, round: &mut Round<()>, patch: Patch) {
        let (shard, file) = (patch.shard, self.file);
        self.touch(round, shard);
        if !self.can_write(shard) {
            self.failed |= 1 << shard;
        } else if has_shard(self.creating, shard) {
            self.held.push(patch);
        } else {
            self.send(round, shard, move |_, disk| patch.apply(disk, file));
        }
    }

    /// Only once there is no backlog.
    pub fn sync(&mut self, round: &mut Round<()>) {
        let file = self.file;
        for shard in shards_in(self.touched & !self.failed) {
            self.send(round, shard, move |link, disk| {
                disk.sync(file)?;
                link.refresh(disk)
            });
        }
    }

    pub fn take_answer(&mut self, round: &mut Round<()>, shard: usize, succeeded: bool) {
        self.in_flight -= 1;
        self.failed |= u64::from(!succeeded) << shard;
        self.creating &= !(1 << shard);
        for patch in std::mem::take(&mut self.held) {
            self.write(round, patch);
        }
    }

    fn send(
        &mut self,
        round: &mut Round<()>,
        shard: usize,
        work: impl FnOnce(&Link, &dyn Disk) -> std::io::Result<()> + Send + 'static,
    ) {
        if let Some(link) = &self.targets[shard] {
            self.in_flight += 1;
            let tag = self.number * TAGS_PER_PATCHER + shard;
            round.start(tag, link, Traffic::Append, work);
        }
    }
}

impl Patch {
    fn apply(&self, disk: &dyn Disk, file: FileName) -> std::io::Result<()> {
        let mut start = 0;
        for pages in self.dirty.chunk_by(bool::eq) {
            let end = start + pages.len() * PAGE;
            if pages[0] {
                let offset = self.offset + start as u64;
                disk.write(file, offset, &self.bytes[start..end], Caching::Direct)?;
            }
            start = end;
        }
        Ok(())
    }
}
