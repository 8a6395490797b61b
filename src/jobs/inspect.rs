//! The status of a volume that is not mounted.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Jobs, Result, Status};
use crate::fs::{Options, Volume};

/// It writes nothing, and works with any one member.
pub fn inspect(directories: &[PathBuf], options: Options) -> Result<Status> {
    let options = Options {
        salvage: true,
        ..options
    };
    let volume = Volume::open(directories, options)?;
    let status = Jobs::new(Arc::clone(&volume)).and_then(|(jobs, mut worker)| {
        worker.finish_checks()?;
        // What was unreadable at the last mount may be readable with these members.
        worker.recheck_damage()?;
        worker.repair_suspects_briefly()?;
        worker.list_damage()?;
        Ok(jobs.status())
    });
    volume.close();
    status
}
