//! Opening a volume whose members may be late, or still held by a daemon that is exiting.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use super::{Hook, Service};
use crate::jobs::{self, Event, EventKind, MemberState};
use crate::volume;

/// `umount` returns before the daemon has made its last commit and released its locks.
const LOCK_WAIT: Duration = Duration::from_secs(15);
/// Each try locks the members that are free, which that daemon may need to readmit for its commit.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// How long to wait for members. Both times run from the start.
pub struct Patience {
    pub for_all: Duration,
    /// For enough of them to mount at all.
    pub for_enough: Duration,
}

pub fn open(
    members: &[PathBuf],
    options: impl Fn() -> volume::Options,
    patience: Patience,
    hook: &Hook,
) -> Result<Service, volume::Error> {
    let started = Instant::now();
    let is_incomplete = || match jobs::inspect(members, options()) {
        Ok(status) => status
            .members
            .iter()
            .any(|member| member.state == MemberState::Missing),
        Err(error) => error.is_too_few_members(),
    };
    while started.elapsed() < patience.for_all && is_incomplete() {
        thread::sleep(RETRY_PAUSE);
    }
    loop {
        match Service::start(members, options(), hook.listener()) {
            Err(error) if error.is_busy() && started.elapsed() < LOCK_WAIT => {
                thread::sleep(BUSY_PAUSE)
            }
            Err(error) if error.is_too_few_members() && started.elapsed() < patience.for_enough => {
            }
            Err(error) if error.is_too_few_members() => {
                // The worst loss of all must not be the one that the hook never hears of.
                if let Ok(status) = jobs::inspect(members, options()) {
                    hook.listener()(Event {
                        event: EventKind::RedundancyLost,
                        message: error.to_string(),
                        status,
                    });
                }
                return Err(error);
            }
            opened => return opened,
        }
        thread::sleep(RETRY_PAUSE);
    }
}
