//! `umount.fuse.twillfs`, a link to this program that umount(8) runs in place of the system call.
//!
//! The kernel neither asks a FUSE daemon before an unmount nor waits for it. This does both, around
//! a run of umount(8) itself, so that its flags, messages and exit codes stay as they are.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, ExitCode};

use rustix::process::geteuid;

use super::target::mount_at;
use super::unmount::Stop;
use super::{Failure, output};
use crate::daemon::UMOUNT_HELPER;

/// What umount(8) exits with when a mount is busy.
const FAILED: u8 = 32;

/// The arguments, if the program was run under the helper's name.
pub fn arguments(words: &[OsString]) -> Option<&[OsString]> {
    let (program, arguments) = words.split_first()?;
    (Path::new(program).file_name() == Path::new(UMOUNT_HELPER).file_name()).then_some(arguments)
}

pub fn run(arguments: &[OsString]) -> ExitCode {
    ExitCode::from(unmount(arguments).unwrap_or_else(|failure| {
        output::complain(failure.message);
        FAILED
    }))
}

fn unmount(arguments: &[OsString]) -> Result<u8, Failure> {
    // A lazy or forced unmount must not wait, and one in another namespace is out of our sight.
    let is_plain = !(arguments.iter()).any(|word| word == "-l" || word == "-f" || word == "-N");
    let entry = match arguments.first() {
        Some(mountpoint) if is_plain => mount_at(mountpoint.as_ref())?,
        _ => None,
    };
    // A daemon that is dead or out of reach is no reason to keep its mount.
    let mut stop = entry.as_ref().and_then(|entry| Stop::watch(entry).ok());
    if let Some(stop) = &mut stop {
        stop.prepare(false)?;
    }
    let mut umount = Command::new("/bin/umount");
    umount.arg("--internal-only");
    if geteuid().is_root() {
        // Or it would look into the mount, and wait for a daemon that is stuck.
        umount.arg("--no-canonicalize");
    }
    let status = (umount.args(arguments).status())
        .map_err(|error| Failure::failed(format!("cannot run /bin/umount: {error}")))?;
    if let Some(mut stop) = stop.filter(|_| status.success()) {
        stop.wait()?;
    }
    Ok(status.code().map_or(FAILED, |code| code as u8))
}
