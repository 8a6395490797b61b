//! The life of a mount, from an open volume to its last commit.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{io, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::readiness::{self, Startup};
use super::server::{Server, Watchers};
use super::{Service, tracker, utab};
use crate::fuse::{Flags, Mount, MountEntry};

/// After a signal, how long the kernel has to hand over its dirty pages.
const SYNC_LIMIT: Duration = Duration::from_secs(30);
/// After that, how long programs have to close their files.
const CLOSE_LIMIT: Duration = Duration::from_secs(2);
/// After that, how long a commit that fails is tried again.
const COMMIT_LIMIT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

enum Ending {
    Signal,
    Released(io::Result<()>),
}

pub enum Stopped {
    Cleanly,
    /// The log already says what it was.
    WithProblem,
}

/// Returns once the mount has ended. An error means that it never began.
pub fn serve(
    service: Service,
    name: &str,
    mountpoint: &Path,
    mut flags: Flags,
    startup: Option<Startup>,
) -> io::Result<Stopped> {
    let service = Arc::new(service);
    let status = service.status();
    (status.warnings.iter()).for_each(|warning| log::warn!("{warning}"));
    if !status.writable && !flags.read_only {
        log::warn!("mounting read-only; `twillfs status` says why");
        flags.read_only = true;
    }
    let (ending, endings) = mpsc::channel();
    let started = start(&service, name, mountpoint, &flags, ending);
    let (entry, server) = started.inspect_err(|_| drop(service.stop()))?;
    utab::register(mountpoint);
    tracker::start(&service.jobs);
    log::info!("mounted {name} at {}", mountpoint.display());
    readiness::notify("READY=1");
    let is_foreground = startup.is_none();

    // A parent that has been interrupted reports a failure, so the mount must not stay.
    let ending = match startup.map_or(Ok(()), Startup::finish) {
        Ok(()) => endings.recv().unwrap_or(Ending::Signal),
        Err(_) => Ending::Signal,
    };
    let announce_stop = || {
        // In the background, the socket is that of whichever service once ran `mount`.
        if is_foreground {
            readiness::notify("STOPPING=1");
        }
    };
    let (served, mut watchers) = match ending {
        Ending::Released(served) => {
            let mut watchers = server.announce_release();
            if !server.is_loss_accepted() {
                stay_until_saved(&service, &mut watchers, &endings);
            }
            // Not sooner, since it starts the time after which systemd kills.
            announce_stop();
            (served, watchers)
        }
        Ending::Signal => {
            announce_stop();
            let detached = withdraw(&entry);
            let _ = endings.recv_timeout(CLOSE_LIMIT);
            let watchers = server.announce_release();
            // If this fails, so does the stop.
            let _ = service.save(COMMIT_LIMIT);
            (detached, watchers)
        }
    };
    tracker::note_finally(&service.jobs.volume);
    let loss = (service.stop().err())
        .filter(|_| service.jobs.volume.committer.has_pending_changes())
        .map(|error| {
            format!("the last commit failed, so the pending changes are given up: {error}")
        });
    server.stop_listening();
    watchers.conclude(loss.as_deref().map_or(Ok(()), Err));
    let problem = match (loss, served) {
        (Some(loss), _) => loss,
        (None, Err(error)) => {
            format!("the mount did not end cleanly, but everything is committed: {error}")
        }
        (None, Ok(())) => {
            log::info!("unmounted {}", mountpoint.display());
            return Ok(Stopped::Cleanly);
        }
    };
    log::error!("{problem}");
    Ok(Stopped::WithProblem)
}

/// The kernel unmounts without asking, and that is no leave to give changes up. Only a signal is.
fn stay_until_saved(service: &Service, watchers: &mut Watchers, endings: &Receiver<Ending>) {
    let Err(error) = service.save(Duration::ZERO) else {
        return;
    };
    let problem = format!(
        "the last commit failed: {error}. The daemon keeps the pending changes and the members, \
         and exits once it can commit; SIGTERM makes it give the changes up"
    );
    log::error!("{problem}");
    watchers.conclude(Err(&problem));
    while let Err(RecvTimeoutError::Timeout) = endings.recv_timeout(RETRY_PAUSE)
        && service.save(Duration::ZERO).is_err()
    {}
}

fn start(
    service: &Arc<Service>,
    name: &str,
    mountpoint: &Path,
    flags: &Flags,
    ending: mpsc::Sender<Ending>,
) -> io::Result<(MountEntry, Arc<Server>)> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let signalled = ending.clone();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || {
            // A closed terminal is no reason to take files away. Nor may a second signal cut short
            // the last commit, so the handlers stay.
            if signals.forever().any(|signal| signal != SIGHUP) {
                let _ = signalled.send(Ending::Signal);
            }
            signals.forever().for_each(drop);
        })?;

    let mount = Mount::new(Arc::clone(&service.fs), name, mountpoint, flags)?;
    let entry = mount.entry().clone();
    let launch = || {
        let server = Server::start(
            &entry,
            (mount.connection()?, mount.cache.clone()),
            Arc::clone(service),
        )?;
        thread::Builder::new()
            .name("fuse".into())
            .spawn(move || ending.send(Ending::Released(mount.serve())))?;
        io::Result::Ok(server)
    };
    let server = launch().inspect_err(|_| drop(detach_everywhere(&entry)))?;
    Ok((entry, server))
}

/// Takes the mount away from whatever is still using it.
fn withdraw(entry: &MountEntry) -> io::Result<()> {
    if let Some(place) = entry.places()?.first() {
        // In another process: one that is killed while it waits on its own mount never exits.
        let mut sync = Command::new("sync");
        sync.arg("-f").arg(&place.mountpoint).stderr(Stdio::null());
        let (finished, finish) = mpsc::channel();
        thread::Builder::new().spawn(move || finished.send(sync.status()))?;
        let _ = finish.recv_timeout(SYNC_LIMIT);
    }
    detach_everywhere(entry)
}

fn detach_everywhere(entry: &MountEntry) -> io::Result<()> {
    // One at a time, since propagation may take several away at once.
    for _ in entry.places()? {
        if let Some(place) = entry.places()?.pop() {
            place.detach()?;
        }
    }
    Ok(())
}
