//! `umount.fuse.twillfs`, a link to this program that umount(8) runs in place of the system call.
//!
//! The kernel neither asks a FUSE daemon before an unmount nor waits for it. This does both, around
//! a run of umount(8) itself, so that its flags, messages and exit codes stay as they are.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};

use rustix::process::geteuid;

use super::target::mount_at;
use super::unmount::Stop;
use super::{Failure, output};

const PATH: &str = "/sbin/umount.fuse.twillfs";
/// What umount(8) exits with when a mount is busy.
const FAILED: u8 = 32;

/// The arguments, if the program was run under the helper's name.
pub fn arguments(words: &[OsString]) -> Option<&[OsString]> {
    let (program, arguments) = words.split_first()?;
    (Path::new(program).file_name() == Path::new(PATH).file_name()).then_some(arguments)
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

/// Makes `umount /absolute/path` find the helper, if that is installed.
///
/// Unless umount(8) has a record of the path, it takes the type from `statfs`, which only says
/// "fuse". Ours has a source of its own, so that mount(8) still records the options from fstab.
pub fn register(mountpoint: &Path) {
    if !geteuid().is_root() || !Path::new(PATH).exists() {
        return;
    }
    // `twillfs unmount` leaves the record behind.
    let target = mountpoint.to_string_lossy().replace(' ', r"\040");
    let records = std::fs::read_to_string("/run/mount/utab").unwrap_or_default();
    if records.contains(&format!("SRC=twillfs TARGET={target} ")) {
        return;
    }
    let recorded = Command::new("/bin/mount")
        .args(["--fake", "--internal-only", "--no-canonicalize"])
        .args(["-t", "fuse.twillfs", "-o", "x-twillfs", "twillfs"])
        .arg(mountpoint)
        .stderr(Stdio::null())
        .status();
    if !recorded.is_ok_and(|status| status.success()) {
        log::debug!("mount(8) made no record of the mount, so umount(8) may not wait for it");
    }
}
