//! The status and the history of a volume that is not mounted.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Jobs, Result, Status};
use crate::base::sync::Instant;
use crate::fs::Filesystem;
use crate::meta::format::Happening;
use crate::volume::{Options, Volume};

/// On a large volume this covers only some of the shard files.
const LONGEST_AUDIT: Duration = Duration::from_secs(10);

/// It writes nothing, and works with any one member.
fn open(directories: &[PathBuf], options: Options) -> Result<Arc<Volume>> {
    let salvage = true;
    Volume::open(directories, Options { salvage, ..options })
}

pub fn history(directories: &[PathBuf], options: Options) -> Result<Vec<Happening>> {
    let volume = open(directories, options)?;
    let entries = volume.history.entries();
    volume.close();
    entries
}

/// For commands that only read.
pub fn look<T>(
    directories: &[PathBuf],
    options: Options,
    read: impl FnOnce(&Jobs) -> Result<T>,
) -> Result<T> {
    let volume = open(directories, options)?;
    let outcome = Jobs::new(Filesystem::new(Arc::clone(&volume))).and_then(|(jobs, _)| read(&jobs));
    volume.close();
    outcome
}

pub fn inspect(directories: &[PathBuf], options: Options) -> Result<Status> {
    let volume = open(directories, options)?;
    let status = Jobs::new(Filesystem::new(Arc::clone(&volume))).and_then(|(jobs, mut worker)| {
        let began = Instant::now();
        while worker.check_some()? && began.elapsed() < LONGEST_AUDIT {}
        // What was unreadable at the last mount may be readable with these members.
        worker.recheck_damage()?;
        worker.repair_suspects_briefly()?;
        worker.list_damage()?;
        while worker.weigh_snapshots().unwrap_or(false) && began.elapsed() < LONGEST_AUDIT {}
        Ok(jobs.status())
    });
    volume.close();
    status
}
