//! The log: one plain line for each record, on standard error and, for a daemon, in syslog or a
//! file. `RUST_LOG` overrides the levels.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use log::Level;

use crate::text;

/// Where records go besides standard error.
enum Sink {
    Syslog,
    File(PathBuf),
}

/// For a command that reports to the person who ran it.
pub fn start_for_command() {
    start(Level::Warn, Level::Trace, None);
}

/// A daemon in the background has a standard error only until it has mounted.
pub fn start_for_daemon(foreground: bool, file: Option<&Path>) -> io::Result<()> {
    let sink = match file {
        Some(path) => {
            append(path).map_err(|error| {
                io::Error::other(format!("cannot log to {}: {error}", path.display()))
            })?;
            Some(Sink::File(path.to_owned()))
        }
        None => (!foreground).then_some(Sink::Syslog),
    };
    start(
        Level::Info,
        if foreground {
            Level::Trace
        } else {
            Level::Warn
        },
        sink,
    );
    Ok(())
}

fn start(level: Level, shown: Level, sink: Option<Sink>) {
    // fuser warns of things that are normal, and what it calls errors comes back to us as well.
    let _ = env_logger::Builder::new()
        .parse_filters(&format!("{level},fuser=off"))
        // On top of those, since it may be meant for some other program.
        .parse_default_env()
        .format(move |stderr, record| {
            let message = text::plain(record.args());
            let (word, priority) = match record.level() {
                Level::Error => ("error", libc::LOG_ERR),
                Level::Warn => ("warning", libc::LOG_WARNING),
                Level::Info => ("info", libc::LOG_INFO),
                Level::Debug | Level::Trace => ("debug", libc::LOG_DEBUG),
            };
            // A log that cannot be written has nowhere to say so, and must not stop the volume.
            let _ = match &sink {
                Some(Sink::File(path)) => append(path).and_then(|mut file| {
                    file.write_all(format!("{} {word}: {message}\n", stderr.timestamp()).as_bytes())
                }),
                Some(Sink::Syslog) => send_to_syslog(priority, &message),
                None => Ok(()),
            };
            if record.level() <= shown {
                let prefix = journal_prefix(priority);
                writeln!(stderr, "{prefix}twillfs: {word}: {message}")
            } else {
                Ok(())
            }
        })
        .try_init();
}

/// What gives a line on standard error its priority, if that is the journal: see systemd.exec(5).
pub fn journal_prefix(priority: i32) -> String {
    // The variable is inherited by programs whose standard error goes elsewhere.
    let is_journal = std::env::var("JOURNAL_STREAM").is_ok_and(|stream| {
        rustix::fs::fstat(io::stderr())
            .is_ok_and(|file| stream == format!("{}:{}", file.st_dev, file.st_ino))
    });
    if is_journal {
        format!("<{priority}>")
    } else {
        String::new()
    }
}

/// The file is opened for each record, so that rotating it needs no signal.
fn append(path: &Path) -> io::Result<File> {
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
}

/// syslog(3) would block for as long as the logger does, perhaps on this very volume.
fn send_to_syslog(priority: i32, message: &str) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    let record = format!(
        "<{}>twillfs[{}]: {message}",
        libc::LOG_DAEMON | priority,
        std::process::id()
    );
    socket.send_to(record.as_bytes(), "/dev/log").map(drop)
}
