//! Going into the background, and telling the parent or systemd once the mount is serving.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, process};

use rustix::process::{Pid, WaitOptions, waitpid};

/// Held by the child until it has mounted. If it exits first, its parent exits the same way.
pub struct Startup(PipeWriter);

/// Returns only in the child, which keeps the terminal so that it can report its own failure.
/// It must be called before any thread is started.
pub fn fork() -> io::Result<Startup> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that another one holds.
    let child = match unsafe { libc::fork() } {
        ..0 => return Err(io::Error::last_os_error()),
        0 => return Ok(Startup(writer)),
        child => Pid::from_raw(child),
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        process::exit(0);
    }
    let status = waitpid(child, WaitOptions::empty())?.map(|(_, status)| status);
    match status.and_then(|it| it.exit_status()) {
        Some(code) => process::exit(code),
        // Ctrl-C at the prompt for a passphrase reaches only the child.
        None if status.and_then(|it| it.terminating_signal()) == Some(libc::SIGINT) => {
            process::exit(128 + libc::SIGINT)
        }
        None => Err(io::Error::other(
            "the daemon was killed before it had mounted the volume",
        )),
    }
}

impl Startup {
    /// Lets go of the terminal and of the caller's pipes, then lets the parent exit with success.
    pub fn finish(mut self) -> io::Result<()> {
        rustix::process::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        self.0.write_all(&[0])
    }
}

/// Sends a state such as `READY=1` to systemd, if it started this process: see sd_notify(3).
pub fn notify(state: &str) {
    let Some(socket) = env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&socket),
    };
    let message = format!("{state}\n");
    let sent = address
        .and_then(|address| UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address));
    if let Err(error) = sent {
        log::warn!("cannot notify systemd: {error}");
    }
}
