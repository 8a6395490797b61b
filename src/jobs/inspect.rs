//! The status of a volume that is not mounted.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Jobs, Result, Status};
use crate::base::sync::Instant;
use crate::fs::Filesystem;
use crate::volume::{Options, Volume};

/// On a large volume this covers only some of the shard files.
const LONGEST_AUDIT: Duration = Duration::from_secs(10);

/// It writes nothing, and works with any one member.
pub fn inspect(directories: &[PathBuf], options: Options) -> Result<Status> {
    let options = Options {
        salvage: true,
        ..options
    };
    let volume = Volume::open(directories, options)?;
    let status = Jobs::new(Filesystem::new(Arc::clone(&volume))).and_then(|(jobs, mut worker)| {
        let began = Instant::now();
        while worker.check_some()? && began.elapsed() < LONGEST_AUDIT {}
        // What was unreadable at the last mount may be readable with these members.
        worker.recheck_damage()?;
        worker.repair_suspects_briefly()?;
        worker.list_damage()?;
        Ok(jobs.status())
    });
    volume.close();
    status
}
