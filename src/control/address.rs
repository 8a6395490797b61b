//! Where the socket of a mount is. It follows from the mount table alone.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::fuse::MountEntry;

/// The name of a socket that is being listened on.
pub struct Claim {
    path: PathBuf,
    inode: u64,
}

impl Claim {
    /// The kernel reuses a device number at once, so the name may be a later daemon's by now.
    pub fn give_up(&self) {
        let _turn = self.path.parent().map(take_turn);
        if fs::symlink_metadata(&self.path).is_ok_and(|it| it.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Held while sockets are made or removed in the folder.
fn take_turn(folder: &Path) -> io::Result<File> {
    File::open(folder).and_then(|folder| folder.lock().map(|()| folder))
}

/// Removes the sockets of this user's daemons that were killed.
pub fn sweep(entry: &MountEntry) {
    for folder in folders(entry.owner) {
        let Ok(_turn) = socket_in(&folder, entry).and_then(|_| take_turn(&folder)) else {
            continue;
        };
        let paths = fs::read_dir(&folder)
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| it.path());
        for path in paths.filter(|it| it.extension().is_some_and(|it| it == "socket")) {
            if is_abandoned(&path) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// It does not wait for a daemon that is stopped.
fn is_abandoned(path: &Path) -> bool {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
    socket.and_then(|it| net::connect(it, &SocketAddrUnix::new(path)?)) == Err(Errno::CONNREFUSED)
}

pub fn listen(entry: &MountEntry) -> io::Result<(UnixListener, Claim)> {
    sweep(entry);
    let mut refusals = Vec::new();
    for folder in folders(entry.owner) {
        // Whatever went wrong shows in the check that follows.
        let _ = DirBuilder::new().mode(0o700).create(&folder);
        let bound = socket_in(&folder, entry).and_then(|path| {
            let _turn = take_turn(&folder)?;
            let _ = fs::remove_file(&path);
            let listener = UnixListener::bind(&path)?;
            let inode = fs::symlink_metadata(&path)?.ino();
            Ok((listener, Claim { path, inode }))
        });
        match bound {
            Ok(listening) => return Ok(listening),
            Err(error) => refusals.push(format!("{}: {error}", folder.display())),
        }
    }
    Err(io::Error::other(format!(
        "no place for the control socket ({})",
        refusals.join("; ")
    )))
}

pub fn connect(entry: &MountEntry) -> io::Result<UnixStream> {
    let [usual, fallback] = folders(entry.owner);
    let connect_in = |folder| socket_in(folder, entry).and_then(UnixStream::connect);
    connect_in(&usual).or_else(|error| connect_in(&fallback).map_err(|_| error))
}

/// The process at the other end of a socket.
pub struct Peer {
    pub uid: u32,
    /// `None` if it is outside our pid namespace.
    pub pid: Option<i32>,
}

/// rustix's version of this call cannot return the pid 0 that such a process has.
pub fn peer(stream: &UnixStream) -> io::Result<Peer> {
    let mut found = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut length = size_of_val(&found) as libc::socklen_t;
    // SAFETY: the pointers are to live values, and `length` is the size of the first.
    let outcome = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut found).cast(),
            &raw mut length,
        )
    };
    if outcome != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Peer {
        uid: found.uid,
        pid: (found.pid != 0).then_some(found.pid),
    })
}

/// The environment has no say, since sudo, cron and systemd each give a different one.
fn folders(owner: u32) -> [PathBuf; 2] {
    let usual = if owner == 0 {
        "/run/twillfs".into()
    } else {
        format!("/run/user/{owner}/twillfs")
    };
    [usual.into(), format!("/tmp/twillfs-{owner}").into()]
}

fn socket_in(folder: &Path, entry: &MountEntry) -> io::Result<PathBuf> {
    let metadata = fs::symlink_metadata(folder)?;
    if !metadata.is_dir() || metadata.uid() != entry.owner || metadata.mode() & 0o077 != 0 {
        return Err(io::Error::other(format!(
            "not a private folder of user {}",
            entry.owner
        )));
    }
    Ok(folder.join(format!("{}.socket", entry.device)))
}
