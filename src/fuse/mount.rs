//! Mounting a volume, and serving it until it is unmounted.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::adapter::Adapter;
use super::cache::KernelCache;
use super::crew::{Crew, THREAD_COUNT};
use super::table::{Device, MountEntry};
use super::{Access, Flags, privileged};
use crate::fs::Filesystem;

/// The kernel's end of a mount. It lasts until the last namespace has unmounted the filesystem.
pub struct Connection(OwnedFd);

impl Connection {
    pub fn is_open(&self) -> bool {
        let mut device = [PollFd::new(&self.0, PollFlags::empty())];
        let _ = poll(&mut device, Some(&Timespec::default()));
        !device[0].revents().contains(PollFlags::ERR)
    }
}

pub struct Mount {
    session: Session<Adapter>,
    entry: MountEntry,
    pub cache: KernelCache,
}

impl Mount {
    /// Mounts `fs` on a canonical path, under the name `source`. Requests wait for `serve`.
    pub fn new(
        fs: Arc<Filesystem>,
        source: &str,
        mountpoint: &Path,
        flags: &Flags,
    ) -> io::Result<Self> {
        // The kernel takes a source of at most PATH_MAX bytes.
        let source = if source.len() < libc::PATH_MAX as usize {
            source
        } else {
            "twillfs"
        };
        let (cache, crew) = (KernelCache::default(), Arc::new(Crew::default()));
        let adapter = Adapter::new(fs, flags, cache.clone(), Arc::clone(&crew));
        let config = config(source, flags);
        let session = if privileged::is_needed(flags) {
            privileged::mount(source, mountpoint, flags, |device| {
                Session::from_fd(adapter, device, config.acl, config)
            })
        } else {
            Session::new(adapter, mountpoint, &config)
        }
        .map_err(|error| explain_refusal(mountpoint, &error))?;
        cache.connect(session.notifier());
        crew.connect(session.as_fd().try_clone_to_owned()?);
        let entry = MountEntry::at(mountpoint)?
            .ok_or_else(|| io::Error::other("the new mount is not in /proc/self/mountinfo"))?;
        raise_kernel_limits(entry.device);
        Ok(Self {
            session,
            entry,
            cache,
        })
    }

    pub fn entry(&self) -> &MountEntry {
        &self.entry
    }

    pub fn connection(&self) -> io::Result<Connection> {
        self.session.as_fd().try_clone_to_owned().map(Connection)
    }

    /// Returns when the kernel has let go of the filesystem and every request has been answered.
    pub fn serve(self) -> io::Result<()> {
        self.session.run()
    }
}

/// Says what to install or change if this process cannot use FUSE.
pub fn check_available() -> io::Result<()> {
    let Err(error) = File::options().read(true).write(true).open("/dev/fuse") else {
        return Ok(());
    };
    let remedy = match error.raw_os_error() {
        Some(libc::EACCES) => "run as root, or install the fuse3 package and `chmod 666 /dev/fuse`",
        _ => {
            "run `modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`"
        }
    };
    Err(io::Error::other(format!(
        "cannot use /dev/fuse: {error}; {remedy}. `twillfs extract` copies files out with no FUSE"
    )))
}

fn config(source: &str, flags: &Flags) -> Config {
    let mut config = Config::default();
    config.n_threads = Some(THREAD_COUNT);
    config.acl = match flags.access {
        Access::Owner => SessionACL::Owner,
        Access::OwnerAndRoot => SessionACL::RootAndOwner,
        Access::Everyone => SessionACL::All,
    };
    config.mount_options = [
        (true, MountOption::FSName(source.into())),
        (true, MountOption::CUSTOM("subtype=twillfs".into())),
        (true, MountOption::DefaultPermissions),
        (flags.read_only, MountOption::RO),
        (flags.devices, MountOption::Dev),
        (flags.suid, MountOption::Suid),
        (flags.no_exec, MountOption::NoExec),
        (flags.no_atime, MountOption::NoAtime),
        (flags.sync, MountOption::Sync),
        (flags.directory_sync, MountOption::DirSync),
    ]
    .into_iter()
    .filter_map(|(wanted, option)| wanted.then_some(option))
    .collect();
    config
}

fn explain_refusal(mountpoint: &Path, error: &io::Error) -> io::Error {
    let cause = error.to_string();
    let remedy = if cause.contains("user_allow_other") {
        "; add that line to /etc/fuse.conf, or mount without allow_other"
    } else if cause.contains("mount helper") {
        "; install the fuse3 package, or mount as root"
    } else if cause.contains("not permitted") {
        "; a container needs `--device /dev/fuse --cap-add SYS_ADMIN`"
    } else {
        ""
    };
    io::Error::other(format!(
        "cannot mount on {}: {}{remedy}",
        mountpoint.display(),
        cause.trim()
    ))
}

/// By default FUSE reads 128 KiB ahead, less than a stripe, and may dirty 1% of the page cache.
/// Only root may raise these, and only speed depends on it.
fn raise_kernel_limits(device: Device) {
    for (name, value) in [("read_ahead_kb", "4096"), ("max_ratio", "50")] {
        if let Err(error) = fs::write(format!("/sys/class/bdi/{device}/{name}"), value) {
            log::debug!("{name} stays at the kernel's default: {error}");
        }
    }
}
