//! Opening a volume whose members may be late, or still held by a daemon that is exiting.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use super::{Hook, Service};
use crate::jobs::{self, Event, EventKind, MemberState};
use crate::volume::{self, Locked};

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

/// The directories to open, and how. What a search or a glob finds may change from call to call.
pub type Located = (Vec<PathBuf>, volume::Options);

/// `locate` is told whether it may use the key.
pub fn open(
    locate: impl Fn(bool) -> Result<Located, volume::Error>,
    patience: Patience,
    hook: &Hook,
) -> Result<Service, volume::Error> {
    let started = Instant::now();
    // The first member to come may have missed a change of keys, and would refuse the right one.
    while started.elapsed() < patience.for_all.max(patience.for_enough)
        && lacks_locked_members(locate(false), started.elapsed() < patience.for_all)
    {
        thread::sleep(RETRY_PAUSE);
    }
    let locate = || locate(true);
    let inspect = || locate().and_then(|(members, options)| jobs::inspect(&members, options));
    let is_incomplete = || match inspect() {
        Ok(status) => (status.members.iter()).any(|member| member.state == MemberState::Missing),
        Err(error) => error.is_too_few_members(),
    };
    while started.elapsed() < patience.for_all && is_incomplete() {
        thread::sleep(RETRY_PAUSE);
    }
    loop {
        match locate()
            .and_then(|(members, options)| Service::start(&members, options, hook.listener()))
        {
            Err(error) if error.is_busy() && started.elapsed() < LOCK_WAIT => {
                thread::sleep(BUSY_PAUSE)
            }
            Err(error) if error.is_too_few_members() && started.elapsed() < patience.for_enough => {
            }
            Err(error) if error.is_too_few_members() => {
                // The worst loss of all must not be the one that the hook never hears of.
                if let Ok(status) = inspect() {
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

/// False for a volume that is not encrypted.
fn lacks_locked_members(located: Result<Located, volume::Error>, wants_all: bool) -> bool {
    match located.and_then(|(members, options)| Locked::look(&members, &options)) {
        Ok(Some(Locked { members, .. })) => {
            let absent = members.iter().filter(|it| it.presence.is_none()).count();
            absent > 0 && (wants_all || 2 * absent >= members.len())
        }
        Ok(None) => false,
        Err(error) => error.is_too_few_members(),
    }
}
