//! The daemon's end of the control socket. Each connection has a thread, so no caller can keep
//! `status` waiting.

use std::io::{self, BufReader};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Service, snapshots};
use crate::control::address;
use crate::control::protocol::{CALL_LIMIT_BYTES, Call, Refusal, Reply, answer, receive, send};
use crate::fuse::{Connection, KernelCache, MountEntry};

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A member that came back just before `Save` needs this long to be readmitted.
const SAVE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Server {
    service: Arc<Service>,
    owner: u32,
    socket: address::Claim,
    kernel: Connection,
    cache: KernelCache,
    /// Each caller of `AcceptLoss` holds a clone until it hangs up.
    consents: Arc<()>,
    /// The callers of `WatchStop`.
    watchers: Mutex<Vec<Arc<UnixStream>>>,
}

/// The commands that wait to hear how the last commit went.
pub struct Watchers(Vec<Arc<UnixStream>>);

impl Watchers {
    /// They hear only the first verdict.
    pub fn conclude(&mut self, verdict: Result<(), &str>) {
        self.tell(&verdict.map_err(|message| Refusal {
            is_usage: false,
            message: message.into(),
        }));
        self.0.clear();
    }

    fn tell(&self, reply: &Reply<()>) {
        for watcher in &self.0 {
            // One that has been interrupted needs no answer.
            let _ = send(&**watcher, reply);
        }
    }
}

impl Server {
    pub fn start(
        entry: &MountEntry,
        (kernel, cache): (Connection, KernelCache),
        service: Arc<Service>,
    ) -> io::Result<Arc<Self>> {
        let (listener, socket) = address::listen(entry)?;
        let server = Arc::new(Self {
            service,
            owner: entry.owner,
            socket,
            kernel,
            cache,
            consents: Arc::default(),
            watchers: Mutex::default(),
        });
        let acceptor = Arc::clone(&server);
        thread::Builder::new()
            .name("control".into())
            .spawn(move || acceptor.accept(&listener))?;
        Ok(server)
    }

    /// Tells the commands that wait for the daemon's stop that the mount is gone.
    pub fn announce_release(&self) -> Watchers {
        let watchers = Watchers(std::mem::take(&mut *self.watchers.lock()));
        watchers.tell(&Ok(()));
        watchers
    }

    /// Commands that are connected stay so.
    pub fn stop_listening(&self) {
        self.socket.give_up();
    }

    pub fn is_loss_accepted(&self) -> bool {
        Arc::strong_count(&self.consents) > 1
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
        if caller != 0 && caller != self.owner {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let mut reader = BufReader::new(stream);
        let mut consent = None;
        loop {
            match receive(&mut reader, CALL_LIMIT_BYTES)? {
                Call::Status => send(stream, &Reply::Ok(self.service.status())),
                Call::ConfirmedStatus => {
                    self.service.jobs.volume.store.confirm_members();
                    send(stream, &Reply::Ok(self.service.status()))
                }
                Call::Job(id) => send(stream, &Reply::Ok(self.service.job(id))),
                Call::Submit(request) => answer(stream, self.service.submit(request)),
                Call::Obey(order) => answer(stream, self.service.jobs.obey(order)),
                Call::History => answer(stream, self.service.jobs.volume.history.entries()),
                Call::KeyTable => {
                    let table = self.service.jobs.volume.mirror.key_table();
                    send(stream, &Reply::Ok(table))
                }
                Call::Snapshot(call) => {
                    snapshots::serve(call, &self.service.jobs, &self.cache, &mut reader)
                }
                Call::Save => answer(stream, self.service.save(SAVE_PATIENCE)),
                Call::AcceptLoss => {
                    consent.get_or_insert_with(|| Arc::clone(&self.consents));
                    send(stream, &Reply::Ok(()))
                }
                Call::IsMounted => send(stream, &Reply::Ok(self.kernel.is_open())),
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
