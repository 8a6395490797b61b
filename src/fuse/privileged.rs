//! Mounts with the options that neither fuser nor fusermount3 can pass on. Only root can.
//!
//! Setting `nosymfollow` afterwards would miss the copies that have spread to other namespaces.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::{geteuid, getgid, getuid};

use super::{Access, Flags};

pub fn is_needed(flags: &Flags) -> bool {
    flags.no_symlinks || !contexts(flags, has_selinux()).is_empty()
}

/// Mounts, and gives the FUSE device to `start`. If that fails, nothing stays mounted.
pub fn mount<T>(
    source: &str,
    mountpoint: &Path,
    flags: &Flags,
    start: impl FnOnce(OwnedFd) -> io::Result<T>,
) -> io::Result<T> {
    if !geteuid().is_root() {
        return Err(io::Error::other(
            "only root can set nosymfollow or an SELinux context; mount as root, or without them",
        ));
    }
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let mut options = format!(
        "fd={},rootmode={:o},user_id={},group_id={},default_permissions",
        device.as_raw_fd(),
        libc::S_IFDIR,
        getuid().as_raw(),
        getgid().as_raw()
    );
    if flags.access != Access::Owner {
        options += ",allow_other";
    }
    let contexts = contexts(flags, has_selinux());
    let options = CString::new(options + &contexts)?;
    rustix::mount::mount(source, mountpoint, "fuse.twillfs", bits(flags), &*options).map_err(
        |errno| match contexts.strip_prefix(',') {
            Some(contexts) => io::Error::other(format!(
                "{errno}; check that the SELinux policy allows {contexts}"
            )),
            None => errno.into(),
        },
    )?;
    start(device.into()).inspect_err(|_| {
        let _ = rustix::mount::unmount(mountpoint, UnmountFlags::DETACH);
    })
}

fn bits(flags: &Flags) -> MountFlags {
    [
        (flags.read_only, MountFlags::RDONLY),
        (!flags.devices, MountFlags::NODEV),
        (!flags.suid, MountFlags::NOSUID),
        (flags.no_exec, MountFlags::NOEXEC),
        (flags.no_atime, MountFlags::NOATIME),
        (flags.sync, MountFlags::SYNCHRONOUS),
        (flags.directory_sync, MountFlags::DIRSYNC),
        (flags.no_symlinks, MountFlags::NOSYMFOLLOW),
    ]
    .into_iter()
    .filter_map(|(wanted, bit)| wanted.then_some(bit))
    .collect()
}

/// A kernel without SELinux refuses these options, so they are left out there, as by mount(8).
fn contexts(flags: &Flags, has_selinux: bool) -> String {
    (flags.contexts.iter().filter(|_| has_selinux))
        .map(|(name, context)| format!(",{name}=\"{context}\""))
        .collect()
}

fn has_selinux() -> bool {
    fs::read_to_string("/proc/filesystems").is_ok_and(|types| types.contains("selinuxfs"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contexts_reach_the_kernel_quoted_and_only_with_selinux() {
        let flags = Flags {
            contexts: [("context".into(), "u:r:t:s0:c1,c2".into())].into(),
            ..Flags::default()
        };
        assert_eq!(contexts(&flags, true), r#",context="u:r:t:s0:c1,c2""#);
        assert_eq!(contexts(&flags, false), "");
    }
}
