//! The record of a mount that umount(8) goes by.

use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::geteuid;

/// A link to this program, which umount(8) runs in place of the system call.
pub const UMOUNT_HELPER: &str = "/sbin/umount.fuse.twillfs";

/// Makes `umount /absolute/path` find the helper, if that is installed.
///
/// Unless umount(8) has a record of the path, it takes the type from `statfs`, which only says
/// "fuse". Ours has a source of its own, so that mount(8) still records the options from fstab.
pub fn register(mountpoint: &Path) {
    if !geteuid().is_root() || !Path::new(UMOUNT_HELPER).exists() {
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
