//! The daemon's end. Each connection has a thread, so no caller can keep `status` waiting.

use std::io::{self, BufReader};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::address;
use super::protocol::{CALL_LIMIT_BYTES, Call, Refusal, Reply, receive, send};
use crate::fuse::MountEntry;
use crate::jobs::Service;

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Server {
    service: Arc<Service>,
    owner: u32,
    /// The callers of `WatchStop`.
    watchers: Mutex<Vec<Arc<UnixStream>>>,
}

impl Server {
    pub fn start(entry: &MountEntry, service: Arc<Service>) -> io::Result<Arc<Self>> {
        let listener = address::listen(entry)?;
        let server = Arc::new(Self {
            service,
            owner: entry.owner,
            watchers: Mutex::default(),
        });
        let acceptor = Arc::clone(&server);
        thread::Builder::new()
            .name("control".into())
            .spawn(move || acceptor.accept(&listener))?;
        Ok(server)
    }

    /// Stops the service, and tells the commands that wait for it how that went.
    pub fn stop_service(&self) -> Result<(), crate::fs::Error> {
        let watchers = std::mem::take(&mut *self.watchers.lock());
        let tell_all = |reply: Reply<()>| {
            for watcher in &watchers {
                // One that has been interrupted needs no answer.
                let _ = send(&**watcher, &reply);
            }
        };
        tell_all(Ok(()));
        let stopped = self.service.stop();
        tell_all(stopped.as_ref().copied().map_err(Refusal::from));
        stopped
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let server = Arc::clone(&self);
            let spawned = stream.and_then(|stream| {
                thread::Builder::new()
                    .name("control".into())
                    .spawn(move || {
                        if let Err(error) = server.converse(&Arc::new(stream)) {
                            log::debug!("a control connection ended: {error}");
                        }
                    })
            });
            if let Err(error) = spawned {
                log::warn!("cannot take a control connection: {error}");
                thread::sleep(ACCEPT_RETRY_PAUSE);
            }
        }
    }

    fn converse(&self, connection: &Arc<UnixStream>) -> io::Result<()> {
        let stream = &**connection;
        let caller = address::peer(stream)?.uid;
        if !caller.is_root() && caller.as_raw() != self.owner {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let mut reader = BufReader::new(stream);
        loop {
            match receive(&mut reader, CALL_LIMIT_BYTES)? {
                Call::Status => send(stream, &Reply::Ok(self.service.status())),
                Call::Job(id) => send(stream, &Reply::Ok(self.service.job(id))),
                Call::Submit(request) => {
                    let submitted = self.service.submit(request);
                    send(stream, &submitted.map_err(|error| Refusal::from(&error)))
                }
                Call::WatchStop => return self.keep_as_watcher(connection),
            }?;
        }
    }

    fn keep_as_watcher(&self, connection: &Arc<UnixStream>) -> io::Result<()> {
        let mut watchers = self.watchers.lock();
        send(&**connection, &Reply::Ok(()))?;
        watchers.push(Arc::clone(connection));
        drop(watchers);

        // An unmount that finds the mount busy hangs up, and must not leak a descriptor.
        let hung_up = io::copy(&mut &**connection, &mut io::sink());
        self.watchers
            .lock()
            .retain(|watcher| !Arc::ptr_eq(watcher, connection));
        hung_up.map(drop)
    }
}
